package securitytest

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestConfiguredLimits(t *testing.T) {
	r := start(t, false, object{"limits": object{
		"pools": 1, "handles_per_client": 2, "views_per_client": 1, "key_bytes": 100, "value_bytes": 100_000,
		"ado_request_bytes": 50_000, "ado_calls_in_flight": 2, "buffered_bytes": 4096, "pattern_cost": 50,
	}}, object{"ado_plugins": []string{"passthru"}})
	for _, transport := range testserver.Transports() {
		client := r.connect(transport, "anybody")
		pool, long := must(client.CreatePool(ctx, "pool", unit)), strings.Repeat("k", 101)
		wantError(t, failure(client.CreatePool(ctx, "second", unit)), mcas.ErrMaxReached, "1 pools")
		must(client.OpenPool(ctx, "pool"))
		wantError(t, failure(client.OpenPool(ctx, "pool")), mcas.ErrMaxReached, "2 pool handles")

		check(t, pool.Put(ctx, long[1:], large))
		wantError(t, pool.Put(ctx, long, nil), mcas.ErrTooLarge, "key_bytes")
		wantError(t, pool.Rename(ctx, long[1:], long), mcas.ErrTooLarge, "key_bytes")
		wantError(t, pool.Put(ctx, "k", make([]byte, 100_001)), mcas.ErrTooLarge, "value_bytes")
		wantError(t, failure(pool.InvokeADO(ctx, "k", nil, 100_001)), mcas.ErrTooLarge, "value_bytes")
		wantError(t, failure(pool.InvokePutADO(ctx, "k", nil, make([]byte, 100_001), 0)), mcas.ErrTooLarge, "value_bytes")
		wantError(t, failure(pool.InvokeADO(ctx, long, nil, 0, mcas.ADOCreateOnDemand)), mcas.ErrTooLarge, "key_bytes")
		wantError(t, failure(pool.InvokeADO(ctx, "", large, 0)), mcas.ErrTooLarge, "ado_request_bytes")
		wantError(t, failure(pool.Scan(ctx, "regex:a{60}", "", 1)), mcas.ErrTooLarge, "limit of 50")
		if transport == "shm" {
			view := must(pool.View(ctx, long[1:]))
			wantError(t, failure(pool.View(ctx, long[1:])), mcas.ErrMaxReached, "1 views")
			check(t, view.Close(ctx))
		}

		// These limits only make a batch wait.
		check(t, pool.Put(ctx, "k", large[:10_000]))
		invocations, items := make([]mcas.Invocation, 200), make([]mcas.Item, 200)
		for i := range items {
			items[i].Key = "k"
		}
		check(t, pool.InvokeADOMany(ctx, invocations))
		check(t, pool.GetMany(ctx, items))
		for i := range items {
			if invocations[i].Err != nil || !bytes.Equal(items[i].Value, large[:10_000]) {
				t.Fatal(invocations[i].Err, items[i].Err)
			}
		}
	}
}

func TestConnectionAndTimeLimits(t *testing.T) {
	r := start(t, false, object{"limits": object{"connections": 4, "timeout_ms": 2000}}, nil)
	must(r.connect("tcp", "anybody").CreatePool(ctx, "pool", unit))
	stalled := testserver.DialRaw(t, r.Address())
	stalled.Greet("pool")
	wantError(t, failure(r.try("tcp", mcas.Credentials{})), mcas.ErrMaxReached, "4 connections")

	stalled.Send(testserver.Frame(wire.Request{Op: wire.OpPut, ID: 9, Pool: 1, TimeoutMS: 1<<32 - 1, Size: 1 << 20}, "k", nil))
	must(io.ReadAll(stalled)) // The shard hangs up long before that timeout.
}

func TestConnectionsOfOneClient(t *testing.T) {
	r := start(t, false, object{"limits": object{"connections_per_client": 2}}, nil)
	welcome, _ := hello(testserver.DialRaw(t, r.Address()), wire.Hello{})
	for _, want := range []status.Code{status.OK, status.MaxReached} {
		if _, code := hello(testserver.DialRaw(t, r.Address()), wire.Hello{Session: welcome.Session}); code != want {
			t.Fatalf("got %v instead of %v", code, want)
		}
	}
}

func TestAFullShardSaysSoThroughTLS(t *testing.T) {
	top := twoIdentities(t)
	top["limits"] = object{"connections": 2}
	r := start(t, true, top, nil)
	r.connect("tcp", "root")
	wantError(t, failure(r.try("tcp", r.credentials("root"))), mcas.ErrMaxReached, "2 connections")
}

func TestStalledInvocationsGiveWayToOthers(t *testing.T) {
	const size = 8 << 20
	r := start(t, false, object{"limits": object{"ado_buffered_bytes": "12MiB"}}, object{"ado_plugins": []string{"tensor"}})
	pool := must(r.connect("tcp", "anybody").CreatePool(ctx, "pool", unit))
	check(t, pool.PutTensor(ctx, "t", mcas.TensorInfo{DType: "uint8", Shape: []int64{1, size}}, make([]byte, size)))
	request := personality.TensorRequest{Operation: schema.OperationGather, Indices: []int64{0}}
	gather := request.Marshal()
	invocation := func(length int, inline []byte) []byte {
		header := wire.Request{Op: wire.OpInvoke, ID: 9, Pool: 1, TimeoutMS: 600_000, Size: uint64(length)}
		return testserver.Frame(header, "t", append(wire.Invocation{Flags: wire.ADOReadOnly, RequestLen: uint32(length)}.Append(nil), inline...))
	}
	for _, c := range []struct{ stalling, needed []byte }{
		{invocation(size, nil), make([]byte, size)},
		{bytes.Repeat(invocation(len(gather), gather), 64), gather},
	} {
		stalled := testserver.DialRaw(t, r.Address())
		stalled.Greet("pool")
		stalled.Send(c.stalling)
		dismissed := func() uint64 { return must(r.connect("tcp", "anybody").Statistics(ctx))["dismissed_connection_count"] }
		before := dismissed()
		testserver.Eventually(t, "the stalled client is dropped", func() bool {
			must(pool.InvokeADO(ctx, "t", c.needed, 0, mcas.ADOReadOnly))
			return dismissed() > before
		})
	}
}
