package config

import (
	"crypto/tls"
	"os"
)

// ClusterCredentials are the secrets of the cluster's section. What it does not give is left empty.
type ClusterCredentials struct {
	Key          []byte
	EtcdTLS      *tls.Config
	EtcdPassword string
}

func (r *credentialReader) readCluster(c *Cluster, configFile string) (credentials ClusterCredentials) {
	key := c.secret
	if c.KeyPath != "" {
		key = r.readLine(c.places.key, c.KeyPath, parseClusterKey)
	}
	if key != "" {
		credentials.Key = []byte(key)
	}
	if info, err := os.Stat(configFile); err == nil && c.Key == hiddenKey && info.Mode()&0o004 != 0 {
		r.warnf(c.places.key, "every user of this machine may read the key here; use \"key_path\", or `chmod o-r`")
	}
	e := c.Etcd
	if e == nil {
		return credentials
	}
	if e.PasswordPath != "" {
		credentials.EtcdPassword = r.readLine(c.places.etcdPassword, e.PasswordPath, parseSecretLine)
	}
	if !e.UsesTLS() {
		return credentials
	}
	credentials.EtcdTLS = &tls.Config{MinVersion: tls.VersionTLS12} // Older releases of etcd stop there.
	if e.CAPath != "" {
		_, authorities := r.readCertificates(c.places.etcdCA, e.CAPath)
		credentials.EtcdTLS.RootCAs = certificatePool(authorities)
	}
	if e.CertPath != "" {
		pair, _ := r.readPair(c.places.etcdCert, e.CertPath, c.places.etcdKey, e.KeyPath, "etcd")
		credentials.EtcdTLS.Certificates = []tls.Certificate{pair}
	}
	return credentials
}
