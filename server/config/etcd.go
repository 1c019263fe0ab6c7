package config

import "strings"

const defaultEtcdPort = 2379

// Etcd says how to reach the authority for replicated pools. It names files, and holds no secret.
type Etcd struct {
	// Endpoints are URLs with a port, and all have the same scheme.
	Endpoints    []string `json:"endpoints"`
	CAPath       string   `json:"ca_path,omitempty"`
	CertPath     string   `json:"cert_path,omitempty"`
	KeyPath      string   `json:"key_path,omitempty"`
	User         string   `json:"user,omitempty"`
	PasswordPath string   `json:"password_path,omitempty"`
}

// UsesTLS reports whether the connections to etcd are encrypted.
func (e *Etcd) UsesTLS() bool { return strings.HasPrefix(e.Endpoints[0], "https:") }

// Addresses returns each endpoint as HOST:PORT.
func (e *Etcd) Addresses() (addresses []string) {
	for _, endpoint := range e.Endpoints {
		_, address, _ := strings.Cut(endpoint, "://")
		addresses = append(addresses, address)
	}
	return addresses
}

func (c *Cluster) readEtcd(n node) {
	if !n.present() {
		return
	}
	c.Etcd = &Etcd{}
	if n.value.Kind() != '{' {
		c.Etcd.readEndpoints(n)
		return
	}
	keys := n.object("endpoints", "ca_path", "cert_path", "key_path", "user", "password_path")
	e, places := c.Etcd, &c.places
	file := func(key string) (path, place string) { return readCredentialPath(keys[key]), keys[key].message("") }
	e.CAPath, places.etcdCA = file("ca_path")
	e.CertPath, places.etcdCert = file("cert_path")
	e.KeyPath, places.etcdKey = file("key_path")
	e.PasswordPath, places.etcdPassword = file("password_path")
	if keys["user"].present() {
		e.User = keys["user"].required(keys["user"].text())
	}
	for _, pair := range [][2]string{{"cert_path", "key_path"}, {"key_path", "cert_path"}, {"user", "password_path"}, {"password_path", "user"}} {
		if keys[pair[0]].present() && !keys[pair[1]].present() {
			keys[pair[1]].failf("a value is required, because %q is given", pair[0])
		}
	}
	e.readEndpoints(keys["endpoints"])
}

// readEndpoints insists on one scheme, because etcd's client applies the first endpoint's to all.
func (e *Etcd) readEndpoints(n node) {
	items, hasTLSFiles := listOrOne(n), e.CAPath+e.CertPath != ""
	if len(items) == 0 {
		n.failf(`expected at least one endpoint, such as "https://etcd.example:%d"`, defaultEtcdPort)
	}
	for _, item := range items {
		text := item.required(item.text())
		scheme, rest, hasScheme := strings.Cut(strings.ToLower(text), "://")
		if !hasScheme {
			scheme, rest = "http", text
			if hasTLSFiles {
				scheme = "https"
			}
		}
		address, err := parseHostPort(strings.TrimSuffix(rest, "/"), defaultEtcdPort)
		switch {
		case strings.Contains(text, "@"):
			item.failf(`an endpoint cannot hold a user or a password; use "user" and "password_path"`)
		case scheme != "http" && scheme != "https":
			item.failf("expected http:// or https://, found %s", quote(text))
		case err != nil:
			item.check(err)
		case scheme == "http" && hasTLSFiles:
			item.failf(`http:// would not use "ca_path" or "cert_path"; write https://`)
		case len(e.Endpoints) > 0 && e.UsesTLS() != (scheme == "https"):
			item.failf("some endpoints use https:// and some do not; give them all the same scheme")
		}
		e.Endpoints = append(e.Endpoints, scheme+"://"+address)
	}
}
