package hstore

import (
	"cmp"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// A write that finds no space in a cache pool only says how much it needs, and is tried again. Between requests
// the pool then evicts. If that leaves plenty of space but no piece that is long enough, going on would cost hot
// keys their place, so the pool moves values out of one run instead.
const (
	plentyShare  = 8   // of the pool
	batchShare   = 512 // of the pool is evicted at least, since each round waits for a commit
	largeShare   = 64  // of the pool is a large piece
	maxClearings = 16  // that fail in a row, with nothing left to evict
	// What is set aside or decided for a waiting write lapses, since that may have given up.
	lapsesAfter = 500 * time.Millisecond
)

// shortage is what the writes to a cache pool are waiting for.
type shortage struct {
	need      uint64      // the longest piece
	surplus   uint64      // of keys, in a table that cannot grow
	askedAt   pmem.Ticket // what was durable then
	droppedIn pmem.Ticket
	clearing  *clearing
	failures  int  // of clearings, in a row
	setBack   bool // by one of them, and nothing was evicted since
	refused   uint64
	refusedAt time.Duration
}

// pieceFor returns how much space an allocation may need in one piece.
func pieceFor(size uint64) uint64 {
	if size <= heap.SlabLimit {
		return heap.ChunkSize // for a new slab
	}
	return size
}

// gaps returns the runs of whole chunks that could be emptied for a piece. The table never moves. For a large piece
// it is worth looking also at views, and at pinned values that have no room to move while the piece has its own.
func (p *Pool) gaps(piece uint64) (gaps []span) {
	fixed := append(p.Table(), pmem.Run{Offset: p.root.size})
	if piece >= p.root.size/largeShare {
		for offset, held := range p.pins {
			if held.lasting > 0 {
				fixed = append(fixed, pmem.Run{Offset: offset, Size: max(held.orphan.size, 1)})
			}
		}
		for value := range p.cache.largePins {
			if piece+p.cache.pinnedBytes+value.size > p.root.size {
				fixed = append(fixed, pmem.Run{Offset: value.offset, Size: value.size})
			}
		}
	}
	slices.SortFunc(fixed, func(a, b pmem.Run) int { return cmp.Compare(a.Offset, b.Offset) })
	var start uint64
	for _, run := range fixed {
		if end := run.Offset &^ (heap.ChunkSize - 1); start < end {
			gaps = append(gaps, span{start, end - start})
		}
		start = max(start, wholeChunks(run.Offset+run.Size))
	}
	return gaps
}

func wholeChunks(size uint64) uint64 { return (size + heap.ChunkSize - 1) &^ (heap.ChunkSize - 1) }

// couldFree reports whether evicting everything might give such a piece.
func (p *Pool) couldFree(piece uint64) bool {
	var total uint64
	for _, gap := range p.gaps(0) {
		total += gap.size
	}
	return piece+p.cache.pinnedBytes <= total && slices.ContainsFunc(p.gaps(piece), func(gap span) bool { return gap.size >= piece })
}

// awaitSpace returns ErrAgain if a piece of that size is on its way, and otherwise why there will be none.
func (p *Pool) awaitSpace(piece uint64) error {
	c := p.cache
	refused := c.refused != 0 && piece >= c.refused && clock.Now()-c.refusedAt < lapsesAfter
	if refused {
		c.refused = 0
	}
	if refused || piece > c.need && !p.couldFree(piece) {
		return status.Errorf(status.PoolFull,
			"cache pool %s cannot make %d bytes free in one piece: it has %d, of which %d are pinned, and %d values are being read; unpin keys, close views or grow the pool",
			status.Quote(p.volume.Name), piece, p.root.size, c.pinnedBytes, len(p.pins))
	}
	if c.clearing == nil || piece < c.clearing.need {
		c.need, c.askedAt = max(c.need, piece), p.volume.Durable()
	}
	return store.ErrAgain
}

// awaitSlots is awaitSpace for the table's next segment. The table gets half of the pool at most, and then the
// count of keys stays as it is.
func (p *Pool) awaitSlots(segment, piece uint64) error {
	c := p.cache
	if p.tableMayDouble(segment) && status.Of(p.awaitSpace(piece)) != status.PoolFull {
		return store.ErrAgain
	}
	if c.recent.count() == 0 {
		return status.Errorf(status.PoolFull, "the table of cache pool %s is full of pinned keys; unpin some or grow the pool", status.Quote(p.volume.Name))
	}
	c.surplus = p.root.count - min(p.root.count, p.root.blocks*splitFrom) + 1
	return store.ErrAgain
}

func (p *Pool) tableMayDouble(size uint64) bool { return p.cache == nil || 2*size <= p.root.size/2 }

// tend does a step of a cache pool's own work.
func (p *Pool) tend() bool {
	c := p.cache
	progress := p.expire()
	if c.surplus > 0 {
		progress, c.surplus = p.evictKeys(c.surplus) || progress, 0
	}
	if c.clearing != nil {
		progress = p.advanceClearing() || progress
	}
	if need := c.need; need > 0 {
		// What was dropped is free only after a commit, and then the writes must try again before more goes.
		if c.need = 0; c.askedAt >= c.droppedIn {
			progress = p.relieve(need) || progress
		} else if p.volume.Durable() >= c.droppedIn {
			progress = true
		}
	}
	return progress
}

func (p *Pool) tending() bool {
	c := p.cache
	return c.need+c.surplus > 0 || c.clearing != nil && !p.heap.Cleared()
}

// relieve works toward a free piece of that size.
func (p *Pool) relieve(need uint64) bool {
	c, free := p.cache, p.heap.Available()
	if p.heap.Longest() >= need+heap.ChunkSize { // It will do, however it must be aligned.
		return true
	}
	plenty := need + p.root.size/plentyShare
	if c.clearing == nil && free >= plenty && !c.setBack && p.startClearing(need) {
		return true
	}
	// After a failed clearing this gives the next one more room, so that they cannot fail for ever.
	if p.evictBytes(max(min(need, plenty-min(plenty, free)), p.root.size/batchShare)) {
		c.setBack = false
		return true
	}
	switch {
	case c.clearing != nil && p.heap.Cleared():
		p.endClearing()
	case c.clearing != nil:
		return false
	case free >= need && c.failures < maxClearings && p.startClearing(need):
	case p.spaceMayComeBack():
		c.failures = 0
		return false
	default:
		c.refused, c.refusedAt, c.failures = need, clock.Now(), 0
	}
	return true
}

func (p *Pool) spaceMayComeBack() bool {
	for _, held := range p.pins {
		if held.lasting == 0 {
			return true
		}
	}
	return p.uploads > 0 || len(p.retired) > 0 || p.cache.recent.oldest(inHeap).exists()
}
