//go:build cgo

package gputest

import (
	"bytes"
	"runtime"
	"testing"

	"github.com/mcas-go/mcas/internal/gpu"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// One size travels inside a message, and the other does not.
var shortAndLong = []int{100, 300_001}

func TestSmallAndUnalignedTensors(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		for _, size := range []int{1, 7, 4095, 4097, 65537} {
			whole, block := r.allocate(size), r.allocate(size+8192)
			r.roundTrip(whole, 0, size)
			r.register(whole)
			r.roundTrip(whole, 0, size)
			for _, from := range []int{1, 3583, 4096} {
				registration := r.register(block[from : from+size])
				r.roundTrip(block, from, from+size)
				ok(t, registration.Close())
			}
		}
	})
}

func TestATensorInsideALargerBlock(t *testing.T) {
	eachWay(t, func(_ *testing.T, r *rig) {
		block := r.allocate(4 * mib)
		const from = mib + 4608
		r.roundTrip(block, from, from+2*mib+77)
		r.register(block[512:])
		r.roundTrip(block, from, from+2*mib+77)
		r.roundTrip(block, len(block)-9, len(block))
	})
}

func TestATensorAcrossThePiecesOfAnExpandableSegment(t *testing.T) {
	eachWay(t, func(_ *testing.T, r *rig) {
		segment := r.segment(gpu.Describe().Devices[0].GPUDirect, true, true, false)
		seam := segment[pieceBytes-mib : pieceBytes+mib]
		r.roundTrip(seam, 513, len(seam)-3)
		r.register(seam[513:])
		r.roundTrip(seam, 513, len(seam)-3)
	})
}

func TestARangePastDeviceMemoryIsRefused(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		segment := r.segment(false, true, false, true)
		ok(t, r.pool.Put(t.Context(), "k", []byte("value")))
		for _, memory := range [][]byte{segment, segment[pieceBytes-8 : pieceBytes+1], bytesAt(address(r.allocate(1000)), 4*mib)} {
			_, err := r.pool.GetDirect(t.Context(), "k", memory)
			wantError(t, err, mcas.ErrInvalid, "run past")
			wantError(t, r.pool.PutDirect(t.Context(), "k", memory), mcas.ErrInvalid, "run past")
			_, err = r.client.RegisterDirectMemory(memory)
			wantError(t, err, mcas.ErrInvalid, "run past")
		}
	})
}

func TestAGetIsVisibleOnTheGPUAtReturn(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		for _, device := range []string{"", "ordered", "no-flush", "no-pinning"} {
			r.addSwitch(device)
			for _, size := range shortAndLong {
				memory := r.allocate(size)
				r.register(memory)
				r.roundTrip(memory, 0, size)
				if r.isDirect() && !r.syncsMemops(memory) {
					t.Error("SYNC_MEMOPS is not set")
				}
			}
		}
	})
}

func TestAPutWaitsForTheProducer(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		for _, size := range shortAndLong {
			memory := r.allocate(size)
			r.register(memory)
			r.write(memory, make([]byte, size))
			r.fillLater(memory, 7)
			ok(t, r.pool.PutDirect(t.Context(), "k", memory))
			same(t, "the value", r.stored("k"), bytes.Repeat([]byte{7}, size))
		}
	})
}

// An allocator hands out memory that an earlier kernel has yet to write.
func TestAGetIsNotOverwrittenByEarlierWork(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		for _, size := range shortAndLong {
			memory, value := r.allocate(size), noise(3, size)
			ok(t, r.pool.Put(t.Context(), "k", value))
			r.fillLater(memory, 7)
			must(r.pool.GetDirect(t.Context(), "k", memory))
			r.synchronize()
			same(t, "the memory", r.read(memory), value)
		}
	})
}

func TestTheCallersContextDoesNotMatterAndStays(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		devices := gpu.Describe().Devices
		none, first, last := cuda{t: t}, r.cuda, primaryContext(t, len(devices)-1)
		defer none.makeCurrent()
		own, size := newContext(t, 0), shortAndLong[1]
		for _, test := range []struct {
			owner, current cuda
			memory         []byte
		}{
			{first, none, first.allocate(size)},
			{first, last, first.allocate(size)},
			{last, first, last.allocate(size)},
			{own, first, own.allocate(size)},
			{last, own, last.segment(devices[last.device].GPUDirect, true)[:size]},
		} {
			r.cuda = test.owner
			test.current.makeCurrent()
			r.register(test.memory)
			r.roundTrip(test.memory, 0, size)
			if !test.current.isCurrent() {
				t.Fatal("the thread's context has changed")
			}
		}
	})
}

func TestManagedMemoryIsCopied(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		memory := r.allocateManaged(shortAndLong[1])
		r.roundTrip(memory, 1, len(memory))
		r.route = "copy"
		r.register(memory)
		r.roundTrip(memory, 1, len(memory))
		_, err := r.client.RegisterDirectMemory(memory, mcas.RequireDirect())
		wantError(t, err, mcas.ErrNotSupported)
	})
}
