//go:build guest

package rdmatest

import (
	"bytes"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/transport/verbs"
)

// unpinned returns the way that bytes take to a pool that cannot be pinned.
func unpinned(size uint64) ways {
	if cards, _ := verbs.Cards(); slices.ContainsFunc(cards, func(card verbs.Card) bool { return card.OnDemand }) {
		return ways{onDemand: size}
	}
	return ways{staged: size}
}

func (r *rig) canPin() bool {
	return slices.Contains([]string{"devdax", "tmpfs", "dram"}, r.info().Medium)
}

func TestEachMediumTakesItsWay(t *testing.T) {
	onEachMedium(t, func(t *testing.T, options testserver.Options) {
		const size, part = mib + 3, 100 * kib
		r := newRig(t, options)
		want := unpinned(4*size + 2*part)
		if r.canPin() {
			want = ways{pinned: 4*size + 2*part}
		}
		memory := noise(2 * size)
		r.register(memory)
		equal(r, "ways on "+r.info().Medium, r.waysOf(func() {
			r.ok(roundTrip(r.pool, "k", memory[:size], memory[size:]))
			r.roundTrip("unregistered", size)
			r.roundTrip("in frames", 16*kib)
			r.ok(r.pool.PutDirectOffset(ctx, "k", 5, memory[:part]))
			r.ok(r.pool.GetDirectOffset(ctx, "k", 5, memory[size:][:part]))
		}), want)
		equal(r, "the range reads back", bytes.Equal(memory[:part], memory[size:][:part]), true)

		r = connectRig(t, r.server, "tcp://")
		equal(r, "ways over TCP", r.waysOf(func() { r.roundTrip("k", size) }), ways{streamed: 2 * size})
	})
}

func TestPoolGrowsAndIsDeletedUnderTheCard(t *testing.T) {
	onEachMedium(t, func(t *testing.T, options testserver.Options) {
		r := newRig(t, options)
		regions := func() int { return r.resourcesOf(r.server.PID()).regions }
		before, want := regions(), unpinned(2*mib)
		if r.canPin() {
			want = ways{pinned: 2 * mib}
		}
		r.roundTrip("old", mib)
		r.ok(errOf(r.client.CreatePool(ctx, "neighbour", 1))) // On a device, the growth cannot be adjacent.
		local := connectRig(t, r.server, "shm://")
		r.ok(local.pool.Put(ctx, "filler", make([]byte, poolUnit-4*mib)))
		r.ok(local.client.Close())
		r.ok(r.pool.Grow(ctx, 2*poolUnit))
		r.roundTrip("past the old end", 6*mib)
		equal(r, "ways after growth", r.waysOf(func() { r.roundTrip("new", mib) }), want)
		old, err := r.pool.Get(ctx, "old")
		r.ok(err)
		equal(r, "the old value is intact", bytes.Equal(old, noise(mib)), true)
		if want.staged == 0 {
			equal(r, "regions", regions(), before+2)
		}
		r.ok(r.pool.Close(ctx))
		r.ok(r.client.DeletePool(ctx, poolName))
		equal(r, "regions after deletion", regions(), before)
	})
}
