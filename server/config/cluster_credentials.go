package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"
)

const shortestClusterKey = 16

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

func (r *credentialReader) readLine(place, path string, parse func([]byte) (string, error)) string {
	data, ok := r.readSecret(place, path)
	if !ok {
		return ""
	}
	secret, err := parse(data)
	if err != nil {
		r.failf(place, "%s: %v", quote(path), err)
	}
	return secret
}

// parseSecretLine drops the space around a secret, so that nodes agree on it however their files were saved.
func parseSecretLine(data []byte) (string, error) {
	switch secret := strings.TrimSpace(string(data)); {
	case secret == "":
		return "", errors.New("it is empty")
	case !utf8.ValidString(secret) || strings.ContainsRune(secret, 0):
		return "", errors.New("it is not UTF-8 text")
	case strings.ContainsFunc(secret, unicode.IsControl):
		return "", errors.New("it has more than one line, or a control character")
	default:
		return secret, nil
	}
}

func parseClusterKey(data []byte) (string, error) {
	key, err := parseSecretLine(data)
	if err == nil && (len(key) < shortestClusterKey || len(key) > maxValueLength) {
		err = fmt.Errorf("it must have %d to %d bytes", shortestClusterKey, maxValueLength)
	}
	if err != nil {
		return "", fmt.Errorf("cannot use the key: %w; %s", err, tokenAdvice)
	}
	return key, nil
}
