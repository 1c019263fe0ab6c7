package shard

import (
	"crypto/rand"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/access"
	"github.com/mcas-go/mcas/server/pmem"
)

// features is what the shard announces in its welcome.
const features = wire.FeatureVerify | wire.FeatureMinReplicas | wire.FeatureScrub | wire.FeatureReserve | wire.FeatureRecover

// session is a client. It has one or more connections, and ends with the last.
type session struct {
	welcome     wire.Welcome
	identity    *access.Identity
	user        uint32 // as the client says
	connections map[uint64]*conn
	anchor      *conn // the first
	handles     map[uint32]*handle
	views       int
	// A client releases a view that it gave up waiting for, and that can overtake the request for it.
	withdrawn [64]uint64
}

// handle is a pool as a client has it open.
type handle struct {
	id       uint32
	pool     *pool
	rights   access.Rights
	readOnly bool
	verify   bool // every read checks its value, however often that has been done
	closed   bool
	views    map[uint64]pin
	// reservation is what the client has reserved for the pool to grow into, or nil.
	reservation *reservation
}

func (c *conn) hello(body []byte) error {
	var hello wire.Hello
	if err := wire.Unmarshal(body, &hello); err != nil {
		c.dismiss(err)
		return nil
	}
	s := c.shard
	joined := s.sessions[hello.Session]
	if c.local != nil { // Whoever listens on a client's own host may learn its ticket, so that works nowhere else.
		joined = s.tickets[hello.Ticket]
	}
	identity, err := c.authenticate(&hello, joined)
	if err != nil {
		c.refuse(err)
		return nil
	}
	if joined != nil && len(joined.connections) >= s.limits.ConnectionsPerClient {
		c.dismiss(status.Errorf(status.MaxReached, "this client has its limit of %d connections (limits.connections_per_client)", len(joined.connections)))
		return nil
	}
	if c.session = joined; joined == nil {
		welcome := wire.Welcome{Session: pmem.Random() | 1, LocalSocket: s.localName, Ticket: rand.Text(), Proof: rand.Text(), Features: features}
		if s.remote != nil {
			welcome.RDMAPort = s.remote.Port()
		}
		c.session = &session{welcome: welcome, identity: identity, user: hello.User, anchor: c, connections: map[uint64]*conn{}, handles: map[uint32]*handle{}}
		s.sessions[welcome.Session], s.tickets[welcome.Ticket] = c.session, c.session
	}
	c.session.welcome.Connection++
	c.number = c.session.welcome.Connection
	c.session.connections[c.number] = c
	return c.answer(&c.session.welcome)
}

func (c *conn) leave() {
	s, client := c.shard, c.session
	delete(client.connections, c.number)
	if c == client.anchor {
		// An idle queue pair never notices that its peer's machine is gone. The anchor's keep-alive does.
		for _, other := range client.connections {
			if other.remote != nil {
				other.close()
			}
		}
	}
	if len(client.connections) == 0 {
		client.closeHandles()
		delete(s.sessions, client.welcome.Session)
		delete(s.tickets, client.welcome.Ticket)
	}
}

func (c *conn) lookUp(id uint32) (*handle, error) {
	h := c.session.handles[id]
	if h == nil {
		return nil, status.Errorf(status.Invalid, "the pool is closed")
	}
	c.handle = h
	return h, h.pool.broken
}

func (h *handle) refuseWrite() error {
	return status.Errorf(status.ReadOnly, "pool %s is open read-only; open it again to write", status.Quote(h.pool.name))
}

// closeHandle takes an unknown handle calmly, because a client may have to repeat itself.
func (s *session) closeHandle(id uint32) {
	h := s.handles[id]
	if h == nil {
		return
	}
	for _, view := range h.views {
		view.end()
	}
	h.reservation.end()
	s.views -= len(h.views)
	h.closed, h.views = true, nil
	if h.pool.handles--; h.pool.handles == 0 && h.pool.plugins != nil {
		h.pool.plugins.wake() // to end the host
	}
	delete(s.handles, id)
}

func (s *session) closeHandles() {
	for id := range s.handles {
		s.closeHandle(id)
	}
}
