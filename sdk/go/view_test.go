package mcas_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestViewsOutlastChanges(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		empty := r.info().Used
		for _, size := range pathSizes {
			r.put("k", noise(size, 1))
			overwritten := r.view("k")
			r.put("k", noise(size, 2))
			erased := r.view("k")
			r.ok(r.pool.Erase(ctx, "k"))
			for i := range 4 { // These would take the space, if it were free.
				r.put("k", noise(size, 3+i))
			}
			r.same(overwritten.Bytes(), noise(size, 1))
			r.same(erased.Bytes(), noise(size, 2))
			r.ok(overwritten.Close(ctx))
			r.ok(erased.Close(ctx))
			r.fails(erased.Close(ctx), mcas.ErrInvalid)
		}
		r.ok(r.pool.Erase(ctx, "k"))
		r.eventually("all space is free", func() bool { return r.info().Used == empty })
	})
}

// mappingOf returns the line of /proc/self/maps that holds b.
func (r *rig) mappingOf(b []byte) string {
	maps, err := os.ReadFile("/proc/self/maps")
	r.ok(err)
	address := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
	for line := range strings.Lines(string(maps)) {
		var start, end uintptr
		r.ok(errOf(fmt.Sscanf(line, "%x-%x", &start, &end)))
		if start <= address && address < end {
			return line
		}
	}
	return ""
}

func TestViewIsThePoolsMemoryOnTheSameHost(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", noise(mib, 0))
		view := r.view("k")
		mapping := r.mappingOf(view.Bytes())
		equal(r, "lies in the pool's file: "+mapping, strings.Contains(mapping, r.poolFile()), r.mapsPools())
		if r.mapsPools() {
			equal(r, "making it writable", unix.Mprotect(view.Bytes(), unix.PROT_READ|unix.PROT_WRITE), error(unix.EACCES))
		}
		r.ok(view.Close(ctx))
	})
}

func TestRangeWriteLeavesAViewAlone(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", filled(mib, 1))
		view := r.view("k")
		if r.mapsPools() {
			r.fails(r.pool.PutDirectOffset(r.within(50*time.Millisecond), "k", 0, filled(mib, 2)), mcas.ErrTimeout)
		}
		write := inBackground(func() error { return r.pool.PutDirectOffset(ctx, "k", 0, filled(mib, 3)) })
		if r.mapsPools() {
			r.stillWaiting(write)
			r.holds("k", filled(mib, 1))
		}
		r.same(view.Bytes(), filled(mib, 1))
		r.ok(view.Close(ctx))
		r.ok(<-write)
		r.holds("k", filled(mib, 3))
	})
}

func TestViewKeepsItsPoolOpen(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", noise(mib, 0))
		view := r.view("k")
		r.ok(r.pool.Close(ctx))
		r.fails(r.client.DeletePool(ctx, poolName), mcas.ErrPoolInUse)
		r.same(view.Bytes(), noise(mib, 0))
		r.ok(view.Close(ctx))
		r.ok(r.client.DeletePool(ctx, poolName))
	})
}

func TestViewReportsThatItLostItsPin(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", noise(mib, 0))
		for _, lose := range []func(){r.server.Restart, func() { r.ok(r.client.Close()) }} {
			view := r.view("k")
			lose()
			r.same(view.Bytes(), noise(mib, 0))
			if err := view.Close(ctx); r.mapsPools() {
				r.fails(err, mcas.ErrDisconnected, "may have changed")
			} else {
				r.ok(err)
			}
		}
	})
}

// lateCancel is canceled when a call that is waiting looks at it, but first lets the server answer.
type lateCancel struct {
	context.Context
	looks     int
	meanwhile func()
}

func (c *lateCancel) Err() error {
	if c.looks++; c.looks == 1 { // The call is only starting.
		return nil
	}
	c.meanwhile()
	return context.Canceled
}

func TestAbandonedViewsHoldNothing(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", filled(changedInPlace, 1))
		r.server.Pause()
		late := &lateCancel{Context: ctx, meanwhile: sync.OnceFunc(func() {
			r.server.Resume()
			r.eventually("the server has answered", func() bool {
				return r.statistics()["op_get_count"] == 1 || r.transport == "rdma" // Its first answer, the length, is not counted.
			})
		})}
		r.fails(errOf(r.pool.View(late, "k")), mcas.ErrCanceled)
		r.ok(r.pool.PutDirectOffset(r.within(5*time.Second), "k", 0, []byte("unpinned")))
	})
}

func TestViewLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, "shm", defaultsInMemory) // Elsewhere a view is a copy, and the server holds nothing.
	r.put("k", noise(1000, 0))
	first := r.view("k")
	for range 65536 - 1 {
		r.view("k")
	}
	r.fails(errOf(r.pool.View(ctx, "k")), mcas.ErrMaxReached, "65536")
	r.ok(first.Close(ctx))
	r.same(r.view("k").Bytes(), noise(1000, 0))
}
