package shard

import (
	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/store"
)

// keyLocks keeps plain requests away from the keys that plugins are using or about to use. Invocations do not
// lock each other out: their host takes them one at a time.
//
// A key goes by its 64-bit hash, so that a lock allocates nothing. A collision can only make a request wait.
type keyLocks struct {
	seed uint64
	held lockTable
}

type keyLock struct {
	readers, writers int32
	kept             int32 // how many of those outlast their calls
	changing         int32 // how many of the writers the host has been given
	// next has waited longest. Invocations let it go first, or a stream of them would keep it out for ever.
	next *conn
}

// claim is one hold on a key.
type claim struct {
	hash      uint64
	exclusive bool
	shown     bool // a plugin has been given the key's value under this claim
}

func (l *keyLocks) hash(key []byte) uint64 { return xxh3.HashSeed(key, l.seed) }

func (l *keyLocks) take(c claim)    { l.count(c, +1, 0) }
func (l *keyLocks) release(c claim) { l.count(c, -1, 0) }

func (l *keyLocks) keep(c claim, change int32) { l.count(c, change, change) }

// count adds holds, of which some are kept, or takes them away.
func (l *keyLocks) count(c claim, holds, kept int32) {
	lock := l.held.edit(c.hash)
	if lock.kept += kept; c.exclusive {
		lock.writers += holds
	} else {
		lock.readers += holds
	}
	l.held.tidy(lock)
}

// awaitKey returns nil if the request can read the key, or write it.
func (c *conn) awaitKey(p *pool, key []byte, writing bool) error {
	if p.plugins == nil {
		return nil
	}
	// A call lets go of its keys before its commit is durable, and a read that has waited for it must see that.
	if !writing && p.durable < p.plugins.committed && p.store.Pending(key) {
		return store.ErrAgain
	}
	if p.plugins.locks.held.count == 0 {
		return nil
	}
	locks := &p.plugins.locks
	hash := locks.hash(key)
	lock := locks.held.get(hash)
	if lock.writers == 0 && (!writing || lock.readers == 0) {
		return nil
	}
	if lock.next == nil {
		c.stopWaiting()
		locks.held.edit(hash).next, c.waitsIn, c.waitsFor = c, locks, hash
	}
	return store.ErrAgain
}

// awaitTurn returns nil if an invocation can queue for the key.
func (c *conn) awaitTurn(locks *keyLocks, hash uint64) error {
	if lock := locks.held.get(hash); lock.kept > 0 || lock.next != nil && lock.next != c {
		return store.ErrAgain
	}
	return nil
}

func (c *conn) stopWaiting() {
	if locks := c.waitsIn; locks != nil {
		lock := locks.held.edit(c.waitsFor)
		lock.next, c.waitsIn = nil, nil
		locks.held.tidy(lock)
	}
}
