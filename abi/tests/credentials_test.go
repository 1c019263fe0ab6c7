package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

const securedConfig = `{
	"shards": [{"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}],
	"security": {"cert_path": %q, "key_path": %q, "client_ca_path": %q, "identities": [
		{"name": "owner", "token_path": %q, "quota": "32MiB", "pools": {"*": ["read", "write", "admin"]}},
		{"name": "reader", "pools": {"test": ["read"]}}]}}`

// runSecured runs a program against a server with TLS, in a folder that holds the owner's token and the reader's
// certificate.
func runSecured(t *testing.T, program string, args ...string) {
	authority, folder := testserver.NewAuthority(t), t.TempDir()
	readerCert, readerKey := authority.Issue("reader")
	files := map[string]string{
		"token": "the-token-of-the-owner\n", "ca.pem": read(t, authority.CAFile),
		"reader.pem": read(t, readerCert), "reader.key": read(t, readerKey),
	}
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cert, key := authority.Issue("server")
	server := testserver.Start(t, testserver.Options{
		Config: fmt.Sprintf(securedConfig, cert, key, authority.CAFile, filepath.Join(folder, "token")),
	})
	cmd := command(t, program, append(args, "tcp://"+server.Address())...)
	cmd.Dir = folder
	// What the library saw when it was loaded must count for nothing.
	cmd.Env = append(cmd.Env, "MCAS_TOKEN=the-token-at-the-start")
	output(t, cmd)
}

func TestCredentials(t *testing.T) {
	t.Parallel()
	program := compile(t, testSource("credentials"))
	for _, name := range strings.Fields(output(t, command(t, program))) {
		t.Run(name, func(t *testing.T) { runSecured(t, program, name) })
	}
}

func TestCPlusPlusCredentials(t *testing.T) {
	t.Parallel()
	runSecured(t, sanitized(t, root+"/sdk/c/tests/credentials.cpp"))
}
