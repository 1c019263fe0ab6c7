package replication

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"time"
)

// The simulated network carries streams, as TCP does: a cut holds bytes back, and loses none.

const simPort = 2

var errReset = errors.New("connection reset")

type simListener struct {
	process  *process
	arrivals chan net.Conn
}

func (l *simListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.arrivals:
		return conn, nil
	case <-l.process.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *simListener) Close() error {
	l.process.end()
	return nil
}

func (l *simListener) Addr() net.Addr { return &net.TCPAddr{Port: simPort} }

func (p *process) connect(ctx context.Context, address string) (net.Conn, error) {
	w := p.world
	host, _, _ := strings.Cut(address, ":")
	to := w.machine(host)
	w.sleep(p.name+address, time.Millisecond)
	if !w.await(ctx, func() bool { return p.isDead() || w.connected(p.machine, to) }) {
		return nil, ctx.Err()
	}
	w.lock.Lock()
	defer w.lock.Unlock()
	if p.isDead() || to.process == nil {
		return nil, errors.New("connection refused")
	}
	near, far := newSimConn(p), newSimConn(to.process)
	near.other, far.other = far, near
	to.process.listener.arrivals <- far
	return near, nil
}

type simConn struct {
	net.Conn // for the calls that are not used
	process  *process
	other    *simConn
	news     chan struct{}

	// These are under the world's lock.
	inbox    []segment
	closed   bool
	deadline time.Time
}

// segment is one write. Without bytes it ends the stream.
type segment struct {
	bytes     []byte
	arrivesAt time.Time
}

func newSimConn(p *process) *simConn {
	c := &simConn{process: p, news: make(chan struct{}, 1)}
	p.conns = append(p.conns, c)
	return c
}

func (c *simConn) RemoteAddr() net.Addr { return &net.TCPAddr{} }

func (c *simConn) SetDeadline(deadline time.Time) error {
	c.process.world.lock.Lock()
	defer c.process.world.lock.Unlock()
	c.deadline = deadline
	return nil
}

func (c *simConn) Write(b []byte) (int, error) {
	c.process.world.lock.Lock()
	defer c.process.world.lock.Unlock()
	if c.closed {
		return 0, net.ErrClosed
	}
	if len(b) > 0 {
		c.send(append([]byte{}, b...))
	}
	return len(b), nil
}

func (c *simConn) send(b []byte) {
	w := c.process.world
	c.other.inbox = append(c.other.inbox, segment{b, time.Now().Add(w.latency(c.process.name+c.other.process.name, time.Millisecond))})
	signal(c.other.news)
}

func (c *simConn) Close() error {
	c.process.world.lock.Lock()
	defer c.process.world.lock.Unlock()
	c.close()
	return nil
}

func (c *simConn) close() {
	if !c.closed {
		c.closed = true
		c.send(nil)
		signal(c.news)
	}
}

func (c *simConn) Read(b []byte) (int, error) {
	w := c.process.world
	for {
		w.lock.Lock()
		n, wakeAt, err := c.read(b)
		changed := w.changed
		w.lock.Unlock()
		if n > 0 || err != nil {
			return n, err
		}
		var timeout <-chan time.Time
		if !wakeAt.IsZero() {
			timeout = time.After(time.Until(wakeAt))
		}
		select {
		case <-c.news:
		case <-timeout:
		case <-changed:
			w.sleep(c.process.name+c.other.process.name+"again", time.Millisecond)
		}
	}
}

// read returns bytes or an error, or else when to look again.
func (c *simConn) read(b []byte) (n int, wakeAt time.Time, _ error) {
	now := time.Now()
	switch {
	case c.closed:
		return 0, wakeAt, errReset
	case !c.deadline.IsZero() && !now.Before(c.deadline):
		return 0, wakeAt, os.ErrDeadlineExceeded
	case len(c.inbox) == 0 || !c.process.world.connected(c.process.machine, c.other.process.machine):
		return 0, c.deadline, nil
	}
	next := &c.inbox[0]
	switch {
	case now.Before(next.arrivesAt):
		return 0, next.arrivesAt, nil
	case next.bytes == nil:
		return 0, wakeAt, io.EOF
	}
	n = copy(b, next.bytes)
	next.bytes = next.bytes[n:]
	if len(next.bytes) == 0 {
		c.inbox = c.inbox[1:]
	}
	return n, wakeAt, nil
}
