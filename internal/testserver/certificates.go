package testserver

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Authority issues certificates that last for one test.
type Authority struct {
	// CAFile holds the authority's own certificate.
	CAFile string

	t           testing.TB
	certificate *x509.Certificate
	key         *ecdsa.PrivateKey
}

// NewAuthority makes an authority that nothing else trusts.
func NewAuthority(t testing.TB) *Authority {
	t.Helper()
	a := &Authority{t: t}
	a.key = a.newKey()
	a.certificate = &x509.Certificate{
		Subject: pkix.Name{CommonName: "MCAS test authority"},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	der := a.sign(a.certificate, a.key)
	var err error
	a.certificate, err = x509.ParseCertificate(der)
	a.check(err)
	a.CAFile = a.write("ca.pem", "CERTIFICATE", der)
	return a
}

// Issue makes a certificate that suits a client, and a server at 127.0.0.1, localhost or Host().
func (a *Authority) Issue(commonName string) (certFile, keyFile string) {
	a.t.Helper()
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: commonName},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range []string{"127.0.0.1", "localhost", Host()} {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	key := a.newKey()
	der, err := x509.MarshalPKCS8PrivateKey(key)
	a.check(err)
	return a.write("cert.pem", "CERTIFICATE", a.sign(template, key)), a.write("key.pem", "PRIVATE KEY", der)
}

func (a *Authority) newKey() *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	a.check(err)
	return key
}

func (a *Authority) sign(template *x509.Certificate, subject *ecdsa.PrivateKey) []byte {
	var err error
	template.SerialNumber, err = rand.Prime(rand.Reader, 64)
	a.check(err)
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, template, a.certificate, subject.Public(), a.key)
	a.check(err)
	return der
}

func (a *Authority) write(name, kind string, der []byte) string {
	path := filepath.Join(a.t.TempDir(), name)
	a.check(os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	return path
}

func (a *Authority) check(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatalf("cannot make a test certificate: %v", err)
	}
}
