package shard

import (
	"bytes"
	"cmp"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

func (c *conn) writeOptions() store.Write {
	r := &c.request
	if c.shard.writeTime == 0 {
		c.shard.writeTime = time.Now().UnixNano()
	}
	write := store.Write{UnixNano: c.shard.writeTime, DontStomp: r.Flags&wire.FlagDontStomp != 0}
	if r.Op == wire.OpPut {
		write.Expires = expiryAfter(r.Offset)
	}
	return write
}

func (c *conn) write(p *pool, key, body []byte) (err error) {
	if c.request.Op == wire.OpPut {
		if err := c.shard.limits.checkStored(len(key), c.request.Size); err != nil {
			return err
		}
	}
	if c.shard.supervisor != nil {
		if err := c.awaitWrite(p, key, body); err != nil {
			return err
		}
	}
	if op := c.request.Op; op == wire.OpMark || op == wire.OpRename {
		if err := c.shard.checkEntry(p, key); err != nil {
			return err
		}
	}
	switch r := &c.request; {
	case r.Op == wire.OpErase:
		err = p.store.Erase(key)
	case r.Op == wire.OpMark:
		err = c.mark(p, key)
	case r.Op == wire.OpRename:
		if err := c.shard.limits.checkStored(len(body), 0); err != nil {
			return err
		}
		if err = p.store.Rename(key, body, c.writeOptions()); err == nil {
			p.noteChange(body)
		} else if status.Of(err) == status.KeyExists {
			key = body
		}
	case r.Op == wire.OpPut && r.StreamLen() == 0 && r.Flags&wire.FlagRemote == 0:
		err = p.store.Put(key, body, c.writeOptions())
	default:
		if err = c.startUpload(p, key, body); err == nil {
			return nil
		}
	}
	return c.concludeWrite(p, key, body, err)
}

// awaitWrite returns nil unless plugins hold a key that the write changes, or are too far behind with signals.
func (c *conn) awaitWrite(p *pool, key, body []byte) error {
	if c.shard.signals != 0 && p.plugins != nil && p.plugins.crowded() {
		return store.ErrAgain
	}
	if err := c.awaitKey(p, key, true); err != nil || c.request.Op != wire.OpRename {
		return err
	}
	return c.awaitKey(p, body, true)
}

func errKeyExists(p *pool, key []byte) error {
	return status.Errorf(status.KeyExists, "key %s exists in pool %s already", status.Quote(string(key)), status.Quote(p.name))
}

// concludeWrite acknowledges a write, or returns the error to fail it with.
func (c *conn) concludeWrite(p *pool, key, body []byte, err error) error {
	if p.replica != nil && p.replica.lent > 0 && status.Of(err) == status.PoolFull { // Space is about to come back.
		err = store.ErrAgain
	}
	if isAgain(err) {
		c.shard.setWorking(p)
		return err
	}
	if err == nil {
		if p.replica != nil {
			c.replicate(p, key, body)
		}
		if p.noteChange(key); c.shard.signals != 0 && c.request.Op != wire.OpMark && c.signalWrite(p, key, body) {
			return nil
		}
	}
	c.hold(p)
	switch {
	case err == nil:
		return c.succeed(0, nil)
	case status.Of(err) == status.KeyExists:
		return errKeyExists(p, key)
	case p.store.Fault() != nil:
		return p.refusal()
	}
	return err
}

// upload receives a value into its final place, and then puts it.
type upload struct {
	pool       *pool
	key        []byte
	value      store.Upload     // nil once it has ended
	crc        uint32           // of its bytes, once they have all come
	transfer   *transfer        // set while the value comes by RDMA
	patchedIn  *backlog.Backlog // set for a range write to a replicated pool
	unrecorded bool             // it was given up too late to stop it
}

func (c *conn) startUpload(p *pool, key, body []byte) (err error) {
	r := &c.request
	if r.Op == wire.OpPutRange {
		if err := c.checkRange(p, key); err != nil {
			return err
		}
	}
	var x *exposure
	if r.Flags&wire.FlagRemote != 0 {
		if x, err = c.shard.exposureOf(p, c.remote.Domain()); err != nil {
			return err
		}
	}
	value, err := p.store.Reserve(key, r.Size, c.writeOptions())
	if err != nil {
		return err
	}
	u := &upload{pool: p, key: bytes.Clone(key), value: value}
	p.users++
	if c.startJob(u); p.replica != nil && r.Op == wire.OpPutRange {
		u.patchedIn = p.replica.startRange(key)
	}
	if x != nil {
		t := c.newTransfer(transport.FromPeer, x, value.Offset(), r.Size)
		u.transfer = &t
	} else if len(body) > 0 {
		value.Advance(copy(value.Buffer(), body))
	}
	c.countStream(r.StreamLen(), 0)
	return nil
}

// checkRange refuses a range write before its bytes come. It is a read, so it waits as one.
func (c *conn) checkRange(p *pool, key []byte) error {
	if c.held != nil {
		return store.ErrAgain
	}
	value := &c.shard.value
	if err := p.store.Get(key, value); err != nil {
		return err
	}
	// A short value is copied, and gets a new checksum. A long one has its checksum adjusted, which keeps any damage
	// visible, so it need not be read.
	if _, err := c.shard.checkValue(p, key, value, len(value.Bytes) < store.PatchFrom); err != nil {
		return err
	}
	p.store.Touch(key) // so that making room for the range does not evict the value
	return store.CheckRange(key, uint64(len(value.Bytes)), c.request.Offset, c.request.Size)
}

func (u *upload) step(c *conn) (progress bool) {
	c.shard.touching = u.pool
	if u.transfer != nil {
		return u.pull(c) || u.transfer == nil
	}
	for moved := 0; len(u.value.Buffer()) > 0; progress = true {
		if moved >= bytesPerTurn {
			return true
		}
		n, err := c.in.ReadThrough(c.link, u.value.Buffer())
		if c.readable = n > 0; err != nil {
			c.linkFailed(err)
		}
		if n == 0 || err != nil {
			return progress
		}
		u.value.Advance(n)
		moved += n
	}
	return u.put(c) || progress
}

func (u *upload) put(c *conn) bool {
	var err error
	if !u.value.Patching() { // A plugin that has asked for the key since then waits for this.
		err = c.awaitKey(u.pool, u.key, true)
	}
	if u.patchedIn == nil || u.patchedIn.Ended() { // A handover waits for a range write, which it may be too late to stop.
		err = cmp.Or(c.checkPrimary(u.pool), err)
	}
	u.crc = u.value.Checksum()
	switch {
	case err != nil:
	case c.request.Op == wire.OpPut:
		err = u.value.Put(u.key, c.writeOptions())
	default:
		err = u.value.PutRange(u.key, c.request.Offset, c.writeOptions())
	}
	if err == nil {
		u.value = nil
	}
	if err = c.concludeWrite(u.pool, u.key, nil, err); isAgain(err) {
		if !c.overdue() {
			return false
		}
		err = errWaited
	}
	if err != nil {
		u.unrecorded, u.value = u.value.Abort(), nil
		c.fail(err, u.unrecorded)
	}
	c.endJob()
	return true
}

func (u *upload) awaits() transport.Interest {
	if u.transfer != nil {
		return transport.Movement
	}
	if len(u.value.Buffer()) > 0 {
		return transport.Readable
	}
	return 0
}

func (u *upload) end(c *conn) {
	if u.value != nil {
		u.unrecorded = u.value.Abort()
	}
	if u.patchedIn != nil {
		c.shard.endRange(u.pool, u.key, u.unrecorded)
	}
	u.pool.users--
}

// skip reads past the value of a put that was refused.
type skip struct {
	left   uint64
	buffer []byte
}

func (c *conn) skipStream(size uint64) {
	if size > 0 {
		c.startJob(&skip{left: size, buffer: make([]byte, min(size, smallBuffer))})
	}
}

func (s *skip) step(c *conn) bool {
	n, err := c.in.ReadThrough(c.link, s.buffer[:min(s.left, uint64(len(s.buffer)))])
	c.readable = n > 0
	if s.left -= uint64(n); err != nil {
		c.linkFailed(err)
	} else if s.left == 0 {
		c.endJob()
	}
	return n > 0
}

func (s *skip) awaits() transport.Interest { return transport.Readable }
func (s *skip) end(*conn)                  {}
