package verbs

// #include "shim.h"
import "C"

import (
	"fmt"
	"io"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
)

// An end may send creditSlots messages that the other has not read. Every message returns the credits
// that its sender owes, in its immediate data. An end that owes half of them and has nothing to say sends an
// empty message, which needs no credit: at most two of those can be waiting, and they have slots to spare.
const (
	slotSize     = 8 << 10
	creditSlots  = 16
	receiveSlots = creditSlots + 2
	sendSlots    = 8

	maxTransfers  = 8
	transferLimit = 1 << 20 // for one work request, so that progress shows
	maxEmptySends = 4
	sendDepth     = sendSlots + maxTransfers + maxEmptySends

	sendSlotsAt = receiveSlots * slotSize
	stagingAt   = sendSlotsAt + sendSlots*slotSize
	stagingSize = 256 << 10
)

// A work request's id is its kind, and then a receive's slot or a transfer's length.
const (
	kindReceive = iota << 32
	kindSend
	kindEmptySend
	kindTransfer
)

// conn implements transport.Remote.
type conn struct {
	events         events
	epoll          int // readable when either channel is
	domain         *domain
	queue          *C.rv_queue
	memory         []byte
	region         transport.Region
	largestMessage int
	established    bool // the peer's queue pair is ready for us
	err            error

	arrived     [creditSlots]message
	first, last uint // of arrived; both wrap
	owed        uint32

	credits                      uint32
	nextSend                     uint
	sends, emptySends, transfers int // in flight
	moved                        uint64
}

// message is the unread part of a receive slot.
type message struct{ slot, start, end int }

func (c *conn) fail(err error) {
	if c.err == nil {
		c.err = err
	}
}

// poll takes the completions, and reports whether there were any.
func (c *conn) poll(arm bool) bool {
	if c.err != nil {
		return false
	}
	c.fail(asError(C.rv_poll(c.queue, C.bool(arm))))
	for i := range int(c.queue.completed) {
		c.complete(&c.queue.completions[i])
	}
	c.returnCredits()
	return c.queue.completed > 0
}

func (c *conn) complete(completion *C.struct_our_ibv_wc) {
	id := uint64(completion.wr_id)
	switch kind, detail := id&^(1<<32-1), uint32(id); {
	case c.err != nil:
	case completion.status == C.OUR_IBV_WC_WR_FLUSH_ERR:
		c.fail(io.EOF)
	case completion.status != C.OUR_IBV_WC_SUCCESS:
		c.fail(fmt.Errorf("RDMA failed with %s: %w", C.GoString(C.rv_status_name(completion.status)), unix.ECONNRESET))
	case kind == kindReceive:
		c.received(int(detail), int(completion.byte_len), uint32(completion.imm_data))
	case kind == kindSend:
		c.sends--
	case kind == kindEmptySend:
		c.emptySends--
	default:
		c.transfers--
		c.moved += uint64(detail)
	}
}

func (c *conn) received(slot, length int, credits uint32) {
	c.established = true
	if credits > creditSlots-c.credits || length > slotSize || length > 0 && c.last-c.first == creditSlots {
		c.fail(status.Errorf(status.Protocol, "the peer broke the rules of RDMA credits"))
		return
	}
	if c.credits += credits; length == 0 {
		c.queue.unposted |= 1 << slot
		return
	}
	c.arrived[c.last%creditSlots] = message{slot: slot, start: slot * slotSize, end: slot*slotSize + length}
	c.last++
}

func (c *conn) send(kind uint64, data []byte) {
	c.fail(asError(C.rv_post(c.queue, C.OUR_IBV_WR_SEND_WITH_IMM, C.uint64_t(kind), addressOf(data), C.uint32_t(len(data)), c.queue.key, 0, C.uint32_t(c.owed))))
	c.owed = 0
}

func (c *conn) returnCredits() {
	if c.owed >= creditSlots/2 && c.emptySends < maxEmptySends && c.err == nil {
		c.emptySends++
		c.send(kindEmptySend, nil)
	}
}

func (c *conn) readable() bool { return c.first != c.last }

func (c *conn) writable() bool { return c.established && c.credits > 0 && c.sends < sendSlots }

// Read implements transport.Conn.
func (c *conn) Read(p []byte) (int, error) {
	if !c.readable() {
		if c.poll(false); !c.readable() {
			return 0, c.err
		}
	}
	total := 0
	for total < len(p) && c.readable() {
		m := &c.arrived[c.first%creditSlots]
		n := copy(p[total:], c.memory[m.start:m.end])
		total += n
		if m.start += n; m.start == m.end {
			c.queue.unposted |= 1 << m.slot
			c.first++
			c.owed++
		}
	}
	c.returnCredits()
	return total, nil
}

// Write implements transport.Conn.
func (c *conn) Write(p []byte) (int, error) {
	if !c.writable() {
		c.poll(false)
	}
	total := 0
	for total < len(p) && c.writable() && c.err == nil {
		slot := c.memory[sendSlotsAt+c.nextSend%sendSlots*slotSize:][:min(slotSize, c.largestMessage)]
		n := copy(slot, p[total:])
		c.send(kindSend, slot[:n])
		c.nextSend, c.sends, c.credits = c.nextSend+1, c.sends+1, c.credits-1
		total += n
	}
	return total, c.err
}

// Start implements transport.Remote.
func (c *conn) Start(direction transport.Direction, local []byte, key uint32, peer transport.Window) (int, error) {
	n := int(min(uint64(min(len(local), c.largestMessage, transferLimit)), peer.Size))
	if c.transfers == maxTransfers || n == 0 || c.err != nil {
		return 0, c.err
	}
	opcode := C.int(C.OUR_IBV_WR_RDMA_WRITE)
	if direction == transport.FromPeer {
		opcode = C.OUR_IBV_WR_RDMA_READ // The card holds back those beyond the agreed read depth.
	}
	c.transfers++
	c.fail(asError(C.rv_post(c.queue, opcode, C.uint64_t(kindTransfer|n), addressOf(local), C.uint32_t(n), C.uint32_t(key), C.uint64_t(peer.Address), C.uint32_t(peer.Key))))
	return n, c.err
}

// Moved implements transport.Remote.
func (c *conn) Moved() (uint64, error) {
	c.poll(false)
	moved := c.moved
	c.moved = 0
	return moved, c.err
}

// Pending implements transport.Polled.
func (c *conn) Pending() bool {
	if !c.readable() {
		c.poll(false)
	}
	return c.readable() || c.err != nil
}

// Spin implements transport.Polled.
func (c *conn) Spin() bool {
	const looks = 64 // a few microseconds
	for range looks {
		if c.Pending() {
			return true
		}
	}
	return false
}

// Arm implements transport.Polled. A notification is only for completions that come after it is asked for,
// and any one of them uses it up. So it is asked for until a poll behind it finds nothing.
func (c *conn) Arm(want transport.Interest) bool {
	for {
		completed := c.poll(true)
		if c.err != nil || want&transport.Readable != 0 && c.readable() ||
			want&transport.Writable != 0 && c.writable() || want&transport.Movement != 0 && c.moved > 0 {
			return false
		}
		if !completed {
			return true
		}
	}
}

// Disarm implements transport.Polled. A request cannot be withdrawn; it costs one needless wake-up.
func (c *conn) Disarm() {}

// Acknowledge implements transport.Polled.
func (c *conn) Acknowledge() error {
	C.rv_clear_notifications(c.queue)
	return c.takeEvents()
}

func (c *conn) takeEvents() error {
	for {
		event, ok, err := c.events.next()
		switch {
		case err != nil || !ok:
			c.fail(err)
			return c.err
		case event.kind == C.OUR_RDMA_CM_EVENT_ESTABLISHED:
			c.established = true
		case event.kind != C.OUR_RDMA_CM_EVENT_ADDR_CHANGE:
			for c.poll(false) { // What the peer sent before it went is still to be read.
			}
			c.fail(io.EOF)
		}
	}
}

// Gone implements transport.Remote. It leaves the notifications, for which the conn's owner may be waiting.
func (c *conn) Gone() bool { return c.takeEvents() != nil }

// Domain implements transport.Remote.
func (c *conn) Domain() transport.Domain { return c.domain }

// Staging implements transport.Remote.
func (c *conn) Staging() ([]byte, uint32) { return c.memory[stagingAt:], uint32(c.queue.key) }

// Descriptor implements transport.Conn.
func (c *conn) Descriptor() int { return c.epoll }
