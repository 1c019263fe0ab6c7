package shard

import (
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/store"
)

// budget names a share of memory. The long requests and responses of invocations are the only messages that a
// shard holds whole, so many clients could otherwise cost many times what one can. Each kind has its own, since a
// request can be waiting for a response.
type budget int

const (
	forRequests budget = iota
	forResponses
	budgets
)

// stalledFor is how long a connection may hold part of a spent budget without moving anything.
const stalledFor = time.Second

// claimBytes returns nil once size bytes count against a budget. One message always fits, whatever its size.
func (c *conn) claimBytes(b budget, size int) error {
	s := c.shard
	if size > wire.InlineLimit && s.claimed[b] > 0 && s.claimed[b]+size > s.limits.ADOBufferedBytes {
		s.shortOf[b] = true
		return store.ErrAgain
	}
	c.movedAt = s.now
	c.countBytes(b, size, +1)
	return nil
}

func (c *conn) countBytes(b budget, size, sign int) {
	if size > wire.InlineLimit && !c.closed {
		c.claimed[b] += sign * size
		c.shard.claimed[b] += sign * size
	}
}

// dropHoarders makes room for those who wait for some, at the cost of clients that have stopped.
func (s *Shard) dropHoarders() {
	if s.shortOf == [budgets]bool{} {
		return
	}
	for _, c := range s.conns {
		sending := s.shortOf[forRequests] && c.claimed[forRequests] > 0 && c.job.awaits() != 0
		if reading := s.shortOf[forResponses] && c.claimed[forResponses] > 0; (sending || reading) && s.now-c.movedAt > stalledFor {
			c.dismiss(status.Errorf(status.MaxReached, "this client stopped in the middle of an invocation, while others needed its room (limits.ado_buffered_bytes)"))
		}
	}
	s.shortOf = [budgets]bool{}
}
