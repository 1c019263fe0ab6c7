// Package bulk copies megabytes of memory faster than one core's memmove.
package bulk

import (
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/mcas-go/mcas/internal/cacheline"
	"github.com/mcas-go/mcas/internal/transport"
)

const (
	// Less than this is likely to be in the cache still when it is used, and is over before another thread wakes.
	worthwhile = 4 << 20
	// The memory's bandwidth is used up by about this many cores.
	maxThreads = 4
	pieceSize  = 256 << 10
)

type piece struct{ to, from []byte }

// Job is a set of copies, whose destinations do not overlap. The zero value has none.
type Job struct {
	pieces  []piece
	size    int
	next    atomic.Int64
	helpers sync.WaitGroup
	fault   atomic.Pointer[uintptr]
}

// Add plans a copy of all of from.
func (j *Job) Add(to, from []byte) {
	for j.size += len(from); len(from) > 0; {
		n := min(len(from), pieceSize)
		j.pieces = append(j.pieces, piece{to[:n], from[:n]})
		to, from = to[n:], from[n:]
	}
}

// Share lets other threads take part, if there is enough to do.
func (j *Job) Share() {
	helpers := min(runtime.NumCPU(), runtime.GOMAXPROCS(0), maxThreads, j.size/worthwhile+1) - 1
	if helpers == 0 {
		return
	}
	core := transport.Core()
	for range helpers {
		j.helpers.Go(func() {
			// The kernel wakes a thread on its waker's core unless another is idle, and a shard that polls is not.
			new(transport.Pacer).Avoid(core, 0)
			for j.Step() {
			}
		})
	}
}

// Step copies a piece, and reports whether there was one.
func (j *Job) Step() bool {
	i := j.next.Add(1) - 1
	if i >= int64(len(j.pieces)) {
		return false
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if fault, isFault := cause.(interface{ Addr() uintptr }); isFault {
			j.fault.CompareAndSwap(nil, new(fault.Addr()))
			j.next.Store(int64(len(j.pieces)))
		} else if cause != nil {
			panic(cause)
		}
	}()
	if p := j.pieces[i]; j.size >= worthwhile {
		cacheline.Stream(p.to, p.from)
	} else {
		copy(p.to, p.from)
	}
	return true
}

// End starts no further piece, and returns once nothing touches the memory. It reports an address that was not mapped.
func (j *Job) End() (address uintptr, faulted bool) {
	j.next.Store(int64(len(j.pieces)))
	if j.helpers.Wait(); j.fault.Load() != nil {
		return *j.fault.Load(), true
	}
	return 0, false
}
