package shard

import (
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

func appendReply(out []byte, reply *wire.Reply, body []byte) []byte {
	start := len(out)
	reply.BodyLen = uint32(len(body))
	out = slices.Grow(out, wire.ReplySize+len(body))[:start+wire.ReplySize]
	reply.Encode(out[start:])
	return append(out, body...)
}

// appendFailure sends no text for a bare code, so that a miss costs no more than a hit.
func appendFailure(out []byte, id uint32, err error, maybeApplied bool) []byte {
	var text []byte
	if _, bare := err.(status.Code); !bare { //nolint:errorlint // a wrapped code has text
		text = []byte(err.Error())
	}
	return appendReply(out, &wire.Reply{ID: id, Status: status.Of(err), MaybeApplied: maybeApplied}, text)
}

func (c *conn) reply(form wire.Form, size uint64, body []byte) {
	c.out = appendReply(c.out, &wire.Reply{ID: c.request.ID, Form: form, Size: size}, body)
	c.shard.stats.count(&c.request)
}

// succeed and answer return nil, for their callers to return.
func (c *conn) succeed(size uint64, body []byte) error {
	c.reply(wire.FormInline, size, body)
	return nil
}

func (c *conn) answer(message wire.Message) error { return c.succeed(0, wire.Marshal(message)) }

func (c *conn) fail(err error, maybeApplied bool) {
	c.out = appendFailure(c.out, c.request.ID, err, maybeApplied)
	c.shard.stats.count(&c.request)
	c.shard.stats.fail(err)
}

// hold keeps the next reply back until all that has been written to p is durable. A refusal waits too: its
// reason may be another client's write, which a crash could still undo.
func (c *conn) hold(p *pool) {
	c.shard.setWorking(p)
	if ticket := p.store.Newest(); ticket > p.durable && p.store.Fault() == nil {
		c.startHold(p)
		c.heldFor = ticket
	}
	if p.replica != nil {
		c.holdForCopies(p)
	}
}

func (c *conn) startHold(p *pool) {
	if c.held == nil {
		c.held, c.heldFrom, c.heldFor, c.heldIn = p, len(c.out), 0, nil
		c.heldRecord, c.heldWrite = 0, false
		p.users++
	}
}

// release lets the held replies go once their writes are durable, or fails them if they never will be.
func (c *conn) release() bool {
	if b := c.heldIn; b != nil {
		// Whether the backups have the writes will never be known here, and a held read may be half sent.
		if lost := b.Ended() || c.held.fault != nil; !c.backupsHaveHeld() || c.held.durable < c.heldFor && c.held.fault != nil {
			if lost {
				c.close()
			}
			return lost
		}
	}
	if p := c.held; p.durable < c.heldFor {
		if p.fault == nil {
			return false
		}
		c.failHeld(p.fault)
	}
	c.dropHold()
	return true
}

func (c *conn) failHeld(err error) {
	held := slices.Clone(c.out[c.heldFrom:])
	for c.out = c.out[:c.heldFrom]; len(held) > 0; {
		var reply wire.Reply
		_ = reply.Decode(held) // It is our own.
		if reply.Status == status.OK {
			c.shard.stats.fail(err)
		}
		c.out = appendFailure(c.out, reply.ID, err, true)
		held = held[wire.ReplySize+reply.BodyLen:]
	}
}

func (c *conn) dropHold() {
	if c.held != nil {
		c.held.users--
		c.held = nil
	}
}
