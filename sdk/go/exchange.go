package mcas

import (
	"errors"
	"io"
	"math"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
)

const (
	// A busy exchange looks at the clock once in this many rounds.
	roundsPerLook = 8
	// Sending the rest of a refused value is cheaper than a new connection up to this size.
	worthFinishing = 1 << 20
)

// exchange sends ops down a lane and takes their replies, both at once, so that neither end blocks.
// The op at index i has the id firstID+i.
type exchange struct {
	lane      *lane
	opened    *opening
	firstID   uint32
	timeoutMS uint32
	pending   int // ops with no result yet

	next     int // the first op that is not encoded
	written  int // how much of lane.out has gone
	outgoing stream
	releases []byte // encoded, and waiting for a gap between streams

	incoming   stream
	located    []located // and not copied yet
	turnedAway bool      // The lane will serve no replicated pool again.
}

var errServerGone = errors.New("the server closed it")

// broken marks the lane as useless and explains why.
func (l *lane) broken(cause error) *Error {
	l.spent = true
	if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrClosedPipe) {
		cause = errServerGone
	}
	if errors.Is(cause, unix.EFAULT) {
		return errBadBuffer
	}
	if alert, ok := errors.AsType[*net.OpError](cause); ok { // TLS 1.3 refuses a client only after its handshake.
		if alert.Op == "remote error" && !l.greeted {
			return errorf(ErrUnauthenticated, "the server at %s refused this client's certificate, or needs one: %v", l.session.peer, alert.Err)
		}
		return errorf(ErrDisconnected, "lost the encrypted connection to %s: %v", l.session.peer, cause)
	}
	if cause != errServerGone && !errors.As(cause, new(unix.Errno)) { //nolint:errorlint // set just above
		return fromInternal(cause)
	}
	return errorf(ErrDisconnected, "lost the connection to %s: %v", l.session.peer, cause)
}

func (l *lane) control(c *call, o op, reply wire.Message) *Error {
	return l.controlPool(c, nil, o, reply)
}

func (l *lane) controlPool(c *call, opened *opening, o op, reply wire.Message) *Error {
	ops := [1]op{o}
	if err := l.exchange(c, opened, ops[:]); err != nil {
		if ops[0].inDoubt() {
			return err.withUnknownOutcome()
		}
		return err
	}
	if ops[0].err != nil {
		return ops[0].err
	}
	return ops[0].decode(reply)
}

// exchange finishes the ops that are not finished. After an error the lane is spent.
func (l *lane) exchange(c *call, opened *opening, ops []op) *Error {
	if l.lastID > math.MaxUint32-uint32(len(ops)) {
		l.lastID = 0 // The id 0 is the connection's own.
	}
	x := exchange{lane: l, opened: opened, firstID: l.lastID + 1}
	x.timeoutMS = uint32(min(c.requestTimeout()/time.Millisecond+1, math.MaxUint32))
	l.lastID += uint32(len(ops))
	for i := range ops {
		if ops[i].stage != finished {
			ops[i].stage = unsent
			x.pending++
		}
	}
	err := x.run(c, ops)
	if l.spent = l.spent || err != nil; l.spent { // The call has failed already, or did not need these.
		_, _ = x.outgoing.close(), x.incoming.close()
	}
	return err
}

func (x *exchange) run(c *call, ops []op) *Error {
	var w waiter
	for round := 1; ; {
		moved, want := false, transport.Readable
		if x.hasOutput(ops) {
			sent, err := x.send(c, ops)
			if err != nil {
				return x.sendFailed(c, ops, err)
			}
			if moved = sent; !sent {
				want |= transport.Writable
			}
		}
		arrived, err := x.receive(c, ops)
		if err != nil {
			return err
		}
		if x.pending == 0 && (x.outgoing.left == 0 || x.outgoing.left > worthFinishing) {
			x.lane.spent = x.outgoing.left > 0 || x.turnedAway
			return nil
		}
		if len(x.located) > 0 && (len(x.located) == x.pending || w.since != 0 && clock.Now()-w.since > gatheredFor) {
			w, err = waiter{}, x.copyLocated(c, ops)
		} else if !moved && !arrived {
			err = w.wait(c, x.lane, want)
		} else if w, round = (waiter{}), round+1; round%roundsPerLook == 0 {
			err = c.ended(clock.Now())
		}
		if err != nil {
			return err
		}
	}
}

// sendFailed prefers the server's last words, if there are any, to the bare fact that it hung up.
func (x *exchange) sendFailed(c *call, ops []op, cause error) *Error {
	if _, err := x.receive(c, ops); err != nil {
		return err
	}
	return x.lane.broken(cause)
}
