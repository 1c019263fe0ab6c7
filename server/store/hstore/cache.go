package hstore

import (
	"math"
	"math/bits"
	"time"

	"github.com/tidwall/btree"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/store"
)

// cache is what a pool that evicts knows beyond its table. It follows the table's newest state, and is rebuilt
// from the table at each start.
type cache struct {
	recent      recency
	expiries    *btree.BTreeG[expiry]
	pinnedBytes uint64
	largePins   map[span]struct{} // the pinned values from largeFrom bytes on, which may find no place to move to
	largeFrom   uint64
	keeper      store.Keeper
	shortage
}

func (p *Pool) loadCache() error {
	c := &cache{expiries: newExpiries(), largePins: map[span]struct{}{}, largeFrom: p.root.size / largeShare}
	written := make([]use, 0, p.root.count)
	for cursor, first := uint64(0), true; first || cursor != 0; first = false {
		var err error
		if cursor, err = p.scanEntries(cursor, func(e *entry) {
			if hash := e.keyHash(p.root.seed); c.count(e, hash) {
				written = append(written, use{hash: hash, at: uint64(e.unixNano()), ring: ringOf(e)})
			}
		}); err != nil {
			return err
		}
	}
	c.recent, p.cache = newRecency(written), c
	return nil
}

// count takes in an entry's marks, and reports whether it can be evicted.
func (c *cache) count(e *entry, hash uint64) bool {
	if at := e.expires(); at != 0 {
		c.expiries.Set(expiry{at, hash})
	}
	if !e.evictable() {
		if c.pinnedBytes += e.heapBytes(); e.valueReference().size >= c.largeFrom {
			c.largePins[e.valueReference().span] = struct{}{}
		}
	}
	return e.evictable()
}

func (c *cache) discount(e *entry, hash uint64) {
	if at := e.expires(); at != 0 {
		c.expiries.Delete(expiry{at, hash})
	}
	if !e.evictable() {
		c.pinnedBytes -= e.heapBytes()
		delete(c.largePins, e.valueReference().span)
	}
}

// note follows a change of the table, in which old or newer may be nil. Any write counts as a use.
func (c *cache) note(hash uint64, old, newer *entry) {
	if old != nil {
		c.discount(old, hash)
	}
	if newer != nil && c.count(newer, hash) {
		c.recent.add(hash, ringOf(newer))
	} else {
		c.recent.remove(hash)
	}
}

// SetKeeper implements store.Pool.
func (p *Pool) SetKeeper(keeper store.Keeper) {
	if p.cache != nil {
		p.cache.keeper = keeper
	}
}

// Touch implements store.Pool.
func (p *Pool) Touch(key []byte) {
	if p.cache != nil {
		p.cache.recent.touch(p.hash(key))
	}
}

// NextExpiry implements store.Pool.
func (p *Pool) NextExpiry() int64 {
	if p.cache != nil && p.volume.Fault() == nil {
		if first, found := p.cache.expiries.Min(); found {
			return first.unixNano
		}
	}
	return math.MaxInt64
}

// Mark implements store.Pool.
func (p *Pool) Mark(key []byte, mark store.Mark, expires int64) error {
	if p.cache == nil {
		return store.NotACache(p.volume.Name)
	}
	var pl place
	if err := p.locateForChange(key, &pl); err != nil {
		return err
	}
	e := *pl.entry()
	switch {
	case pl.garbled: // It would get a good checksum.
		return store.DamagedValue(key)
	case e.memories() > 0:
		return status.Errorf(status.Invalid, "plugin memory is never evicted, and cannot expire")
	case mark == store.Expire:
		e.setMarks(e.pinned(), expires)
	default:
		e.setMarks(mark == store.Pin, e.expires())
	}
	e.seal()
	p.replace(&pl, &e)
	return nil
}

// locateHash is locate for a key that is known only by its hash.
func (p *Pool) locateHash(hash uint64, pl *place) (found bool) {
	var err error
	if pl.block, err = p.newestBlock(blockOf(hash, p.root.blocks)); err != nil {
		return false
	}
	pl.hash, pl.home = hash, homeOf(hash)
	for hop := pl.read(pl.home).hop(); hop != 0; hop &= hop - 1 {
		pl.distance = uint64(bits.TrailingZeros64(hop))
		e := pl.entry()
		if e.empty() || !e.wellFormed(p.root.size) || e.keyHash(p.root.seed) != hash {
			continue
		}
		pl.garbled = e.check() != e.sum()
		if !pl.garbled || p.isGarbled(e) {
			return true
		}
	}
	return false
}

// inUse reports whether a plugin or a range write needs a key to stay where it is.
func (p *Pool) inUse(pl *place) bool {
	key := pl.entry().key(p.volume.Bytes())
	return p.awaitPatch(key) != nil || p.cache.keeper != nil && p.cache.keeper.Holds(key)
}

// drop erases a key of the pool's own accord. The transaction must have room.
func (p *Pool) drop(pl *place, expired bool) {
	p.dropped = *pl.entry()
	if err := p.remove(pl); err != nil {
		p.volume.Fail(err)
	} else if p.cache.droppedIn = p.volume.Open(); p.cache.keeper != nil {
		p.cache.keeper.Dropped(p.dropped.key(p.volume.Bytes()), expired)
	}
}

// dropsPerStep bounds the time that other requests wait.
const dropsPerStep = 256

// expire drops some of the keys whose time is over, and reports whether it did.
func (p *Pool) expire() (progress bool) {
	c := p.cache
	if c.expiries.Len() == 0 {
		return false
	}
	var due []expiry
	now := time.Now().UnixNano()
	c.expiries.Scan(func(x expiry) bool {
		if x.unixNano <= now {
			due = append(due, x)
		}
		return x.unixNano <= now && len(due) < dropsPerStep
	})
	for _, x := range due {
		var pl place
		switch {
		case p.makeRoom() != nil:
			return progress
		case !p.locateHash(x.hash, &pl) || pl.entry().expires() != x.unixNano: // Its entry is damaged.
			c.expiries.Delete(x)
		case !p.inUse(&pl):
			p.drop(&pl, true)
			progress = true
		}
	}
	return progress
}

// evictOne drops a key unless it is in use, and returns how many bytes and keys that was.
func (p *Pool) evictOne(hash uint64) (bytes, keys uint64) {
	var pl place
	switch {
	case !p.locateHash(hash, &pl):
		p.cache.recent.remove(hash)
	case p.inUse(&pl):
		p.cache.recent.touch(hash)
	default:
		bytes, keys = pl.entry().heapBytes(), 1
		p.drop(&pl, false)
	}
	return bytes, keys
}

// evictBytes drops the least recently used keys that have space, until that comes to bytes or a step is over. It
// reports whether there were any.
func (p *Pool) evictBytes(bytes uint64) bool {
	recent := &p.cache.recent
	var dropped, lastUse uint64
	for i := 0; i < dropsPerStep && dropped < bytes && recent.oldest(inHeap).exists(); i++ {
		if p.makeRoom() != nil {
			return true
		}
		victim := recent.oldest(inHeap)
		freed, _ := p.evictOne(victim.hash)
		dropped, lastUse = dropped+freed, victim.at
	}
	// Keys that are older still give back nothing now, but without them a table that has grown can shrink.
	for i := 0; i < dropsPerStep && dropped > 0 && p.root.blocks > 1<<p.root.firstLog && recent.oldest(inTable).at < lastUse && p.makeRoom() == nil; i++ {
		p.evictOne(recent.oldest(inTable).hash)
	}
	return dropped > 0
}

// evictKeys is evictBytes for slots of the table.
func (p *Pool) evictKeys(keys uint64) bool {
	recent := &p.cache.recent
	var dropped uint64
	for i := 0; i < dropsPerStep && dropped < keys && recent.count() > 0 && p.makeRoom() == nil; i++ {
		victim := recent.oldest(inHeap)
		if other := recent.oldest(inTable); other.at < victim.at {
			victim = other
		}
		_, one := p.evictOne(victim.hash)
		dropped += one
	}
	return dropped > 0
}
