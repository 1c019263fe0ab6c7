package mcas

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
)

// maxLanes bounds the calls that one client has in progress. Further calls wait their turn.
const maxLanes = 64

// lane is a connection that one call at a time has to itself. The call does its own I/O, with no
// hand-off to another goroutine, and nothing else ever holds its buffers.
type lane struct {
	conn      transport.Conn
	polled    transport.Polled // nil for a socket
	local     transport.Local  // nil unless it is shared memory
	remote    transport.Remote // nil unless it is RDMA
	session   *session
	number    uint64 // in its session
	in        wire.Inbox
	out       []byte
	greeted   bool // the server's preamble has arrived
	pacer     transport.Pacer
	lastID    uint32
	lastWrite time.Duration
	spent     bool // the stream is out of step, so the lane must be closed
}

func newLane(conn transport.Conn, s *session) *lane {
	polled, _ := conn.(transport.Polled)
	remote, _ := conn.(transport.Remote)
	local, _ := conn.(transport.Local)
	return &lane{conn: conn, local: local, polled: polled, remote: remote, session: s, out: wire.AppendPreamble(nil)}
}

// lanes holds a client's idle lanes and counts its busy ones.
type lanes struct {
	lock    sync.Mutex
	idle    []*lane
	busy    int
	waiting []chan struct{} // each is answered by receiving from it, oldest first
	closed  bool
	procs   int
	crowded atomic.Bool // more calls are in progress than the runtime runs at once
}

func (ls *lanes) init() { ls.procs = runtime.GOMAXPROCS(0) }

// takeLane returns a lane for the caller alone, who must give it back.
func (c *Client) takeLane(call *call) (*lane, *Error) {
	l, err := c.lanes.take(call)
	if err != nil {
		return nil, err
	}
	if l != nil && !l.session.over.Load() {
		return l, nil
	}
	if l != nil {
		l.conn.Close()
	}
	if l, err = c.connectLane(call); err != nil {
		c.lanes.giveBack(nil)
	}
	return l, err
}

// take reserves a place. It returns an idle lane, or nil if the caller is to connect one.
func (ls *lanes) take(call *call) (*lane, *Error) {
	ls.lock.Lock()
	if ls.busy < maxLanes {
		if ls.busy++; ls.busy == ls.procs+1 {
			ls.crowded.Store(true)
		}
	} else if err := ls.waitForPlace(call); err != nil {
		return nil, err
	}
	var l *lane
	if last := len(ls.idle) - 1; last >= 0 {
		l, ls.idle = ls.idle[last], ls.idle[:last]
	}
	ls.lock.Unlock()
	return l, nil
}

// waitForPlace is called with the lock held. It returns with it held, unless it fails.
func (ls *lanes) waitForPlace(call *call) *Error {
	turn := make(chan struct{}, 1)
	turn <- struct{}{}
	ls.waiting = append(ls.waiting, turn)
	ls.lock.Unlock()
	err := call.await(turn)
	ls.lock.Lock()
	for i, waiter := range ls.waiting {
		if waiter == turn {
			ls.waiting = append(ls.waiting[:i], ls.waiting[i+1:]...)
			ls.lock.Unlock()
			return err
		}
	}
	return nil // The place came, if only just; the call will notice for itself that it has ended.
}

// giveBack frees the caller's place, and keeps l for the next call if it is fit for that.
func (ls *lanes) giveBack(l *lane) {
	ls.lock.Lock()
	if l != nil && !l.spent && !ls.closed {
		ls.idle, l = append(ls.idle, l), nil
	}
	if len(ls.waiting) > 0 {
		<-ls.waiting[0]
		ls.waiting = ls.waiting[1:]
	} else if ls.busy--; ls.busy == ls.procs {
		ls.crowded.Store(false)
	}
	ls.lock.Unlock()
	if l != nil {
		l.conn.Close()
	}
}

// dropIdle closes the idle lanes. When one lane has lost its server, so have the others.
func (ls *lanes) dropIdle() {
	ls.lock.Lock()
	idle := ls.idle
	ls.idle = nil
	ls.lock.Unlock()
	for _, l := range idle {
		l.conn.Close()
	}
}

func (ls *lanes) close() {
	ls.lock.Lock()
	ls.closed = true
	ls.lock.Unlock()
	ls.dropIdle()
}
