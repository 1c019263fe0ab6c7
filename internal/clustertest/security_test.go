//go:build cluster

package clustertest

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestANodeWithTheWrongKeyGetsNoData(t *testing.T) {
	const key, token, secret = "the key of this cluster", "the operator's token", "a value for members only"
	authority, tokenFile := testserver.NewAuthority(t), filepath.Join(t.TempDir(), "token")
	certFile, keyFile := authority.Issue("node")
	check(t, os.WriteFile(tokenFile, []byte(token), 0o600))
	c := newCluster(t, settings{
		top: object{"security": object{"cert_path": certFile, "key_path": keyFile, "identities": []object{
			{"name": "operator", "token_path": tokenFile, "pools": object{"*": []string{"read", "write", "admin"}}},
		}}},
		shard:       object{"durability": "process"},
		cluster:     object{"key": key},
		credentials: mcas.Credentials{Token: token, CAFile: authority.CAFile, ServerName: "localhost"},
	})
	write := func(pool *mcas.Pool) {
		t.Helper()
		for i := range 50 {
			check(t, insist(func() error { return pool.Put(ctx, fmt.Sprint(i), []byte(secret)) }))
		}
	}
	pool := c.create(6, 2)
	write(pool)

	// It reaches the same etcd. The node that starts after it shows that there was time to copy.
	c.cluster = object{"key": "the key of another cluster"}
	stranger := c.addNode()
	c.cluster = object{"key": key}
	member := c.addNode()
	c.nodes = c.others(stranger)
	await(t, "the node with the right key has data", func() error {
		if !member.stores(secret) {
			return fmt.Errorf("%s has none", member.name)
		}
		return nil
	})
	write(pool)
	later, err := c.connect(member).CreatePool(ctx, "later", 5*poolUnit, mcas.Partitions(5), mcas.Replicas(2))
	check(t, err)
	write(later)

	for _, p := range c.settle(2) {
		if slices.Contains(copies(p), stranger.Address()) {
			t.Errorf("the stranger has a copy: %+v", p)
		}
	}
	view, err := c.view(member)
	check(t, err)
	if slices.ContainsFunc(view.Nodes, func(n mcas.NodeInfo) bool { return n.Name == stranger.name }) {
		t.Errorf("the stranger is a member: %+v", view.Nodes)
	}
	testserver.Eventually(t, "the stranger says why it is left out", func() bool {
		return strings.Contains(stranger.Log(), "another cluster key")
	})
	if stranger.stores(secret) {
		t.Error("the stranger's files have a value")
	}
	for _, n := range c.nodes {
		if strings.Contains(n.Log(), key) {
			t.Errorf("%s has logged the key", n.name)
		}
	}
}

func (n *node) stores(text string) (found bool) {
	n.files(func(path string, _ int64) {
		if !found {
			content, _ := os.ReadFile(path)
			found = bytes.Contains(content, []byte(text))
		}
	})
	return found
}
