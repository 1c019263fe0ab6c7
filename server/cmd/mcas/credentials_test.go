package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/config"
)

func tokenOf(name string) string { return name + strings.Repeat("-secret", 5) }

// securedShell has an identity for each set of rights, whose token is in the file of that name.
func securedShell(t *testing.T, authority *testserver.Authority) shell {
	testserver.Binary(t) // It is built from the package's folder.
	t.Chdir(t.TempDir())
	var identities []string
	for _, name := range []string{"read", "write", "invoke", "admin", "admin+write", "admin+read+write"} {
		must(t, os.WriteFile(name, []byte(tokenOf(name)), 0o600))
		identities = append(identities, fmt.Sprintf(`{"name": %q, "token_path": %[1]q, "quota": "96MiB", "pools": {"p*": ["%s"]}}`,
			name, strings.ReplaceAll(name, "+", `", "`)))
	}
	cert, key := authority.Issue("server")
	return newShell(t, testserver.Options{Config: fmt.Sprintf(`{
		"security": {"cert_path": %q, "key_path": %q, "client_ca_path": %q, "identities": [%s]},
		"shards": [{"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore", "ado_plugins": ["passthru"]}]}`,
		cert, key, authority.CAFile, strings.Join(identities, ","))})
}

func TestCommandsNeedOnlyTheirRights(t *testing.T) {
	authority := testserver.NewAuthority(t)
	s := securedShell(t, authority)
	t.Setenv("MCAS_TLS_CA", authority.CAFile)
	t.Setenv("MCAS_TOKEN", "the flag overrides this")
	large := make([]byte, heapBytes+1)
	for _, step := range []struct{ needs, lacks, line string }{
		{"admin", "write", "pool create p 32M"},
		{"admin", "write", "pool grow p 64M"},
		{"write", "read", "put p k"},
		{"read", "write", "get p k -o out"},
		{"read", "write", "find p"},
		{"invoke", "write", "invoke p k request"},
		{"read", "admin", "dump p p.dump"},
		{"admin+write", "write", "restore p.dump p2"},
		{"write", "read", "erase p k"},
		{"admin", "write", "pool delete p2"},
		{"admin+read+write", "admin", "bench --pool-prefix p --pool-size 32M --keys 10 --duration 1ms"},
	} {
		args := strings.Fields(step.line)
		s.expect(s.withInput(large, append(args, "--token-file", step.lacks)...), exitDenied, "")
		s.expect(s.withInput(large, append(args, "--token-file", step.needs)...), 0, "")
	}
	expectFile(t, "out", large)
	expectWords(t, s.ok("pool", "list", "--token-file", "invoke"), `"p" 64 MiB`)
	s.exits(exitDenied, "", "stats", "--token-file", "admin")
	s.exits(exitFull, "quota", "pool", "create", "p3", "1GiB", "--token-file", "admin")
}

func TestCredentialsFromFlagsAndTheEnvironment(t *testing.T) {
	authority := testserver.NewAuthority(t)
	s, ca := securedShell(t, authority), "--tls-ca="+authority.CAFile
	cert, key := authority.Issue("read")
	s.exits(exitDenied, "requires TLS", "pool", "list", "--token-file=read")
	s.exits(exitDenied, "", "pool", "list", "--token-file=read", "--tls")
	s.exits(exitDenied, "", "pool", "list", ca)
	s.exits(exitDenied, "elsewhere", "pool", "list", ca, "--token-file=read", "--tls-server-name=elsewhere")
	s.ok("pool", "list", ca, "--token-file=read", "--tls-server-name=localhost")
	s.ok("pool", "list", ca, "--tls-cert", cert, "--tls-key", key)
	s.exits(exitDenied, "", "doctor", ca)
	expectWords(t, s.ok("doctor", ca, "--token-file=read"), "tcp:// works")

	t.Setenv("MCAS_SERVER", s.address)
	t.Setenv("MCAS_TLS_CA", authority.CAFile)
	t.Setenv("MCAS_TOKEN", tokenOf("admin"))
	s.expect(exec.Command(testserver.Binary(t), "pool", "create", "p", "1M"), 0, "")
	expectWords(t, s.expect(exec.Command(testserver.Binary(t), "doctor"), 0, ""), "tcp:// works")
	expectText(t, s.completions("get", ""), "p")
	s.exits(exitDenied, "requires TLS", "pool", "list", "--tls=false")
	if help := s.ok("get", "--help"); strings.Contains(help, "secret") {
		t.Errorf("the help shows the token: %s", help)
	}
}

func (s shell) hangUp(wantLogged string) {
	s.t.Helper()
	before := len(s.server.Log())
	s.server.Signal(syscall.SIGHUP)
	await(s.t, "the log says "+wantLogged, func() bool { return strings.Contains(s.server.Log()[before:], wantLogged) })
}

func TestSIGHUPReloadsTokensAndCertificatesTogether(t *testing.T) {
	old, fresh := testserver.NewAuthority(t), testserver.NewAuthority(t)
	s := securedShell(t, old)
	cfg, _, err := config.Parse([]byte(s.server.Config))
	must(t, err)
	oldCA, freshCA := "--tls-ca=old.pem", "--tls-ca="+fresh.CAFile
	must(t, os.Rename(old.CAFile, "old.pem"))
	connected, err := mcas.Connect(t.Context(), "tcp://"+s.address, mcas.WithCredentials(mcas.Credentials{TokenFile: "admin", CAFile: "old.pem"}))
	must(t, err)
	defer connected.Close()
	_, err = connected.CreatePool(t.Context(), "p", 96*mib)
	must(t, err)

	cert, key := fresh.Issue("server")
	must(t, os.Rename("admin", "old-token"))
	must(t, os.WriteFile("admin", []byte(tokenOf("another")), 0o600))
	must(t, os.Link(fresh.CAFile, old.CAFile))
	must(t, os.Rename(cert, cfg.Security.CertPath))
	s.hangUp("is not the key of the certificate")
	s.ok("pool", "list", oldCA, "--token-file=old-token")
	s.exits(exitDenied, "does not know this token", "pool", "list", oldCA, "--token-file=admin")

	must(t, os.Rename(key, cfg.Security.KeyPath))
	s.hangUp("reloaded the tokens and certificates")
	s.exits(exitFull, "quota", "pool", "create", "p2", "32M", freshCA, "--token-file=admin")
	s.exits(exitDenied, "does not know this token", "pool", "list", freshCA, "--token-file=old-token")
	s.exits(exitDenied, "certificate", "pool", "list", oldCA, "--token-file=admin")
	for authority, status := range map[*testserver.Authority]int{old: exitDenied, fresh: 0} {
		cert, key := authority.Issue("read")
		s.exits(status, "", "pool", "list", freshCA, "--tls-cert", cert, "--tls-key", key)
	}
	_, err = connected.ListPools(t.Context())
	must(t, err)
}

func TestSIGHUPLeavesAnOpenServerRunning(t *testing.T) {
	s := newShell(t, inMemory)
	s.hangUp("changes nothing")
	s.ok("pool", "list")
}
