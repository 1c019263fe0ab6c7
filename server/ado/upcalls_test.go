package ado_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/mapstore"
)

func (r *rig) heard(signals ...string) {
	r.t.Helper()
	for i := range signals {
		signals[i] = "ADO::Signal::" + signals[i]
	}
	r.play("", 0, "history -> "+strings.Join(signals, "; "))
}

func TestSignals(t *testing.T) {
	server := start(t, "--ado-signals", "post-put,post-get,post-erase").server
	for _, transport := range testserver.Transports() {
		r := connect(t, server, transport+"://")
		for _, size := range []int{3, 1 << 20} {
			value, buffer := data(1, size), make([]byte, size)
			put, got := "post-put k "+sum(value), "post-get k "+sum(value)
			check(t, errors.Join(r.Put(ctx, "k", value), r.PutDirect(ctx, "k", value), r.PutDirectOffset(ctx, "k", 0, value[:2])))
			r.heard(put, put, put)
			r.holds("k", value)
			must(r.GetDirect(ctx, "k", buffer))
			check(t, r.GetDirectOffset(ctx, "k", 1, buffer[:1]))
			check(t, r.GetMany(ctx, []mcas.Item{{Key: "k"}, {Key: "missing"}, {Key: "k"}}))
			r.heard(got, got, got, got, got)

			must(r.Stat(ctx, "k"))
			_, err := r.GetDirect(ctx, "k", nil)
			wantError(t, errors.Join(err, r.Put(ctx, "k", nil, mcas.DontStomp), r.Erase(ctx, "missing")), mcas.ErrKeyExists)
			r.heard()

			check(t, errors.Join(r.Rename(ctx, "k", "l"), r.Erase(ctx, "l")))
			r.heard("post-put l "+sum(value), "post-erase k none", "post-erase l none")
		}
		wantError(t, r.Put(ctx, "unwelcome", nil), mcas.ErrPluginFailed, "the write was made", "not that key")
		_, err := r.Get(ctx, "unwelcome")
		wantError(t, err, mcas.ErrPluginFailed, "post-get")
		check(t, r.Put(ctx, "k", nil))
		wantError(t, r.Rename(ctx, "k", "unwelcome"), mcas.ErrPluginFailed, "not that key")
		must(r.call("", "history", 0))
	}
}

func TestOnlyTheConfiguredSignalsCome(t *testing.T) {
	r := start(t, "--ado-signals", "post-erase")
	check(t, r.Put(ctx, "k", nil))
	r.holds("k", []byte{})
	check(t, r.Erase(ctx, "k"))
	r.heard("post-erase k none")
}

func TestAHostLivesWhileItsPoolIsOpen(t *testing.T) {
	r := start(t)
	if must(r.client.Statistics(ctx))["ado_host_start_count"] != 0 {
		t.Fatal("a host runs before it is needed")
	}
	pid, second := must(r.call("", "pid", 0))[0], must(r.client.OpenPool(ctx, "pool"))
	check(t, r.Close(ctx))
	r.Pool = second
	r.play("", 0, "pid -> "+pid)
	check(t, r.Close(ctx))
	r.awaitLog("shutdown pool")
	awaitEnd(t, pid)
	check(t, r.client.DeletePool(ctx, "pool"))
	r.awaitLog("deleted pool")

	r.Pool = must(r.client.CreatePool(ctx, "last", poolSize))
	pid = must(r.call("", "pid", 0))[0]
	r.server.Restart()
	awaitEnd(t, pid)
	must(r.call("", "pid", 0))
	r.server.Stop()
	r.awaitLog("shutdown last")
	if log := r.server.Log(); strings.Contains(log, "has ended") {
		t.Fatal(log)
	}
}

func awaitEnd(t *testing.T, pid string) {
	testserver.Eventually(t, "the host has ended", func() bool {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%s/status", pid))
		return err != nil || strings.Contains(string(status), "zombie")
	})
}

func TestClusterEventsReachRunningPlugins(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	s := must(shard.New(shard.Options{
		Address: netip.MustParseAddrPort("127.0.0.1:0"), Core: -1, Log: log,
		Storage: func(pmem.Waker) (*catalog.Catalog, error) { return mapstore.NewCatalog(), nil },
		Plugins: must(supervisor.New(supervisor.Settings{Plugins: []string{probe}, Executable: testserver.Binary(t)}, log)),
	}))
	ended := make(chan error)
	go func() { ended <- s.Run() }()
	defer func() {
		s.Stop()
		check(t, errors.Join(<-ended, s.Close()))
	}()
	client := must(mcas.Connect(ctx, s.Address().String()))
	defer client.Close()
	r := &rig{Pool: must(client.CreatePool(ctx, "pool", poolSize)), t: t}
	r.heard()
	s.ClusterEvent(link.Event{Sender: "node", Kind: "join", Message: "hello"})
	testserver.Eventually(t, "the plugin has heard", func() bool { return must(r.call("", "history", 0))[0] == "node join hello" })
}
