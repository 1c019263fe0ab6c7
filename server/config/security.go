package config

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/server/access"
)

// The security modes that the server treats apart. Any other means TLS, and none at all TLS if there is a certificate.
const (
	modeNone       = "none"
	modeClientCert = "tls:auth"
)

var (
	securityModes = []string{modeNone, "tls", modeClientCert, "tls-hmac"}
	rightNames    = slices.Sorted(maps.Values(access.Names))
)

// Security says who may connect, and how. It names files, and holds no secret.
type Security struct {
	CertPath     string     `json:"cert_path,omitempty"`
	KeyPath      string     `json:"key_path,omitempty"`
	ClientCAPath string     `json:"client_ca_path,omitempty"`
	AllowRDMA    bool       `json:"allow_rdma"`
	Identities   []Identity `json:"identities,omitempty"`

	places places
}

// places says where each file was named, as the start of a message: a line and a key, or a flag.
type places struct {
	cert, key, clientCA string
	tokens              []string // by identity
}

// Identity is somebody who may connect. Without a token, a client certificate proves it.
type Identity struct {
	Name      string `json:"name"`
	TokenPath string `json:"token_path,omitempty"`
	Quota     int64  `json:"quota,omitempty"`
	// Pools gives the names of rights, by a pool's name or by the start of names and then "*".
	Pools map[string][]string `json:"pools,omitempty"`
}

// UsesTLS reports whether the shard encrypts its TCP connections.
func (c *Config) UsesTLS(shard int) bool {
	return c.Security != nil && c.Security.CertPath != "" && c.Shards[shard].SecurityMode != modeNone
}

// Authenticates reports whether the shard turns strangers away.
func (c *Config) Authenticates(shard int) bool {
	return c.Security != nil && (len(c.Security.Identities) > 0 || c.Shards[shard].SecurityMode == modeClientCert)
}

// TokenPaths returns the files that hold tokens.
func (c *Config) TokenPaths() (paths []string) {
	if c.Security == nil {
		return nil
	}
	for _, identity := range c.Security.Identities {
		if identity.TokenPath != "" {
			paths = append(paths, identity.TokenPath)
		}
	}
	return paths
}

// securityReader reads the section after the shards, whose modes decide what can prove an identity.
type securityReader struct {
	security      *Security
	names, tokens claims[string]
	// What some shard does.
	encrypts, requiresCertificates bool
}

func readSecurity(n node, cfg *Config) *Security {
	// A null here is more likely a template's missing value than a wish to let everybody in.
	if n.value == nil {
		return nil
	}
	keys := n.object("cert_path", "key_path", "client_ca_path", "allow_rdma", "identities")
	r := securityReader{security: &Security{AllowRDMA: keys["allow_rdma"].boolean(true)}, names: claims[string]{}, tokens: claims[string]{}}
	for _, shard := range cfg.Shards {
		r.encrypts = r.encrypts || shard.SecurityMode != modeNone
		r.requiresCertificates = r.requiresCertificates || shard.SecurityMode == modeClientCert
	}
	r.readCertificates(keys["cert_path"], keys["key_path"], keys["client_ca_path"])
	r.readIdentities(keys["identities"])
	switch s := r.security; {
	case s.CertPath == "" && len(s.Identities) == 0:
		n.failf(`the section protects nothing; add "identities", or "cert_path" and "key_path", or remove it to let everybody in`)
	case s.ClientCAPath != "" && len(s.Identities) == 0 && !r.requiresCertificates:
		keys["client_ca_path"].failf(`no client would need a certificate; add "identities", or set a shard's "security_mode" to "tls:auth"`)
	case !s.AllowRDMA && cfg.NetProviders == "verbs":
		keys["allow_rdma"].failf(`false contradicts "net_providers": "verbs", which requires RDMA; remove one of them`)
	case s.CertPath != "" && !r.encrypts:
		keys["cert_path"].warnf(`not used, because every shard's "security_mode" is "none"`)
	}
	return r.security
}

func (r *securityReader) readCertificates(cert, key, clientCA node) {
	s := r.security
	s.CertPath, s.KeyPath, s.ClientCAPath = readCredentialPath(cert), readCredentialPath(key), readCredentialPath(clientCA)
	s.places = places{cert: cert.message(""), key: key.message(""), clientCA: clientCA.message("")}
	if s.CertPath+s.KeyPath+s.ClientCAPath == "" {
		return
	}
	for _, n := range []node{cert, key} {
		if !n.present() {
			n.failf("a value is required; TLS needs the server's certificate and its key")
		}
	}
}

// readCredentialPath does not repeat a key that was pasted in place of its file's name.
func readCredentialPath(n node) string {
	if !n.present() {
		return ""
	}
	text := n.looseText()
	n.check(checkNotPEM(text))
	return n.required(n.oneLine(text))
}

func (r *securityReader) readIdentities(n node) {
	items := n.list()
	if n.value != nil && len(items) == 0 {
		n.failf("the list is empty; add an identity, or remove the key to do without identities")
	}
	for _, item := range items {
		if n.doc.err != nil {
			return
		}
		r.security.Identities = append(r.security.Identities, r.readIdentity(item))
	}
}

func (r *securityReader) readIdentity(n node) Identity {
	keys := n.object("name", "token_path", "quota", "pools")
	name, token := keys["name"], keys["token_path"]
	identity := Identity{
		Name: name.required(name.text()), TokenPath: readCredentialPath(token),
		Quota: keys["quota"].size(math.MaxInt64, 0), Pools: readPoolRights(keys["pools"]),
	}
	r.security.places.tokens = append(r.security.places.tokens, token.message(""))
	if len(identity.Name) > access.MaxName {
		name.failf("a name of %d bytes is over the limit of %d", len(identity.Name), access.MaxName)
	}
	if owner, taken := r.names.take(identity.Name, name); taken {
		name.failf("%s is already used by %s; give each identity its own name", quote(identity.Name), owner)
	}
	certified := r.requiresCertificates || r.encrypts && r.security.ClientCAPath != ""
	if identity.TokenPath == "" && !certified {
		token.failf(`nothing can prove identity %s; give it a token file, or accept client certificates with "client_ca_path"`, quote(identity.Name))
	}
	if owner, taken := r.tokens.take(identity.TokenPath, token); taken && identity.TokenPath != "" {
		token.failf("the file is already used by %s; give each identity its own token", owner)
	}
	if identity.Pools == nil {
		keys["pools"].warnf("identity %s has no right to any pool", quote(identity.Name))
	}
	return identity
}

// readPoolRights keeps the names as they are, since a pool's name may hold anything.
func readPoolRights(n node) map[string][]string {
	if !n.present() {
		return nil
	}
	pools := map[string][]string{}
	for _, m := range n.members(func(key string) string { return key }) {
		var rights []string
		for _, item := range m.list() {
			right, err := choose(item.text(), rightNames)
			item.check(err)
			rights = append(rights, right)
		}
		switch {
		case m.key == "":
			m.failf(`a pool's name is required; "*" is every pool`)
		case len(rights) == 0:
			m.failf("no right is given; rights add up, so this takes none away; name some of %s, or remove it", strings.Join(rightNames, ", "))
		case strings.Contains(strings.TrimSuffix(m.key, "*"), "*"):
			m.warnf(`only a "*" at the end matches any text; this one is part of the name`)
		}
		slices.Sort(rights)
		pools[m.key] = slices.Compact(rights)
	}
	if len(pools) == 0 {
		return nil
	}
	return pools
}

// checkShardSecurity compares what a shard asks for with what the security section gives.
func checkShardSecurity(cfg *Config, shard int, keys map[string]node) {
	switch given := &cfg.Shards[shard]; {
	case cfg.UsesTLS(shard) || given.SecurityMode == modeNone:
	case given.SecurityMode != "":
		keys["security_mode"].failf(`%s needs a certificate; add "security": {"cert_path": "FILE", "key_path": "FILE"} at the top level`, quote(given.SecurityMode))
	case given.SecurityPort != 0:
		keys["security_port"].warnf("not used, and the shard has no TLS, because there is no certificate")
	}
}
