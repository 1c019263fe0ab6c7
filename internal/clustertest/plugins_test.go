//go:build cluster

package clustertest

import (
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newClusterWithProbe(t *testing.T) *cluster {
	probe := filepath.Join(os.TempDir(), "probe.so") // Go leaves it alone if an earlier test has built it.
	run(t, "", "go", "build", "-buildvcs=false", "-buildmode=c-shared", "-o", probe, "../../server/ado/testdata/probe")
	return newCluster(t, settings{shard: object{"ado_plugins": []string{probe}}})
}

func TestAPluginSeesNodesJoinLeaveAndFail(t *testing.T) {
	c := newClusterWithProbe(t)
	pool, err := c.connect(c.nodes[0]).CreatePool(ctx, "plain", poolUnit)
	check(t, err)
	hear := func(event string) {
		t.Helper()
		var heard string
		await(t, fmt.Sprintf("the plugin has heard %q", event), func() error {
			responses, err := pool.InvokeADO(ctx, "", []byte("history"), 0)
			check(t, err)
			if heard += string(responses[0].Data); !strings.Contains(heard, event) {
				return fmt.Errorf("it has heard %q", heard)
			}
			return nil
		})
	}
	hear("") // Only a running plugin hears events.
	guest := c.addNode()
	hear("node4 join")
	guest.Stop()
	hear("node4 leave")
	guest.Restart()
	hear("node4 join")
	guest.Kill()
	hear("node4 fail")
}

func TestPluginsOnlyReadAReplicatedPool(t *testing.T) {
	c := newClusterWithProbe(t)
	pool, value := c.create(1, 3), []byte("value")
	check(t, insist(func() error { return pool.Put(ctx, "key", value) }))
	reads := func() {
		t.Helper()
		responses, err := pool.InvokeADO(ctx, "key", []byte("show @"), 0, mcas.ADOReadOnly)
		check(t, err)
		if want := fmt.Sprintf("5/%x", crc32.ChecksumIEEE(value)); string(responses[0].Data) != want {
			t.Fatalf("the plugin sees %s, not %s", responses[0].Data, want)
		}
		if count, err := pool.Count(ctx); count != 1 || err != nil {
			t.Fatalf("the pool has %d keys: %v", count, err)
		}
	}
	reads()

	write := []byte("write @ 0 5 1")
	batch := []mcas.Invocation{{Key: "key", Request: write}}
	_ = pool.InvokeADOMany(ctx, batch)
	for _, err := range []error{
		errOf(pool.InvokeADO(ctx, "key", write, 0)),
		errOf(pool.InvokeADO(ctx, "key", write, 0, mcas.ADOAsync)),
		errOf(pool.InvokeADO(ctx, "new", nil, 8, mcas.ADOCreateOnly)),
		errOf(pool.InvokePutADO(ctx, "key", write, []byte("other"), 0)),
		batch[0].Err,
	} {
		wantError(t, err, mcas.ErrNotSupported, "replicated")
	}
	// In another pool, READ_ONLY protects only the call's own key.
	for _, request := range []string{"create other 8", "allocate memory 8"} {
		responses, err := pool.InvokeADO(ctx, "key", []byte(request), 0, mcas.ADOReadOnly)
		if err == nil && string(responses[0].Data) == "ok" {
			t.Fatalf("a plugin could %s", request)
		}
	}
	reads()
	c.awaitExpelled(c.killPrimary(3))
	reads()
}
