package mcas_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func numberedItems(count int) []mcas.Item {
	items := make([]mcas.Item, count)
	for i := range items {
		items[i] = mcas.Item{Key: fmt.Sprintf("key-%06d", i)}
	}
	return items
}

func (r *rig) putMany(items []mcas.Item) {
	r.Helper()
	r.ok(r.pool.PutMany(ctx, items))
	for _, item := range items {
		r.ok(item.Err)
	}
}

func TestBatchOfEverySize(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		sizes := thresholdSizes()
		items := numberedItems(len(sizes) + 1)
		missing := &items[len(sizes)]
		for i, size := range sizes {
			items[i].Value = noise(size, i)
		}
		r.putMany(items[:len(sizes)])
		check := func(err error) {
			r.Helper()
			r.ok(err)
			r.fails(missing.Err, mcas.ErrKeyNotFound)
			for i, size := range sizes {
				r.ok(items[i].Err)
				equal(r, "length", items[i].Length, size)
				r.same(items[i].Value, noise(size, i))
			}
		}
		check(r.pool.ExistsMany(ctx, items))
		check(r.pool.GetMany(ctx, items))
		for _, item := range items {
			clear(item.Value)
		}
		check(r.pool.GetDirectMany(ctx, items))
		r.ok(r.pool.EraseMany(ctx, items))
		r.fails(missing.Err, mcas.ErrKeyNotFound)
		equal(r, "count", r.info().Count, 0)
	})
}

func TestBatchItemsApplyInOrderAndFailAlone(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		items := []mcas.Item{
			{Key: "a", Value: noise(mib, 1)},
			{Key: "a", Value: noise(2*mib, 2)},
			{Key: strings.Repeat("k", mcas.MaxKeyLength+1)},
			{Key: "huge", Value: make([]byte, poolUnit)},
			{Key: "b", Value: []byte("first")},
			{Key: "b", Value: []byte("second")},
		}
		r.ok(r.pool.PutMany(ctx, items, mcas.DontStomp))
		for i, want := range []mcas.Status{0, mcas.ErrKeyExists, mcas.ErrTooLarge, mcas.ErrPoolFull, 0, mcas.ErrKeyExists} {
			if want == 0 {
				r.ok(items[i].Err)
			} else {
				r.fails(items[i].Err, want)
			}
		}
		r.holds("a", noise(mib, 1))
		r.holds("b", []byte("first"))

		r.putMany([]mcas.Item{{Key: "a", Value: noise(mib, 3)}, {Key: "a", Value: []byte("last")}})
		items = []mcas.Item{{Key: "a", Value: make([]byte, 3)}, {Key: "a", Value: make([]byte, 4)}}
		r.ok(r.pool.GetDirectMany(ctx, items))
		r.fails(items[0].Err, mcas.ErrInsufficientBuffer)
		equal(r, "needed length", items[0].Length, 4)
		r.same(items[1].Value, []byte("last"))
	})
}

func TestBatchLargerThanEveryBuffer(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		items := numberedItems(effort(2000, 10_000))
		for i := range items {
			items[i].Value = noise(i%700, i)
		}
		r.putMany(items)
		items = numberedItems(len(items))
		r.ok(r.pool.GetMany(ctx, items))
		for i, item := range items {
			r.ok(item.Err)
			r.same(item.Value, noise(i%700, i))
		}
	})
}

func TestBatchLimits(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.ok(r.pool.PutMany(ctx, nil))
		items := make([]mcas.Item, mcas.MaxBatchItems+1)
		items[0].Value = []byte("stale")
		r.fails(r.pool.GetMany(ctx, items), mcas.ErrTooLarge, "1048576")
		r.fails(items[0].Err, mcas.ErrTooLarge)
		r.same(items[0].Value, nil)
	})
}

// A batch holds the pins of its earlier reads while its later ones wait, and a range write waits for pins.
func TestBatchReadsAndRangeWritesDoNotDeadlock(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		const size, gateSize = changedInPlace, 24 * mib // The gate is more than the sockets hold.
		r.put("k", filled(size, 1))
		r.put("gate", make([]byte, gateSize))
		// A reader that stalls makes a range write wait, which locks the gate and stops the batch half way.
		stalled := testserver.DialRaw(r, r.server.Address())
		stalled.Greet(poolName)
		stalled.Call(wire.Request{Op: wire.OpGet, Pool: 1, TimeoutMS: 600_000, Size: gateSize}, "gate", nil)
		gate := inBackground(func() error { return r.pool.PutDirectOffset(ctx, "gate", 0, []byte("x")) })
		r.stillWaiting(gate)

		items := []mcas.Item{{Key: "k", Value: make([]byte, size)}, {Key: "gate"}, {Key: "k", Value: make([]byte, size)}}
		batch := inBackground(func() error { return r.pool.GetDirectMany(r.within(8*time.Second), items) })
		r.stillWaiting(gate)
		write := inBackground(func() error { return r.pool.PutDirectOffset(ctx, "k", 0, filled(size, 2)) })
		r.stillWaiting(gate)
		r.ok(errors.Join(stalled.Close(), <-gate, <-batch, <-write, items[0].Err, items[2].Err))
		equal(r, "the values are whole", uniform(items[0].Value) && uniform(items[2].Value), true)
	})
}
