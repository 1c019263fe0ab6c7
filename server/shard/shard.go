// Package shard serves pools to clients from one thread.
//
// The thread polls its connections in turn, and waits for none of them. A request that has to wait stays at the head
// of its connection and is tried again. Long copies go in slices, and blocking calls go to other threads.
package shard

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/transport/tcp"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/access"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// Options says what a shard serves, and where.
type Options struct {
	Address netip.AddrPort
	// Core is the CPU to run on. Below zero it is any.
	Core int
	RDMA RDMA
	// Storage opens the shard's folders, which ring waker when I/O ends.
	Storage func(waker pmem.Waker) (*catalog.Catalog, error)
	// Plugins is nil for a shard without any. Signals names the plain calls that they hear of.
	Plugins  *supervisor.Supervisor
	Signals  []string
	Security Security
	Limits   Limits
	Scrub    Scrub
	Log      *slog.Logger
}

// Shard is a server thread with its own port and storage.
type Shard struct {
	address   netip.AddrPort
	core      int
	log       *slog.Logger
	catalog   *catalog.Catalog
	localName uint64
	stopping  atomic.Bool
	limits    Limits
	scrub     Scrub

	secured    bool
	tls        *tls.Config
	policy     *access.Policy
	handshakes map[int]struct{} // the descriptors that are in one
	refusals   rareWarnings

	epoll, waker               int
	tcpListener, localListener int
	remote                     *remoteListener // nil unless RDMA is offered
	warnings                   rareWarnings
	events                     [128]unix.EpollEvent
	acceptAgain                bool // a listener may have more, or descriptors ran out

	conns    map[int]*conn // by descriptor
	active   []*conn       // polled in every pass
	timed    map[*conn]struct{}
	sessions map[uint64]*session
	tickets  map[string]*session
	pools    map[string]*pool // by catalog.PartStem
	working  []*pool          // advanced in every pass

	supervisor     *supervisor.Supervisor
	signals        link.Flags
	hosts          map[int]*plugins // by the descriptor of their rings
	busyPlugins    []*plugins       // served in every pass
	claimed        [budgets]int
	shortOf        [budgets]bool // since the last sweep
	spareCalls     []*invocation
	clusterEvents  chan link.Event
	pluginWarnings rareWarnings
	mendWarnings   rareWarnings

	caches []*pool // whose keys may expire

	members   func() wire.Cluster // nil outside a cluster
	directory Directory           // nil without etcd
	tasks     tasks
	handedOff bool // it has woken a goroutine in this pass

	completions chan func()
	inProgress  int // background calls

	now, lastPoll, lastSweep time.Duration
	epoch                    int64 // added to now, gives nanoseconds since 1970
	activeSockets            int
	pacer                    transport.Pacer
	wokeAt                   time.Duration // a client on this host
	hostNearUntil            time.Duration // until then, a host is taken to be on this core
	hostAwayUntil            time.Duration // or on another
	crowdedUntil             time.Duration
	// What the thread is working on, in case a mapping faults.
	serving  *conn
	touching *pool

	// writeTime is the time of day for the writes of one connection's turn, or 0 until the first of them reads it.
	// Their requests have all arrived by then, so it is never before a call, and a batch reads the clock once.
	writeTime int64

	damageWarnings rareWarnings

	value      store.Value
	stats      statistics
	nextSample time.Duration
	snapshots  chan chan<- *Snapshot
}

// New opens the storage, recovers every pool and listens. A damaged pool does not stop the others.
func New(options Options) (*Shard, error) {
	s := &Shard{
		core: options.Core, scrub: options.Scrub, log: options.Log, localName: pmem.Random(),
		epoll: -1, waker: -1, tcpListener: -1, localListener: -1,
		conns: map[int]*conn{}, timed: map[*conn]struct{}{}, sessions: map[uint64]*session{},
		tickets: map[string]*session{}, pools: map[string]*pool{}, completions: make(chan func(), 1024),
		limits: options.Limits.orDefaults(), handshakes: map[int]struct{}{}, snapshots: make(chan chan<- *Snapshot, 16), stats: newStatistics(),
		supervisor: options.Plugins, hosts: map[int]*plugins{}, clusterEvents: make(chan link.Event, 64),
	}
	s.tasks.ended = make(chan struct{})
	s.adoptSecurity(options.Security)
	if s.supervisor != nil {
		s.signals = signalsNamed(options.Signals)
	}
	if err := s.start(options); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Shard) start(options Options) (err error) {
	if s.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err == nil {
		s.waker, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	}
	if err != nil {
		return fmt.Errorf("cannot make the shard's descriptors: %w", err)
	}
	if s.catalog, err = options.Storage(pmem.Waker(s.waker)); err != nil {
		return err
	}
	if err := s.openPools(); err != nil {
		return err
	}
	if s.tcpListener, s.address, err = tcp.Listen(options.Address); err != nil {
		if errors.Is(err, unix.EADDRINUSE) {
			err = fmt.Errorf("%w; stop what uses the port, or choose another", err)
		}
		return fmt.Errorf("cannot listen on %s: %w", options.Address, err)
	}
	if s.localListener, err = shm.Listen(s.localName); err != nil {
		return fmt.Errorf("cannot listen for shared-memory clients: %w", err)
	}
	if err := s.listenRemote(options.RDMA, s.address.Addr()); err != nil {
		return err
	}
	return errors.Join(s.watch(s.waker, unix.EPOLLIN), s.watch(s.tcpListener, unix.EPOLLIN), s.watch(s.localListener, unix.EPOLLIN))
}

// Address returns where the shard listens.
func (s *Shard) Address() netip.AddrPort { return s.address }

// Run serves until Stop.
func (s *Shard) Run() error {
	defer s.tasks.end()
	if s.core >= 0 {
		runtime.LockOSThread() // Never unlocked, so that no other goroutine inherits the pinned thread.
		var cores unix.CPUSet
		cores.Set(s.core)
		if err := unix.SchedSetaffinity(0, &cores); err != nil {
			return fmt.Errorf("cannot run on core %d: %w", s.core, err)
		}
	}
	s.startPatrol()
	for !s.stopping.Load() {
		s.guarded(s.loop)
	}
	s.guarded(s.answerLastWrites)
	return nil
}

// Stop makes Run return. It may be called from any goroutine, until Close.
func (s *Shard) Stop() {
	s.stopping.Store(true)
	pmem.Waker(s.waker).Ring()
}

// Close drops the clients, makes every pool's file whole, and releases the storage. Run must not be running.
func (s *Shard) Close() error {
	s.tasks.end()
	for _, listener := range []int{s.tcpListener, s.localListener} {
		if listener >= 0 {
			descriptor.Close(listener)
		}
	}
	if s.remote != nil {
		s.remote.close()
	}
	for _, c := range s.conns {
		c.close()
	}
	s.stopping.Store(true)
	for fd := range s.handshakes {
		_ = unix.Shutdown(fd, unix.SHUT_RDWR) // Its client may have gone.
	}
	s.guarded(s.stopPlugins)
	for ; s.inProgress > 0; s.inProgress-- {
		(<-s.completions)()
	}
	err := s.closePools()
	if s.catalog != nil {
		s.catalog.Close()
	}
	_ = unix.Close(s.epoll)
	_ = unix.Close(s.waker)
	return err
}

// guarded runs work. If a pool's mapping faults, that pool is out of service and the others go on.
func (s *Shard) guarded(work func()) {
	err := pmem.Guard(func() error {
		work()
		return nil
	})
	if err != nil {
		s.afterFault(err)
	}
}

func (s *Shard) afterFault(err error) {
	if p := s.touching; p != nil {
		s.retire(p, err)
		err = p.broken
	}
	if c := s.serving; c != nil && !c.closed {
		c.out = c.out[:c.wholeReplies] // The fault may have come in the middle of one.
		c.dismiss(err)
	}
}

// outcome is the result of work that a request waits for.
type outcome struct {
	done  bool
	err   error
	reply wire.Message // that the work has filled in, if any
}

// inBackground runs work on another thread, and then finish on this one.
func (s *Shard) inBackground(work func() error, finish func(error)) {
	s.inProgress++
	go func() {
		err := pmem.Guard(work)
		rung := make(chan struct{})
		s.completions <- func() {
			<-rung // Close must not take the descriptor away before that.
			finish(err)
		}
		pmem.Waker(s.waker).Ring()
		close(rung)
	}()
}

// inBackground makes the request wait for such work, and be tried again with its outcome.
func (c *conn) inBackground(work func() error, finish func(error)) error {
	result := new(outcome)
	c.outcome = result
	c.shard.inBackground(work, func(err error) {
		finish(err)
		result.done, result.err = true, err
	})
	return store.ErrAgain
}
