package shard

import (
	"math"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/store"
)

// keeper is the shard's side of a pool that evicts.
type keeper struct {
	shard *Shard
	pool  *pool
}

func (k keeper) Holds(key []byte) bool {
	x := k.pool.plugins
	return x != nil && x.locks.held.count > 0 && x.locks.held.get(x.locks.hash(key)) != keyLock{}
}

func (k keeper) Dropped(key []byte, expired bool) {
	if k.pool.noteChange(key); expired {
		k.shard.stats.expired++
	} else {
		k.shard.stats.evicted++
	}
}

// expiryAfter turns a time to live in milliseconds into a time. Both are 0 for none.
func expiryAfter(ttl uint64) int64 {
	if ttl == 0 {
		return 0
	}
	return time.Now().UnixNano() + int64(min(ttl, wire.MaxTTL))*int64(time.Millisecond)
}

func (c *conn) mark(p *pool, key []byte) error {
	switch r := &c.request; r.Size {
	case wire.MarkPin:
		return p.store.Mark(key, store.Pin, 0)
	case wire.MarkUnpin:
		return p.store.Mark(key, store.Unpin, 0)
	case wire.MarkTTL:
		return p.store.Mark(key, store.Expire, expiryAfter(r.Offset))
	}
	return status.Errorf(status.Invalid, "there is no mark %d", c.request.Size)
}

// untilExpiry returns how long the shard can sleep before a key expires, if any will.
func (s *Shard) untilExpiry() (wait time.Duration, found bool) {
	const longest = time.Second // The time of day may be set meanwhile.
	first := int64(math.MaxInt64)
	for _, p := range s.caches {
		first = min(first, p.store.NextExpiry())
	}
	return min(time.Duration(first-s.epoch)-s.now+time.Millisecond, longest), first != math.MaxInt64
}

func (s *Shard) expireKeys() {
	for _, p := range s.caches {
		if p.store.NextExpiry() <= s.epoch+int64(s.now) {
			s.setWorking(p)
		}
	}
}
