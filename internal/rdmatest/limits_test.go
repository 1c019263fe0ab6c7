//go:build guest

package rdmatest

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestLowMemlockOnTheClient(t *testing.T) {
	r := newRig(t, inMemory)
	moved := r.waysOf(func() {
		client := r.play("pin", r.address(), withMemlock(mib)...)
		client.says("RLIMIT_MEMLOCK is 1024 KiB", "cannot pin 4096 KiB")
		client.says("done by rdma <nil>")
	})
	equal(r, "ways", moved, ways{pinned: 200 * kib, streamed: 8 * mib})

	for _, limit := range []int{0, 64 * kib} { // too little for a connection
		r.play("pin", r.address(), withMemlock(limit)...).says("failed", fmt.Sprintf("RLIMIT_MEMLOCK is %d KiB", limit/kib))
		r.play("sandboxed", r.server.Address(), withMemlock(limit)...).says("done by tcp <nil>")
	}
}

func TestLowMemlockOnTheServer(t *testing.T) {
	t.Run("too low for the pool", func(t *testing.T) {
		r := newRig(t, testserver.Options{Backend: "mapstore", Wrapper: withMemlock(2 * mib)})
		moved := r.waysOf(func() { r.roundTrip("k", 3*mib) })
		if moved.onDemand == 0 {
			equal(r, "ways", moved, ways{staged: 6 * mib})
			r.logs("staging", "RLIMIT_MEMLOCK is 2048 KiB", "cannot pin 32768 KiB")
		}
		equal(r, "bytes that were not pinned", moved.staged+moved.onDemand, 6*mib)
	})
	t.Run("too low for a connection", func(t *testing.T) {
		r := connectRig(t, testserver.Start(t, testserver.Options{Backend: "mapstore", Wrapper: withMemlock(64 * kib)}), "tcp://")
		r.fails(errOf(mcas.Connect(ctx, r.address())), mcas.ErrUnreachable, "its log")
		r.logs("RLIMIT_MEMLOCK is 64 KiB", "cannot pin 464 KiB")
		r.play("sandboxed", r.server.Address()).says("done by tcp <nil>")
	})
}

func (r *rig) logs(words ...string) {
	r.Helper()
	for _, word := range words {
		r.eventually("the server logs "+word, func() bool { return strings.Contains(r.server.Log(), word) })
	}
}

func TestTransferAboveTheMessageSize(t *testing.T) {
	const variable, lowered, size = "MCAS_RDMA_MAX_MESSAGE", "3001", mib + 17
	check := func(r *rig, want ways) {
		r.roundTrip("in frames", 10*kib)
		equal(r, "ways", r.waysOf(func() { r.roundTrip("k", size) }), want)
	}
	t.Run("on the client", func(t *testing.T) {
		server := testserver.Start(t, inMemory)
		t.Setenv(variable, lowered)
		check(connectRig(t, server, "rdma://"), ways{pinned: 2 * size})
	})
	t.Run("on a server that stages", func(t *testing.T) {
		r := newRig(t, testserver.Options{Backend: "mapstore", Wrapper: append(withMemlock(2*mib), "env", variable+"="+lowered)})
		check(r, unpinned(2*size))
	})
}

func TestMoreRequestsThanCredits(t *testing.T) {
	r := newRig(t, inMemory)
	items := make([]mcas.Item, 400) // A connection has 16 credits, and 8 transfers in flight.
	value := func(i int) []byte { return noise([]int{1, 9 * kib, 300, 20 * kib}[i%4] + i) }
	for i := range items {
		items[i] = mcas.Item{Key: fmt.Sprint(i), Value: value(i)}
	}
	r.server.Pause() // so that the credits certainly run out
	result := make(chan error)
	go func() { result <- r.pool.PutMany(ctx, items) }()
	select {
	case err := <-result:
		r.Fatalf("the batch did not wait for the server: %v", err)
	case <-time.After(testserver.Scale(100 * time.Millisecond)):
	}
	r.server.Resume()
	r.ok(<-result)
	for i := range items {
		r.ok(items[i].Err)
		clear(items[i].Value)
	}
	r.ok(r.pool.GetDirectMany(ctx, items))
	for i, item := range items {
		r.ok(item.Err)
		equal(r, "the value reads back", bytes.Equal(item.Value, value(i)), true)
	}
	equal(r, "connections", r.statistics()["connection_count"], 2)
}
