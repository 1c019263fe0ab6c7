package supervisor

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
)

// Host is one run of a host process. Run has a goroutine to itself, and all other calls come from the shard's.
// It implements store.Fence.
type Host struct {
	// Rings leads to the process. Closing it asks the process to end.
	Rings *shm.Conn

	supervisor *Supervisor
	setup      link.Setup
	log        *slog.Logger
	inherited  []*os.File // after the control socket

	holes    []pmem.Run
	unmapped atomic.Int64 // how many of them the process is known not to have
	launched atomic.Bool
	running  atomic.Int64 // the process's id, until it is about to be reaped
	avoidAt  time.Duration
	away     bool

	orders  chan pmem.Run
	stop    chan struct{}
	verdict chan error
}

func (s *Supervisor) newHost(purpose link.Purpose, pool ado.PoolInfo) *Host {
	h := &Host{
		supervisor: s, setup: s.setup, log: s.log.With("pool", pool.Name),
		orders: make(chan pmem.Run, 1), stop: make(chan struct{}, 1), verdict: make(chan error, 1),
	}
	h.setup.Purpose, h.setup.Pool, h.setup.PoolName = purpose, pool, []byte(pool.Name)
	return h
}

// Prepare returns a host that will map source, which it takes over, without the table.
func (s *Supervisor) Prepare(pool ado.PoolInfo, source pmem.Source, table []pmem.Run) (*Host, error) {
	poolFile := os.NewFile(uintptr(source.FD), "pool")
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, errors.Join(err, poolFile.Close())
	}
	h := s.newHost(link.Serve, pool)
	if h.Rings, err = shm.Adopt(ours); err != nil {
		return nil, errors.Join(err, poolFile.Close(), theirs.Close())
	}
	h.inherited, h.setup.Runs, h.setup.Device = []*os.File{theirs, poolFile}, source.Runs, source.Device
	unit := uint64(os.Getpagesize())
	if source.Device {
		unit = pmem.DeviceAlignment
	}
	for _, run := range table {
		start, end := run.Offset/unit*unit, (run.Offset+run.Size+unit-1)/unit*unit
		h.holes = append(h.holes, pmem.Run{Offset: start, Size: end - start})
	}
	h.setup.Holes = slices.Clone(h.holes)
	h.unmapped.Store(int64(len(h.holes)))
	return h, nil
}

// socketPair returns an end that does not block, and one that does.
func socketPair() (int, *os.File, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, nil, err
	}
	_ = unix.SetNonblock(ends[0], true) // It fails only for a bad descriptor.
	return ends[0], os.NewFile(uintptr(ends[1]), "socket"), nil
}

// Launched reports whether the plugins are ready for calls.
func (h *Host) Launched() bool { return h.launched.Load() }

// Mapped returns how much of the pool the process has mapped.
func (h *Host) Mapped() (size uint64) {
	for _, run := range h.setup.Runs {
		size += run.Size
	}
	return size
}

// Holes returns the parts of that which it has not. They are settled only while Hiding is false.
func (h *Host) Holes() []pmem.Run { return h.holes }

// Hiding reports whether the process has yet to unmap something.
func (h *Host) Hiding() bool { return h.unmapped.Load() < int64(len(h.holes)) }

// Granule implements store.Fence.
func (h *Host) Granule() uint64 {
	if h.setup.Device {
		return pmem.DeviceAlignment
	}
	return heap.ChunkSize
}

// Hide implements store.Fence.
func (h *Host) Hide(run pmem.Run) bool {
	run = link.Intersect(run, pmem.Run{Size: h.Mapped()})
	switch {
	case h.Hiding():
		return false
	case run.Size == 0 || slices.ContainsFunc(h.holes, func(hole pmem.Run) bool { return link.Intersect(hole, run) == run }):
		return true
	}
	h.holes = append(h.holes, run)
	h.orders <- run
	return false
}

// KeepAway moves the process off the caller's core, where the two would take turns, and reports whether it was
// on another at the last look. Its sandbox keeps it from moving by itself.
func (h *Host) KeepAway(now time.Duration) bool {
	if now >= h.avoidAt {
		h.avoidAt = now + 500*time.Microsecond
		pid, core, hostCore := int(h.running.Load()), transport.Core(), h.Rings.PeerSituation().Core
		if h.away = core >= 0 && hostCore >= 0 && hostCore != core; pid != 0 && core >= 0 && hostCore == core {
			transport.MoveOff(pid, core)
		}
	}
	return h.away
}

// Stop gives a process whose Rings are closed a moment to end, and then kills it.
func (h *Host) Stop() { offer(h.stop, struct{}{}) }

// Kill ends the process, and makes reason the result of Run.
func (h *Host) Kill(reason error) { offer(h.verdict, reason) }

func offer[T any](to chan<- T, value T) {
	select {
	case to <- value:
	default:
	}
}
