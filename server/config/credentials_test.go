package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/server/access"
)

const secret = "s3cr3t-0123456789abcdef"

func privateFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// withTokens has an identity a line, from line 3.
func withTokens(paths ...string) string {
	var list string
	for i, path := range paths {
		list += fmt.Sprintf("\n"+`{"name": "u%d", "token_path": %q, "quota": "1K", "pools": {"p*": ["read", "admin"]}},`, i, path)
	}
	return withIdentities(list)
}

func TestTokenFilesAsEditorsSaveThem(t *testing.T) {
	for _, text := range []string{secret, secret + "\n", "\ufeff" + secret + "\r\n", "\n " + secret + "\n\n"} {
		cfg := mustParse(t, withTokens(privateFile(t, text)))
		credentials, warnings, err := cfg.ReadCredentials()
		if err != nil || len(warnings) > 0 {
			t.Fatalf("%q: got warnings %q and error %v", text, warnings, err)
		}
		identity, err := cfg.ShardSecurity(0, credentials).Policy.Authenticate(secret, "")
		if err != nil || identity.Name != "u0" || identity.Quota != 1024 || identity.RightsTo("pq") != access.Read|access.Admin {
			t.Errorf("%q: got %+v and error %v", text, identity, err)
		}
	}
}

func TestBadTokensAreRefusedAndNotShown(t *testing.T) {
	first := privateFile(t, secret)
	for path, want := range map[string]string{
		privateFile(t, " \n"):                       "cannot use the token: it is empty",
		privateFile(t, "s3cr3t"):                    "must have 8 to 4096 bytes",
		privateFile(t, strings.Repeat(secret, 200)): "must have 8 to 4096 bytes",
		privateFile(t, secret+"\n"+secret):          "more than one line",
		privateFile(t, "\xff\xfes\x003\x00"):        "save the file as UTF-8",
		privateFile(t, secret+"\n"):                 `also that of identity "u0"`,
		first + ".absent":                           `.absent": no such file`,
		t.TempDir():                                 "is a directory",
		"/dev/zero":                                 "limit of 1 MiB",
		secret:                                      "its name is not shown",
	} {
		file := privateFile(t, withTokens(first, path))
		cfg, _, err := Load(file)
		if err == nil {
			_, _, err = cfg.ReadCredentials()
		}
		if wantError(t, err, file+": line 4: security.identities[1].token_path: ", want); strings.Contains(fmt.Sprint(err), "s3cr3t") {
			t.Errorf("the error shows the token: %v", err)
		}
	}
}

func TestWeakSecretsGetAWarning(t *testing.T) {
	cert, key := testserver.NewAuthority(t).Issue("server")
	token := privateFile(t, secret[:10])
	for _, path := range []string{token, cert, key} {
		if err := os.Chmod(path, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	cfg, _, err := SingleShard(Flags{TokenFile: token, TLSCert: cert, TLSKey: key})
	if err != nil {
		t.Fatal(err)
	}
	_, warnings, err := cfg.ReadCredentials()
	want := []string{"--token-file: every user", "--token-file: a token of less than 16", "--tls-key: every user"}
	if err != nil || len(warnings) != len(want) {
		t.Fatalf("got warnings %q and error %v", warnings, err)
	}
	for i, warning := range warnings {
		if !strings.HasPrefix(warning, want[i]) {
			t.Errorf("got %q, want %q", warning, want[i])
		}
	}
}

func withTLS(cert, key, more string) string {
	return fmt.Sprintf(`{"shards": [{"default_backend": "mapstore", "port": 0, "security_mode": "tls:auth"},
		{"default_backend": "mapstore", "port": 0}, {"default_backend": "mapstore", "port": 0, "security_mode": "none"}],
		"security": {"cert_path": %q, "key_path": %q, %s}}`, cert, key, more)
}

func TestBadCertificatesAreRefused(t *testing.T) {
	authority := testserver.NewAuthority(t)
	cert, key := authority.Issue("server")
	_, otherKey := authority.Issue("other")
	damaged := privateFile(t, "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n")
	locked := privateFile(t, "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n")
	for text, want := range map[string][2]string{
		withTLS(cert, otherKey, ""):      {"key_path", "is not the key of the certificate"},
		withTLS(cert, cert, ""):          {"key_path", "holds no private key"},
		withTLS(cert, locked, ""):        {"key_path", "needs a passphrase"},
		withTLS(cert, key+".absent", ""): {"key_path", "no such file"},
		withTLS(key, cert, ""):           {"cert_path", "holds no certificate"},
		withTLS(cert, key, `"client_ca_path": `+fmt.Sprintf("%q", damaged)): {"client_ca_path", "is damaged"},
	} {
		_, _, err := mustParse(t, text).ReadCredentials()
		wantError(t, err, "line 3: security."+want[0]+": ", want[1])
	}
}

func TestEachShardGetsItsModeAndTheOnePolicy(t *testing.T) {
	authority := testserver.NewAuthority(t)
	cert, key := authority.Issue("server")
	cfg := mustParse(t, withTLS(cert, key, fmt.Sprintf(`"client_ca_path": %q, "identities": [{"name": "ada"}]`, authority.CAFile)))
	credentials, _, err := cfg.ReadCredentials()
	if err != nil {
		t.Fatal(err)
	}
	strict, usual, plain := cfg.ShardSecurity(0, credentials), cfg.ShardSecurity(1, credentials), cfg.ShardSecurity(2, credentials)
	if strict.TLS.ClientAuth != tls.RequireAndVerifyClientCert || usual.TLS.ClientAuth != tls.VerifyClientCertIfGiven || plain.TLS != nil {
		t.Errorf("got client checks %v and %v, and TLS %v for none", strict.TLS.ClientAuth, usual.TLS.ClientAuth, plain.TLS != nil)
	}
	if strict.Policy == nil || strict.Policy != usual.Policy || strict.Policy != plain.Policy {
		t.Error("the shards do not share one policy")
	}
}

func TestTheServersChainVouchesForNoClient(t *testing.T) {
	authority := testserver.NewAuthority(t)
	cert, key := authority.Issue("server")
	chain := privateFile(t, string(must(os.ReadFile(cert)))+string(must(os.ReadFile(authority.CAFile))))
	cfg := mustParse(t, withTLS(chain, key, ""))
	credentials, _, err := cfg.ReadCredentials()
	if err != nil {
		t.Fatal(err)
	}
	options := x509.VerifyOptions{Roots: cfg.ShardSecurity(0, credentials).TLS.ClientCAs, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	if _, err := must(tls.LoadX509KeyPair(cert, key)).Leaf.Verify(options); err != nil {
		t.Errorf("the server's own certificate is refused: %v", err)
	}
	if _, err := must(tls.LoadX509KeyPair(authority.Issue("stranger"))).Leaf.Verify(options); err == nil {
		t.Error("another certificate of the server's authority is accepted")
	}
}

func FuzzParseToken(f *testing.F) {
	f.Add([]byte(secret + "\r\n"))
	f.Add([]byte("\xff\xfea\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		token, err := parseToken(data)
		if err == nil && (len(token) < shortestToken || strings.ContainsAny(token, "\r\n") || token != strings.TrimSpace(string(data))) {
			t.Errorf("%q gives the token %q", data, token)
		}
	})
}
