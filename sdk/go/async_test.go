package mcas_test

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func (r *rig) wait(o *mcas.Operation) mcas.Result {
	r.Helper()
	result, err := o.Wait()
	r.ok(err)
	return result
}

func TestEveryAsyncCallInOneChain(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		const size = 300 * kib
		value, patch, info := noise(size, 1), noise(40*kib, 2), mcas.TensorInfo{DType: "uint8", Shape: []int64{size}}
		patched := append(append(append([]byte{}, value[:5]...), patch...), value[5+len(patch):]...)
		whole, front, back, part, elements := make([]byte, size), make([]byte, 7), make([]byte, size), make([]byte, len(patch)), make([]byte, size)
		got, direct, exist := []mcas.Item{{Key: "k"}}, []mcas.Item{{Key: "k", Value: make([]byte, 9)}}, []mcas.Item{{Key: "k"}, {Key: "renamed"}}

		// Nothing waits until the end, so each call sees the one before only because they share a key.
		p := r.pool
		operations := []*mcas.Operation{
			p.AsyncPut(ctx, "k", []byte("small")), p.AsyncGet(ctx, "k"),
			p.AsyncPutDirect(ctx, "k", value), p.AsyncGetDirect(ctx, "k", whole),
			p.AsyncPutGather(ctx, "k", [][]byte{value[:9], value[9:]}), p.AsyncPutDirectOffset(ctx, "k", 5, patch),
			p.AsyncGetScatter(ctx, "k", [][]byte{front, back}), p.AsyncGetDirectOffset(ctx, "k", 5, part),
			p.AsyncPutTensor(ctx, "k", info, value), p.AsyncRename(ctx, "k", "renamed"),
			p.AsyncGetTensor(ctx, "renamed", info, elements), p.AsyncErase(ctx, "renamed"),
			p.AsyncPutMany(ctx, []mcas.Item{{Key: "k", Value: []byte("batch")}}), p.AsyncGetMany(ctx, got),
			p.AsyncGetDirectMany(ctx, direct), p.AsyncExistsMany(ctx, exist), p.AsyncEraseMany(ctx, []mcas.Item{{Key: "k"}}),
		}
		r.lacks("k")
		for _, o := range operations {
			r.wait(o)
		}
		r.same(r.wait(operations[1]).Value, []byte("small"))
		equal(r, "length", r.wait(operations[3]).Length, size)
		r.same(whole, value)
		r.same(append(front, back[:size-7]...), patched)
		r.same(part, patch)
		r.same(elements, value)
		r.same(got[0].Value, []byte("batch"))
		r.same(direct[0].Value[:direct[0].Length], []byte("batch"))
		r.ok(exist[0].Err)
		r.fails(exist[1].Err, mcas.ErrKeyNotFound)
	})
}

func TestOperationsOnAKeyKeepTheirOrder(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		other := r.open(r.client)
		var reads []*mcas.Operation
		for i := range effort(40, 400) {
			key := fmt.Sprint("k", i%4)
			r.pool.AsyncPut(ctx, key, filled(1+i%3*30*kib, byte(i)))
			reads = append(reads, other.AsyncGet(ctx, key))
		}
		r.put("k0", []byte("last"))
		for i, read := range reads {
			r.same(r.wait(read).Value, filled(1+i%3*30*kib, byte(i)))
		}
		r.holds("k0", []byte("last"))
	})
}

func TestCanceledOperationLetsNoneOvertake(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", []byte("old"))
		r.server.Pause()
		buffer := filled(8, 0xee)
		first := r.pool.AsyncPut(ctx, "k", []byte("new"))
		canceled, late := r.pool.AsyncGetDirect(ctx, "k", buffer), r.pool.AsyncErase(r.within(20*time.Millisecond), "k")
		last := r.pool.AsyncGet(ctx, "k")
		canceled.Cancel()
		r.fails(errOf(canceled.Wait()), mcas.ErrCanceled)
		equal(r, "an unsent erase is in doubt", r.fails(errOf(late.Wait()), mcas.ErrTimeout).MayHaveBeenApplied, false)
		r.fails(errOf(r.pool.Get(r.within(20*time.Millisecond), "k")), mcas.ErrTimeout)
		equal(r, "done while the server is stopped", first.CheckAsyncCompletion() || last.CheckAsyncCompletion(), false)
		r.server.Resume()
		r.same(r.wait(last).Value, []byte("new"))
		r.same(buffer, filled(8, 0xee))
	})
}

func TestOperationLimitAndClose(t *testing.T) {
	r := newRig(t, testserver.Transports()[0], testserver.Defaults())
	r.server.Pause()
	defer r.server.Resume()
	operations := make([]*mcas.Operation, effort(100, mcas.MaxOperations))
	for i := range operations {
		operations[i] = r.pool.AsyncGet(ctx, "k")
	}
	if len(operations) == mcas.MaxOperations {
		r.fails(errOf(r.pool.AsyncGet(ctx, "other").Wait()), mcas.ErrMaxReached, "65536")
	}
	r.ok(r.client.Close())
	for _, o := range operations {
		r.fails(errOf(o.Wait()), mcas.ErrCanceled)
	}
}

func TestCompletionQueue(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		queue, err := mcas.NewCompletionQueue()
		r.ok(err)
		readable := func(wait time.Duration) bool {
			for {
				if n, err := unix.Poll([]unix.PollFd{{Fd: int32(queue.Descriptor()), Events: unix.POLLIN}}, int(wait.Milliseconds())); err == nil {
					return n == 1
				}
			}
		}
		early := r.pool.AsyncGet(ctx, "missing")
		<-early.Done()
		equal(r, "readable when new", readable(0), false)
		awaited := map[*mcas.Operation]bool{early: true}
		queue.Watch(early)
		for i := range 50 {
			o := r.pool.AsyncPut(ctx, fmt.Sprint(i), []byte("v"))
			awaited[o] = true
			queue.Watch(o)
		}
		for len(awaited) > 0 {
			equal(r, "readable", readable(testserver.Scale(20*time.Second)), true)
			o := queue.Next()
			equal(r, "awaited and done", awaited[o] && o.CheckAsyncCompletion(), true)
			delete(awaited, o)
		}
		equal(r, "readable when empty", readable(0), false)
		equal(r, "next when empty", queue.Next(), nil)
		equal(r, "keys", r.info().Count, 50)
		r.ok(queue.Close())
		r.fails(queue.Close(), mcas.ErrInvalid)
	})
}

func TestAbandonedWriteNeverFollowsALaterOne(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		// Two lanes, so that the second write needs no new connection, which would show the hang-up.
		r.server.Pause()
		a, b := r.pool.AsyncPut(ctx, "a", nil), r.pool.AsyncPut(ctx, "b", nil)
		time.Sleep(testserver.Scale(20 * time.Millisecond))
		r.server.Resume()
		r.wait(a)
		r.wait(b)
		for round := range effort(3, 10) {
			r.server.Pause()
			r.fails(r.pool.Put(r.within(5*time.Millisecond), "k", []byte("abandoned")), mcas.ErrTimeout)
			later := r.pool.AsyncPut(ctx, "k", []byte{byte(round)})
			r.server.Resume()
			r.wait(later)
			r.holds("k", []byte{byte(round)})
		}
	})
}
