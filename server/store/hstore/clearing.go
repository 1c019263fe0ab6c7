package hstore

import (
	"math/rand/v2"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
)

const (
	// Finding what lies in a run takes a scan of the table, so a run is at least this share of the pool.
	clearedShare  = 128
	candidateRuns = 8 // of each kind
	blocksPerStep = 16
	movedPerStep  = 1 << 20
	costOfMove    = 4 << 10 // as many bytes take as long
	// What is still in a run after this long is a view, an upload or a plugin's, and another run is tried.
	clearingPatience = 20 * time.Millisecond
)

// clearing empties a run of a cache pool, by moving what lies there to the holes elsewhere.
type clearing struct {
	run  span
	need uint64

	after     pmem.Ticket // the scan waits for this, since it reads the durable table
	cursor    uint64
	scanned   bool
	occupants []uint64 // by their hashes
	move      *move    // of the last occupant's value
	stepAt    time.Duration
}

type move struct {
	from   valueReference
	to     *upload
	copied uint64
}

func (s span) overlaps(other span) bool {
	return s.size > 0 && s.offset < other.offset+other.size && other.offset < s.offset+s.size
}

// startClearing picks the emptiest of some runs, and reports whether there was any.
func (p *Pool) startClearing(need uint64) bool {
	c := p.cache
	var offsets []uint64
	if c.failures == 0 { // The same ones would fail again.
		offsets = p.heap.LongestAt(candidateRuns)
	}
	for range candidateRuns {
		offsets = append(offsets, rand.Uint64N(p.root.size))
	}
	var best span
	var leastUsed uint64
	for _, gap := range p.gaps(need) {
		size := wholeChunks(need)
		if gap.size < size {
			continue
		}
		if c.failures == 0 {
			size = max(size, min(gap.size, wholeChunks(p.root.size/clearedShare)))
		}
		for i, offset := range offsets {
			if !gap.overlaps(span{offset, 1}) && (best.size > 0 || i < len(offsets)-1) {
				continue
			}
			run := span{min(max(offset&^(heap.ChunkSize-1), gap.offset), gap.offset+gap.size-size), size}
			if used := size - p.heap.FreeIn(run.offset, size); best.size == 0 || used < leastUsed {
				best, leastUsed = run, used
			}
		}
	}
	if best.size > 0 {
		p.heap.Cordon(best.offset, best.size)
		c.clearing = &clearing{run: best, need: need, after: p.volume.Newest(), stepAt: clock.Now()}
	}
	return best.size > 0
}

// claimClearing opens an emptied run to the allocation that it is for. Shorter ones must not nibble at it first.
func (p *Pool) claimClearing(size uint64) {
	if c := p.cache; c != nil && c.clearing != nil && p.heap.Cleared() &&
		(pieceFor(size) >= c.clearing.need || clock.Now()-c.clearing.stepAt > lapsesAfter) {
		p.endClearing()
		c.failures = 0
	}
}

func (p *Pool) endClearing() {
	if x := p.cache.clearing; x != nil {
		p.abortMove(x)
		p.heap.Lift()
		p.cache.clearing = nil
	}
}

func (p *Pool) failClearing() {
	p.endClearing()
	p.cache.failures++
	p.cache.setBack = true
}

func (p *Pool) abortMove(x *clearing) {
	if m := x.move; m != nil {
		m.to.Abort()
		p.Unpin(m.from.offset, false)
		x.move = nil
	}
}

func (p *Pool) advanceClearing() (progress bool) {
	x := p.cache.clearing
	switch {
	case p.heap.Cleared():
		return false
	case p.volume.Durable() < x.after:
	case !x.scanned:
		progress = true
		p.findOccupants(x)
	case len(x.occupants) > 0:
		progress = p.moveOccupants(x)
		x.after = p.volume.Newest()
	case clock.Now()-x.stepAt > clearingPatience:
		p.failClearing()
		return true
	default:
		return false
	}
	x.stepAt = clock.Now()
	return progress
}

func (p *Pool) findOccupants(x *clearing) {
	for i := 0; i < blocksPerStep && !x.scanned; i++ {
		var err error
		x.cursor, err = p.scanEntries(x.cursor, func(e *entry) {
			if e.keySpan().overlaps(x.run) || e.valueReference().overlaps(x.run) {
				x.occupants = append(x.occupants, e.keyHash(p.root.seed))
			}
		})
		x.scanned = x.cursor == 0 || err != nil // What a damaged block hides stays, and the clearing fails.
	}
}

func (p *Pool) moveOccupants(x *clearing) (progress bool) {
	for budget := movedPerStep; budget > 0 && len(x.occupants) > 0 && p.makeRoom() == nil; budget, progress = budget-costOfMove, true {
		var pl place
		last := len(x.occupants) - 1
		found := p.locateHash(x.occupants[last], &pl)
		switch m := x.move; {
		case found && p.inUse(&pl):
			p.failClearing()
			return true
		case m != nil && (!found || pl.entry().valueReference() != m.from):
			p.abortMove(x)
		case m != nil && m.copied < m.from.size:
			n := copy(m.to.Buffer(), m.from.in(p.volume.Bytes())[m.copied:])
			m.to.Advance(n)
			m.copied, budget = m.copied+uint64(n), budget-n
		case m != nil:
			if m.to.ready() != nil {
				return progress
			}
			p.finishMove(x, &pl)
		case !found || !pl.entry().keySpan().overlaps(x.run) && !pl.entry().valueReference().overlaps(x.run):
			x.occupants = x.occupants[:last]
		case pl.garbled: // Moving its key would give it a good checksum.
			p.drop(&pl, false)
		case p.startMove(x, &pl):
		case p.cache.recent.isCold(pl.hash):
			p.drop(&pl, false)
		default:
			p.failClearing()
			return true
		}
	}
	return progress
}

// startMove moves a key out of the run, or else begins to move its value. It reports whether there was space.
func (p *Pool) startMove(x *clearing, pl *place) bool {
	e := *pl.entry()
	from, isKey := e.keySpan(), e.keySpan().overlaps(x.run)
	if !isKey {
		from = e.valueReference().span
	}
	if p.prepare(from) != nil {
		return false
	}
	offset, err := p.heap.Allocate(from.size)
	if err != nil {
		return false
	}
	to := span{offset, from.size}
	if !isKey {
		p.Pin(from.offset, false)
		x.move = &move{from: e.valueReference(), to: (&upload{pool: p, value: valueReference{span: to}}).start()}
		return true
	}
	p.volume.Write(offset, from.in(p.volume.Bytes()))
	p.record(freshSpace{key: to})
	e.setExternalKey(to, pl.hash)
	e.seal()
	p.overwrite(pl, &e)
	p.retire(from)
	return true
}

func (p *Pool) finishMove(x *clearing, pl *place) {
	m, e := x.move, *pl.entry()
	p.cache.discount(&e, pl.hash)
	e.setExternalValue(valueReference{m.to.value.span, m.from.crc}) // The old checksum lets the next reader find damage.
	e.seal()
	p.cache.count(&e, pl.hash)
	p.overwrite(pl, &e)
	m.to.join()
	p.retire(m.from.span)
	p.Unpin(m.from.offset, false)
	x.move = nil
}
