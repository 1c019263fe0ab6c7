//go:build cluster

package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/mcas-go/mcas/internal/testserver"
)

// startGuardedEtcd runs an etcd that wants TLS, a client certificate and a password. It returns the cluster's
// setting for it, with a %q for the password's file.
func startGuardedEtcd(t *testing.T, password string) string {
	authority := testserver.NewAuthority(t)
	cert, key := authority.Issue("nobody")
	url := testserver.StartEtcd(t, "https", "--bcrypt-cost=4",
		"--client-cert-auth", "--trusted-ca-file", authority.CAFile, "--cert-file", cert, "--key-file", key)

	pair, err := tls.LoadX509KeyPair(cert, key)
	must(t, err)
	text, err := os.ReadFile(authority.CAFile)
	must(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	client, err := clientv3.New(clientv3.Config{
		Endpoints: []string{url}, TLS: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}}, Logger: zap.NewNop(),
	})
	must(t, err)
	defer client.Close()
	step := func(_ any, err error) { must(t, err) }
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	step(client.UserAdd(ctx, "root", "another "+password))
	step(client.UserAdd(ctx, "store", password))
	for user, role := range map[string]string{"root": "root", "store": "store"} {
		step(client.RoleAdd(ctx, role))
		step(client.UserGrantRole(ctx, user, role))
	}
	step(client.RoleGrantPermission(ctx, "store", "/mcas/", clientv3.GetPrefixRangeEnd("/mcas/"), clientv3.PermissionType(clientv3.PermReadWrite)))
	step(client.AuthEnable(ctx))
	return fmt.Sprintf(`"etcd": {"endpoints": [%q], "ca_path": %q, "cert_path": %q, "key_path": %q, "user": "store", "password_path": %%q},`,
		url, authority.CAFile, cert, key)
}

func TestEtcdWithCredentialsAndPartitionsThatLackCopies(t *testing.T) {
	const password = "open sesame"
	etcd := startGuardedEtcd(t, password)
	_, right := writeKey(t, password)
	_, wrong := writeKey(t, "open barley")
	startMember(t, "stranger", fmt.Sprintf(etcd, wrong), "").awaitLog("invalid user ID or password")

	a := startMember(t, "a", fmt.Sprintf(etcd, right), "")
	b := startMember(t, "b", fmt.Sprintf(etcd, right)+a.asPeer(), "")
	a.awaitState("b", "alive")
	testserver.Eventually(t, "etcd knows both nodes", func() bool {
		return a.command("pool", "create", "ledger", "64M", "--replicas=2", "--partitions=2").Run() == nil
	})
	a.ok("put", "ledger", "key", "value")
	partitions := func(want statusLine) func() bool {
		return func() bool {
			lines := a.clusterStatus()
			return len(lines) == 5 && lines[2] == statusLine{Type: "pool", Pool: "ledger", Kind: "replicated", Keys: 1} &&
				slices.Equal(lines[3:], []statusLine{want, want})
		}
	}
	testserver.Eventually(t, "each partition has two copies", partitions(statusLine{Type: "partition", Pool: "ledger", Copies: 2}))
	expectWords(t, a.ok("cluster", "status", "--timeout=1m"), "1 "+inOrder(a, b)+" ok")

	b.server.Stop()
	testserver.Eventually(t, "each partition has one copy", partitions(statusLine{Type: "partition", Pool: "ledger", Copies: 1, Lacks: true}))
	text := a.ok("cluster", "status", "--timeout=1m")
	expectWords(t, text, "too few copies of 2 partitions")
	expectWords(t, text, `"ledger" 1 1 of 2 `+a.address)
	t.Log("\n" + text)
}
