package config

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/server/access"
	"github.com/mcas-go/mcas/server/shard"
)

// Credentials is what the files of the security and cluster sections hold.
type Credentials struct {
	Cluster ClusterCredentials

	policy *access.Policy // one for all shards, so that a quota spans them
	tls    atomic.Pointer[tls.Config]
}

// ShardSecurity returns how a shard admits its clients. It follows ReloadCredentials.
func (c *Config) ShardSecurity(index int, credentials *Credentials) shard.Security {
	security := shard.Security{Policy: credentials.policy}
	if !c.UsesTLS(index) {
		return security
	}
	clientAuth := tls.NoClientCert
	if c.Shards[index].SecurityMode == modeClientCert {
		clientAuth = tls.RequireAndVerifyClientCert
	} else if c.Security.ClientCAPath != "" {
		clientAuth = tls.VerifyClientCertIfGiven
	}
	current := func() *tls.Config {
		settings := credentials.tls.Load().Clone()
		settings.ClientAuth = clientAuth
		return settings
	}
	security.TLS = current()
	security.TLS.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { return current(), nil }
	return security
}

// ReloadCredentials reads the files of the security section again, for the connections that follow.
// If any is at fault, nothing changes.
func (c *Config) ReloadCredentials(live *Credentials) (warnings []string, err error) {
	withoutCluster := *c // Its key cannot change while other nodes run.
	withoutCluster.Cluster = nil
	fresh, warnings, err := withoutCluster.ReadCredentials()
	if err != nil {
		return warnings, err
	}
	if live.tls.Store(fresh.tls.Load()); live.policy != nil {
		live.policy.TakeTokens(fresh.policy)
	}
	return warnings, nil
}

// ReadCredentials reads the tokens, certificates and key. The error has a line for each file at fault.
// No message shows what a file holds.
func (c *Config) ReadCredentials() (_ *Credentials, warnings []string, err error) {
	r := credentialReader{Security: c.Security}
	if c.File != "" {
		r.prefix = printable(c.File) + ": "
	}
	credentials := &Credentials{}
	if c.Security != nil {
		credentials.policy = r.readPolicy()
		if r.CertPath != "" {
			credentials.tls.Store(r.readTLS())
		}
	}
	if c.Cluster != nil {
		credentials.Cluster = r.readCluster(c.Cluster, c.File)
	}
	if len(r.faults) > 0 {
		return nil, r.warnings, errors.Join(r.faults...)
	}
	return credentials, r.warnings, nil
}

type credentialReader struct {
	*Security
	prefix   string
	warnings []string
	faults   []error
}

func (r *credentialReader) failf(place, format string, args ...any) {
	r.faults = append(r.faults, errors.New(r.prefix+place+fmt.Sprintf(format, args...)))
}

func (r *credentialReader) warnf(place, format string, args ...any) {
	r.warnings = append(r.warnings, r.prefix+place+fmt.Sprintf(format, args...))
}

// read returns a file without its byte-order mark. name is what messages call it.
func (r *credentialReader) read(place, path, name string) (_ []byte, ok bool) {
	data, err := readBounded(path)
	if pathErr, isPath := errors.AsType[*fs.PathError](err); isPath {
		err = pathErr.Err
	}
	switch {
	case err != nil:
		r.failf(place, "cannot read %s: %v", name, err)
	case len(data) > MaxSize:
		r.failf(place, "%s is larger than the limit of %d MiB", name, MaxSize>>20)
	default:
		return bytes.TrimPrefix(data, []byte("\ufeff")), true
	}
	return nil, false
}

// readSecret names the file only if it exists: otherwise its name may be the secret itself, given by mistake.
func (r *credentialReader) readSecret(place, path string) (_ []byte, ok bool) {
	info, err := os.Stat(path)
	if err != nil && !strings.ContainsAny(path, ".$") && !strings.HasPrefix(path, "/") {
		return r.read(place, path, "the file (its name is not shown, in case it is the secret itself)")
	}
	if err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
		r.warnf(place, "every user of this machine may read %s; prevent that with `chmod o-r`", quote(path))
	}
	return r.read(place, path, quote(path))
}

func (r *credentialReader) readPolicy() *access.Policy {
	if len(r.Identities) == 0 {
		return nil
	}
	identities, owners := make([]access.Identity, len(r.Identities)), map[string]string{}
	for i, given := range r.Identities {
		token := r.readToken(r.places.tokens[i], given.TokenPath)
		if owner, taken := owners[token]; taken && token != "" {
			r.failf(r.places.tokens[i], "the token is also that of identity %s; give each identity its own", quote(owner))
		}
		owners[token] = given.Name
		identities[i] = access.Identity{Name: given.Name, Token: token, Quota: uint64(given.Quota), Pools: map[string]access.Rights{}}
		for pool, names := range given.Pools {
			for right, name := range access.Names {
				if slices.Contains(names, name) {
					identities[i].Pools[pool] |= right
				}
			}
		}
	}
	return access.NewPolicy(identities)
}

func (r *credentialReader) readTLS() *tls.Config {
	pair, chain := r.readPair(r.places.cert, r.CertPath, r.places.key, r.KeyPath, "clients")
	// Not the rest of the chain: a public authority in it would vouch for anybody.
	trusted := chain[:min(len(chain), 1)]
	if r.ClientCAPath != "" {
		_, trusted = r.readCertificates(r.places.clientCA, r.ClientCAPath)
	}
	// A resumed session would skip the check of a client's certificate.
	return &tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, Certificates: []tls.Certificate{pair}, ClientCAs: certificatePool(trusted),
	}
}

// readPair reads a certificate with its chain, and its key. judge is who will check the certificate.
func (r *credentialReader) readPair(certPlace, certPath, keyPlace, keyPath, judge string) (pair tls.Certificate, chain []*x509.Certificate) {
	text, chain := r.readCertificates(certPlace, certPath)
	key, ok := r.readSecret(keyPlace, keyPath)
	if !ok || len(chain) == 0 {
		return pair, chain
	}
	pair, err := tls.X509KeyPair(text, key)
	switch {
	case err == nil:
	case bytes.Contains(key, []byte("ENCRYPTED")):
		r.failf(keyPlace, "%s needs a passphrase; write a copy without one with `openssl pkey`", quote(keyPath))
	case !holdsPrivateKey(key):
		r.failf(keyPlace, "%s holds no private key in PEM form", quote(keyPath))
	default:
		r.failf(keyPlace, "%s is not the key of the certificate %s: %s", quote(keyPath), quote(certPath), printable(err.Error()))
	}
	if now, own := time.Now(), chain[0]; now.Before(own.NotBefore) || now.After(own.NotAfter) {
		r.warnf(certPlace, "%s will refuse the certificate, which is valid only from %s to %s",
			judge, own.NotBefore.Format(time.RFC3339), own.NotAfter.Format(time.RFC3339))
	}
	return pair, chain
}

func holdsPrivateKey(text []byte) bool {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if strings.HasSuffix(block.Type, "PRIVATE KEY") {
			return true
		}
	}
	return false
}

func certificatePool(certificates []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, certificate := range certificates {
		pool.AddCert(certificate)
	}
	return pool
}

// readCertificates returns none only after it has reported why.
func (r *credentialReader) readCertificates(place, path string) (text []byte, certificates []*x509.Certificate) {
	text, ok := r.read(place, path, quote(path))
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			r.failf(place, "certificate %d in %s is damaged: %s", len(certificates)+1, quote(path), printable(err.Error()))
			return nil, nil
		}
		certificates = append(certificates, certificate)
	}
	if ok && len(certificates) == 0 {
		r.failf(place, "%s holds no certificate in PEM form", quote(path))
	}
	return text, certificates
}

func checkNotPEM(path string) error {
	if strings.Contains(path, "-----BEGIN") {
		return errors.New("expected the name of a file, found PEM text; save it in a file")
	}
	return nil
}
