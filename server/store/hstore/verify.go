package hstore

import (
	"math/bits"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

func errEntry(index, slot uint64) error {
	return pmem.Corrupt("slot %d in block %d of its table fails its checksum", slot, index)
}

func errKey(e *entry) error {
	return pmem.Corrupt("the key at offset %d fails its checksum", e.keySpan().offset)
}

// census is what verifying some blocks found.
type census struct {
	count, memories, digest uint64
	spans                   []span
}

func (p *Pool) ensureVerified(index uint64) error {
	if index < uint64(len(p.unverified)) && p.unverified[index] {
		return p.verifyOnFirstUse(index)
	}
	return nil
}

func (p *Pool) verifyOnFirstUse(index uint64) error {
	err := p.verifyBlock(index, p.openedBlocks, false, &census{})
	p.unverified[index] = err != nil
	return err
}

// verifyBlock checks that each entry of a durable block is whole and where a lookup will find it. With
// deep set it also reads the keys and values in the heap.
func (p *Pool) verifyBlock(index, blocks uint64, deep bool, found *census) error {
	block := p.durableBlock(p.volume.Bytes(), index)
	unclaimed := 0 // hop bits that no entry has accounted for
	for slot := range uint64(blockSlots) {
		e := slotOf(block, slot)
		unclaimed += bits.OnesCount64(e.hop())
		if !e.hopIsWhole() || e.empty() && e.check() != 0 {
			return errEntry(index, slot)
		}
		if e.empty() {
			continue
		}
		if !p.isListed(block, index, blocks, slot) || !isInPlace(block, index, blocks, slot, e.keyHash(p.root.seed)) {
			return errEntry(index, slot)
		}
		if deep && e.check() != e.sum() {
			return store.DamagedValue(e.key(p.volume.Bytes()))
		}
		unclaimed--
		found.count++
		found.memories += e.memories()
		found.digest += uint64(e.check())
		if e[keyFormAt] == external || e[valueFormAt] == external {
			if err := p.verifyOutside(e, deep, found); err != nil {
				return err
			}
		}
	}
	if unclaimed != 0 {
		return pmem.Corrupt("block %d of its table has lost an entry", index)
	}
	return nil
}

func (p *Pool) verifyOutside(e *entry, deep bool, found *census) error {
	for _, s := range [...]span{e.keySpan(), e.valueReference().span} {
		if s.size > 0 {
			found.spans = append(found.spans, s)
		}
	}
	if !deep {
		return nil
	}
	if !p.keyIsWhole(e) {
		return errKey(e)
	}
	var value store.Value
	if e.value(p.volume.Bytes(), &value); !value.Intact() {
		return store.DamagedValue(e.key(p.volume.Bytes()))
	}
	return nil
}

// rebuildHeap verifies the whole table, on every core, and returns the heap that it implies.
func (p *Pool) rebuildHeap(deep bool) (*heap.Heap, error) {
	builder, _, err := p.startHeap()
	for number := uint64(1); number < p.root.segments() && err == nil; number++ {
		err = builder.Claim(p.root.segment(number))
	}
	if err != nil {
		return nil, err
	}
	s := survey{pool: p, deep: deep, builder: builder}
	var workers sync.WaitGroup
	for range min(uint64(runtime.NumCPU()), p.root.blocks/surveyStride+1) {
		workers.Go(func() { s.fail(pmem.Guard(s.work)) })
	}
	workers.Wait()
	switch {
	case s.err != nil:
		return nil, s.err
	case s.total.count != p.root.count:
		return nil, pmem.Corrupt("its table has %d keys instead of %d", s.total.count, p.root.count)
	case s.total.digest != p.root.digest || s.total.memories != p.root.memories:
		return nil, pmem.Corrupt("part of its table is out of date")
	}
	return builder.Finish()
}

// surveyStride is how many blocks a worker takes at once, so that each reads long runs.
const surveyStride = 64

type survey struct {
	pool *Pool
	deep bool
	next atomic.Uint64

	lock    sync.Mutex
	builder *heap.Builder
	total   census
	err     error
}

func (s *survey) work() error {
	blocks := s.pool.root.blocks
	var found census
	for {
		start := s.next.Add(surveyStride) - surveyStride
		if start >= blocks {
			return nil
		}
		found = census{spans: found.spans[:0]}
		for index := start; index < min(start+surveyStride, blocks); index++ {
			if err := s.pool.verifyBlock(index, blocks, s.deep, &found); err != nil {
				return err
			}
		}
		if err := s.add(&found); err != nil {
			return err
		}
	}
}

func (s *survey) add(found *census) error {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.total.count += found.count
	s.total.memories += found.memories
	s.total.digest += found.digest
	for _, used := range found.spans {
		if err := s.builder.Claim(used.offset, used.size); err != nil {
			return err
		}
	}
	return s.err
}

func (s *survey) fail(err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.err == nil {
		s.err = err
	}
}

// Check implements store.Pool.
func (p *Pool) Check() error {
	if err := p.drain(); err != nil {
		return err
	}
	p.dropFenced()
	if p.cache != nil {
		p.endClearing()
	}
	return p.check()
}

func (p *Pool) check() error {
	rebuilt, err := p.rebuildHeap(true)
	if err != nil {
		return err
	}
	return p.heap.Compare(rebuilt)
}

// damagedKeys returns the keys of all damaged values, in order, as far as the table is sound enough to tell.
func (p *Pool) damagedKeys() (keys []string) {
	for position, more := uint64(0), true; more; more = position != 0 {
		portion := p.Portion(position)
		for _, pair := range portion.Pairs {
			if (pair.IsKey == nil || pair.IsKey(pair.Key)) && !pair.Value.Intact() {
				keys = append(keys, string(pair.Key))
			}
		}
		position = portion.Next
	}
	slices.Sort(keys)
	return keys
}
