package mcas

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"os"
	"strings"
)

// Credentials say who a client is, and how it checks its server. Files are PEM, and are read by Connect.
type Credentials struct {
	// Token proves an identity. Without TLS it crosses the network in the clear.
	Token string `json:"-"`
	// TokenFile holds the token, if Token is empty. Space around it is ignored.
	TokenFile string
	// TLS checks the server against the system's authorities. Any of the fields below turns TLS on too.
	TLS bool
	// CAFile holds the authorities to trust instead, or the server's own certificate.
	CAFile string
	// CertFile and KeyFile are a client certificate. KeyFile defaults to CertFile.
	CertFile, KeyFile string
	// ServerName is what the server's certificate must name. It defaults to the address's host.
	ServerName string
}

// String leaves the token out, so that it cannot reach a log.
func (Credentials) String() string { return "mcas.Credentials{...}" }

// GoString is String.
func (c Credentials) GoString() string { return c.String() }

// CredentialsFrom reads MCAS_TOKEN, MCAS_TOKEN_FILE, MCAS_TLS, MCAS_TLS_CA, MCAS_TLS_CERT, MCAS_TLS_KEY and
// MCAS_TLS_SERVER_NAME through getenv. MCAS_TLS is off only if it is empty, "0", "false", "no" or "off".
func CredentialsFrom(getenv func(name string) string) Credentials {
	c := Credentials{
		Token: getenv("MCAS_TOKEN"), TokenFile: getenv("MCAS_TOKEN_FILE"), CAFile: getenv("MCAS_TLS_CA"),
		CertFile: getenv("MCAS_TLS_CERT"), KeyFile: getenv("MCAS_TLS_KEY"), ServerName: getenv("MCAS_TLS_SERVER_NAME"),
	}
	switch strings.ToLower(strings.TrimSpace(getenv("MCAS_TLS"))) {
	case "", "0", "false", "no", "off":
	default:
		c.TLS = true
	}
	return c
}

// WithCredentials replaces those of the environment, which a client takes otherwise.
func WithCredentials(credentials Credentials) Option {
	return func(o *clientOptions) { o.credentials = credentials }
}

// proof is credentials that are ready for use.
type proof struct {
	token string
	tls   *tls.Config // nil for none
}

func (c Credentials) load() (p proof, _ *Error) {
	const longestToken = 4096
	if p.token = strings.TrimSpace(c.Token); p.token == "" && c.TokenFile != "" {
		text, err := readCredential("token", c.TokenFile)
		if err != nil {
			return p, err
		}
		if p.token = strings.TrimSpace(strings.TrimPrefix(string(text), "\ufeff")); p.token == "" {
			return p, errorf(ErrInvalid, "the token file %q is empty", c.TokenFile)
		}
	}
	if len(p.token) > longestToken {
		return p, errorf(ErrTooLarge, "a token of %d bytes is over the limit of %d", len(p.token), longestToken)
	}
	if !c.TLS && c.CAFile+c.CertFile+c.KeyFile+c.ServerName == "" {
		return p, nil
	}
	p.tls = &tls.Config{MinVersion: tls.VersionTLS13, ServerName: c.ServerName}
	if c.CAFile != "" {
		text, err := readCredential("CA", c.CAFile)
		if err != nil {
			return p, err
		}
		if p.tls.RootCAs = x509.NewCertPool(); !p.tls.RootCAs.AppendCertsFromPEM(text) {
			return p, errorf(ErrInvalid, "the CA file %q holds no certificate in PEM form", c.CAFile)
		}
	}
	return p, c.loadCertificate(p.tls)
}

func (c Credentials) loadCertificate(config *tls.Config) *Error {
	if c.CertFile+c.KeyFile == "" {
		return nil
	}
	certificate, err := readCredential("certificate", c.CertFile)
	if err != nil {
		return err
	}
	key, err := readCredential("key", cmp.Or(c.KeyFile, c.CertFile))
	if err != nil {
		return err
	}
	pair, cause := tls.X509KeyPair(certificate, key)
	if cause != nil {
		return errorf(ErrInvalid, "cannot use the client certificate %q: %v", c.CertFile, cause)
	}
	// It is sent whichever authorities the server asks for, so that the server can say what is wrong with it.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	return nil
}

func readCredential(kind, path string) ([]byte, *Error) {
	const longestFile = 16 << 20
	file, err := os.Open(path)
	var text []byte
	if err == nil {
		defer file.Close()
		text, err = io.ReadAll(io.LimitReader(file, longestFile))
	}
	if err != nil {
		// The path is left out: it may be the secret itself, given in the wrong place.
		return nil, errorf(ErrInvalid, "cannot read the %s file: %v; give its path, not what it holds", kind, cmp.Or(errors.Unwrap(err), err))
	}
	return text, nil
}
