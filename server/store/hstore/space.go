package hstore

import (
	"errors"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// retired is space that a transaction has let go of. Until that is durable a crash brings it back, and
// readers still see it.
type retired struct {
	span
	ticket  pmem.Ticket
	segment bool // of the table
	block   bool // of the table: it is cleared, so that no plugin comes to see its entries, and not freed
}

// pin counts those who read a value where it lies.
type pin struct {
	passing, lasting int
	orphan           span // set once only the pins keep the space
}

func (p *Pool) allocate(size uint64) (span, error) {
	p.claimClearing(size)
	offset, err := p.heap.Allocate(size)
	if err == nil {
		return span{offset, size}, nil
	}
	return span{}, p.explainShortage(err, size)
}

func (p *Pool) explainShortage(err error, size uint64) error {
	switch {
	case !errors.Is(err, heap.ErrFull):
		return err
	case p.cache != nil:
		return p.awaitSpace(pieceFor(size))
	case len(p.retired) > 0:
		return store.ErrAgain
	}
	return status.Errorf(status.PoolFull,
		"pool %s is full: it needs %d bytes in one piece, and the longest free piece has %d (%d are free, of %d); erase keys or grow the pool",
		status.Quote(p.volume.Name), pieceFor(size), p.heap.Longest(), p.heap.Available(), p.root.size)
}

// free gives back space that nothing refers to.
func (p *Pool) free(s span) {
	if s.size == 0 {
		return
	}
	p.forgetVerdict(s)
	p.heap.Free(s.offset, s.size)
}

// prepare makes sure that s can be retired.
func (p *Pool) prepare(s span) error {
	if s.size == 0 {
		return nil
	}
	return p.heap.Prepare(s.offset, s.size)
}

// retire lets go of recorded space in the open transaction.
func (p *Pool) retire(s span) {
	if s.size > 0 {
		p.heap.Strike(s.offset, s.size)
		p.retired = append(p.retired, retired{span: s, ticket: p.volume.Open()})
	}
}

func (p *Pool) releaseRetired() {
	n := 0
	for ; n < len(p.retired) && p.retired[n].ticket <= p.volume.Durable(); n++ {
		s := p.retired[n].span
		if p.retired[n].block {
			clear(s.in(p.volume.Bytes()))
		} else if held, pinned := p.pins[s.offset]; pinned {
			p.forgetVerdict(s)
			held.orphan = s
			p.pins[s.offset] = held
		} else {
			p.free(s)
		}
	}
	if n > 0 {
		p.retired = p.retired[:copy(p.retired, p.retired[n:])]
	}
}

// Pin implements store.Pool.
func (p *Pool) Pin(offset uint64, lasting bool) { p.countPin(offset, lasting, +1) }

// Unpin implements store.Pool.
func (p *Pool) Unpin(offset uint64, lasting bool) { p.countPin(offset, lasting, -1) }

func (p *Pool) countPin(offset uint64, lasting bool, change int) {
	held := p.pins[offset]
	if lasting {
		held.lasting += change
	} else {
		held.passing += change
	}
	if held.lasting+held.passing > 0 {
		p.pins[offset] = held
		return
	}
	delete(p.pins, offset)
	p.free(held.orphan)
}

// Viewed implements store.Pool.
func (p *Pool) Viewed(offset uint64) bool { return p.pins[offset].lasting > 0 }
