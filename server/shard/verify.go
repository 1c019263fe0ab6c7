package shard

import (
	"bytes"
	"hash/crc32"

	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/store"
)

const (
	// A value of up to this size is verified in one go, since that takes less time than arranging for slices.
	verifiedAtOnce = 64 << 10
	// A range of a longer value is not worth reading all of it for, unless the handle asks for that.
	verifiedForRange = 512 << 10
)

// checkValue verifies a small value on every read, and a larger one on its first since it was written or the pool
// was opened, unless always is set. It leaves a long one unverified, for the caller to do in slices.
func (s *Shard) checkValue(p *pool, key []byte, value *store.Value, always bool) (unverified bool, err error) {
	switch {
	case len(value.Bytes) > wire.InlineLimit && !always && p.store.Trusted(value.Offset):
		return false, nil
	case len(value.Bytes) <= wire.InlineLimit && value.Intact():
		return false, nil
	case p.store.Damaged(value.ID()):
		return false, s.damaged(p, key, value)
	case len(value.Bytes) > verifiedAtOnce:
		return true, nil
	}
	return false, s.judge(p, key, value, value.Intact())
}

// judge takes in the result of reading a whole value, and returns what its reader gets.
func (s *Shard) judge(p *pool, key []byte, value *store.Value, intact bool) error {
	if !intact {
		return s.damaged(p, key, value)
	}
	p.store.NoteIntact(value)
	return nil
}

// checksum works out the CRC-32 of a value in slices.
type checksum struct {
	value store.Value
	done  int
	crc   uint32
}

func (k *checksum) finished() bool { return k.done == len(k.value.Bytes) }

func (k *checksum) matches() bool { return k.crc == k.value.CRC32() }

// advance does one slice, and returns its length.
func (k *checksum) advance() int {
	rest := k.value.Bytes[k.done:]
	slice := rest[:min(len(rest), bytesPerTurn)]
	k.crc = crc32.Update(k.crc, crc32.IEEETable, slice)
	k.done += len(slice)
	return len(slice)
}

// verification compares a long value with its checksum, for a client's read. Its owner keeps the value pinned.
type verification struct {
	checksum
	pool *pool
	key  []byte
	err  error // what the reader gets, once it has finished
}

func newVerification(p *pool, key []byte, value *store.Value) *verification {
	return &verification{checksum: checksum{value: *value}, pool: p, key: bytes.Clone(key)}
}

func (v *verification) slice(s *Shard) {
	s.touching = v.pool
	v.advance()
	if v.finished() {
		v.err = s.judge(v.pool, v.key, &v.value, v.matches())
	}
}

// As a job, a verification has the connection's request wait for it.
func (v *verification) step(c *conn) bool {
	v.slice(c.shard)
	if v.finished() {
		c.endJob()
	}
	return true
}

func (v *verification) awaits() transport.Interest { return 0 }
func (v *verification) end(*conn)                  {}

// verifyLocated does a slice for the oldest value that the client is copying, and reports whether there is one.
// The client hears the result when it releases the value.
func (c *conn) verifyLocated() bool {
	for len(c.unverified) > 0 {
		if v := c.unverified[0]; !v.finished() {
			v.slice(c.shard)
			return true
		}
		c.unverified[0] = nil
		c.unverified = c.unverified[1:]
	}
	return false
}

// pendingRead is a read that waits for its value to be verified. It is then answered with that very value, since
// a key that is written often might never have one that is verified already.
type pendingRead struct {
	pin
	verification *verification
}

func (c *conn) startPendingRead(p *pool, key []byte, value *store.Value) error {
	c.pending = &pendingRead{newPin(p, value.Offset, false), newVerification(p, key, value)}
	c.startJob(c.pending.verification)
	return store.ErrAgain
}

func (c *conn) endPendingRead() {
	if c.pending != nil {
		c.pending.end()
		c.pending = nil
	}
}

// verifyForPlugins is checkValue for the call v, whose lock keeps the value as it is. It returns store.ErrAgain
// between slices.
func (x *plugins) verifyForPlugins(v *invocation, key []byte, value *store.Value, always bool) error {
	unverified, err := x.shard.checkValue(x.pool, key, value, always)
	if !unverified {
		return err
	}
	if !v.checksum.value.Same(value) || v.checksum.finished() {
		v.checksum = checksum{value: *value}
	}
	v.checksum.advance()
	if !v.checksum.finished() {
		x.sliced = true
		return store.ErrAgain
	}
	return x.shard.judge(x.pool, key, value, v.checksum.matches())
}

// verifyReplaced comes before a plugin replaces a value whole. The new bytes get a new checksum, and may be a copy
// of old ones that have been damaged since they were verified, in this call or, if they are trusted, an earlier one.
func (x *plugins) verifyReplaced(v *invocation, key []byte) error {
	pool, value := x.pool.store, &x.shard.value
	// The host got its own copy of a short value just as that was verified.
	if pool.Get(key, value) != nil || len(value.Bytes) <= copiedToHost {
		return nil
	}
	shown := v.target.shown && bytes.Equal(key, v.key) || x.call.held[string(key)].shown
	if !shown && !pool.Trusted(value.Offset) {
		return nil
	}
	return x.verifyForPlugins(v, key, value, true)
}
