package shard

import (
	"bytes"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/index"
	"github.com/mcas-go/mcas/server/store"
)

// A call can hold this many keys, with this many bytes in their names and small values. So can a host between calls.
const (
	maxHeldKeys  = 1 << 16
	maxHeldBytes = 128 << 20
)

// callState belongs to the call that the host is working on.
type callState struct {
	held       map[string]claim // besides its target
	heldBytes  int
	opening    bool  // the key that is being opened was not held before
	calledBack bool  // so the host gets no other call until this one ends
	failure    error // of a change

	changes []store.Change
	bytes   []byte // that they point into
	applied int    // how many of them
	patched [][]byte
	search  *index.Search
	keys    index.Index // that the search runs on
}

func (c *callState) fail(err error) {
	if c.failure == nil {
		c.failure = err
	}
}

func (c *callState) keep(b []byte) []byte {
	c.bytes = append(c.bytes, b...)
	return c.bytes[len(c.bytes)-len(b):]
}

func (c *callState) lastChange() *store.Change { return &c.changes[len(c.changes)-1] }

func (c *callState) dropChanges() {
	for _, change := range c.changes[c.applied:] {
		if change.Upload != nil {
			change.Upload.Abort()
		}
	}
	clear(c.changes)
	if c.changes, c.bytes, c.applied = c.changes[:0], c.bytes[:0], 0; cap(c.bytes) > smallBuffer {
		c.changes, c.bytes = nil, nil
	}
}

func (c *callState) end(x *plugins) {
	c.dropChanges()
	for _, claim := range c.held {
		x.locks.release(claim)
	}
	c.held, c.heldBytes, c.calledBack, c.failure, c.patched, c.search, c.keys = nil, 0, false, nil, nil, nil, nil
	c.opening = false
}

// mayChange reports whether the call holds key for writing.
func (x *plugins) mayChange(v *invocation, key []byte) bool {
	return v.locked && v.target.exclusive && bytes.Equal(key, v.key) ||
		v.detachedKey != nil && bytes.Equal(key, v.detachedKey) || x.call.held[string(key)].exclusive
}

// placeChange makes room for the change that is arriving.
func (x *plugins) placeChange(v *invocation) error {
	in, call, kind := &x.in, &x.call, store.ChangeKind(x.in.header.Code)
	if in.discard = v.void != nil || call.failure != nil; in.discard {
		return nil
	}
	if kind < store.Set || kind > store.Patch || kind == store.Erase && in.left > 0 || !x.mayChange(v, in.key) || len(call.changes) > maxHeldKeys+1 {
		return errNonsense
	}
	var err error
	if len(call.bytes) > maxHeldBytes {
		err = status.Errorf(status.MaxReached, "the call has changed over %d bytes of keys and small values; commit more often", maxHeldBytes)
	} else if kind == store.Set && !store.IsMemory(in.key) {
		err = x.shard.limits.checkStored(len(in.key), in.left)
	}
	if err == nil && kind == store.Set && !in.verified {
		err = x.verifyReplaced(v, in.key)
		in.verified = err == nil
	}
	if err == nil && (kind == store.Patch || in.left > store.MaxChangeValue) {
		in.upload, err = x.pool.store.Reserve(nil, in.left, store.Write{})
	}
	if isAgain(err) {
		x.shard.setWorking(x.pool)
		return err
	}
	if in.discard = err != nil; in.discard {
		call.fail(err)
		return nil
	}
	if v.detached != nil && bytes.Equal(in.key, v.detachedKey) {
		v.detached.Abort()
		v.detached = nil
	}
	call.changes = append(call.changes, store.Change{Kind: kind, Key: call.keep(in.key), Upload: in.upload})
	return nil
}

// commit applies the call's changes, in one step unless they are too many.
func (x *plugins) commit(v *invocation) error {
	call, p := &x.call, x.pool
	if v.detached != nil {
		call.changes = append([]store.Change{{Kind: store.Set, Key: v.detachedKey, Upload: v.detached}}, call.changes...)
		v.detached = nil
	}
	if call.applied == len(call.changes) {
		return nil
	}
	x.shard.setWorking(p)
	step := call.changes[call.applied:]
	step = step[:store.Fits(step)]
	if err := p.store.Apply(step, store.Write{UnixNano: time.Now().UnixNano(), Since: v.unixNano}); err != nil {
		if p.store.Fault() != nil {
			return p.refusal()
		}
		return err
	}
	for _, change := range step {
		if p.noteChange(change.Key); change.Kind == store.Patch {
			call.patched = append(call.patched, bytes.Clone(change.Key))
		}
	}
	x.committed = p.store.Newest()
	v.applied, v.ticket = true, x.committed
	if call.applied += len(step); call.applied < len(call.changes) {
		x.sliced = true
		return store.ErrAgain
	}
	call.dropChanges()
	return nil
}

// commitAndWait returns nil once the changes are durable, and the host's mapping shows them.
func (x *plugins) commitAndWait(v *invocation) error {
	call, p := &x.call, x.pool
	if call.failure != nil {
		return call.failure
	}
	if err := x.commit(v); err != nil {
		if !isAgain(err) {
			call.fail(err)
		}
		return err
	}
	for len(call.patched) > 0 && !p.store.Pending(call.patched[0]) {
		call.patched = call.patched[1:]
	}
	switch {
	case p.fault != nil:
		return p.fault
	case p.durable < v.ticket || len(call.patched) > 0:
		return store.ErrAgain
	}
	x.out.message(link.Header{Kind: link.Answer}, nil)
	return nil
}
