package shard

import (
	"bytes"
	"time"
	"unsafe"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

// replica is what the shard knows of its copy of a replicated partition.
type replica struct {
	backlog *backlog.Backlog // nil unless it is the primary
	// written has the newest record for the keys of each hash. A collision can only make a read wait.
	written [1024]uint64
	// ranges has the keys with a range write that is not in the backlog yet. It changes the value in place, so
	// all else must wait until it is.
	ranges  map[string]struct{}
	lent    int   // values that records point to
	peers   Peers // nil outside a cluster
	mending mending
	// progress is the newest, which may not be durable yet.
	progress     Progress
	progressLine pmem.Line // It is here so that a write allocates none.
}

func (r *replica) lastWrite(key []byte) *uint64 {
	return &r.written[xxh3.Hash(key)%uint64(len(r.written))]
}

// isLeaving reports whether the pool is a copy that this shard is giving up.
func (p *pool) isLeaving() bool { return p.broken == wire.Moved } //nolint:errorlint // never wrapped

// hasKey reports whether key belongs here. Plugin memory stays with the plugin that made it.
func (p *pool) hasKey(key []byte) bool {
	return p.part.IsWhole() || store.IsMemory(key) ||
		placement.Of(unsafe.String(unsafe.SliceData(key), len(key)), int(p.part.Count)) == int(p.part.Index)
}

func errOtherPartition(p *pool, key []byte) error {
	return status.Errorf(status.NotSupported, "key %s is in another partition of pool %s; keys that are used together need the same {tag}",
		status.Quote(string(key)), status.Quote(p.name))
}

func errCannotReplicate(p *pool) error {
	return status.Errorf(status.NotSupported, "pool %s is replicated, and what a plugin writes cannot be; only READ_ONLY invocations that put nothing work there",
		status.Quote(p.name))
}

// admitToPartition returns nil if a data call can go on.
func (c *conn) admitToPartition(p *pool, key, body []byte) error {
	keys := [...][]byte{key, key}
	if c.request.Op == wire.OpRename {
		keys[1] = body
	}
	if !p.hasKey(keys[0]) {
		return errOtherPartition(p, keys[0])
	} else if c.request.Op == wire.OpRename && !p.hasKey(keys[1]) {
		return errOtherPartition(p, keys[1])
	}
	r := p.replica
	if err := c.checkPrimary(p); err != nil || r == nil {
		return err
	}
	if c.request.Op < wire.OpPut {
		return nil
	}
	if shortage := r.backlog.Shortage(); shortage != nil && !c.request.Op.IsInvocation() {
		return c.awaitCopies(shortage)
	}
	if r.backlog.Crowded() || r.isPatched(keys[0]) || r.isPatched(keys[1]) {
		return store.ErrAgain
	}
	return nil
}

// awaitCopies makes a write wait while its partition has too few copies. It refuses the write a little before the
// client gives up, so that the client hears why, and that nothing was applied.
func (c *conn) awaitCopies(shortage error) error {
	timeout := time.Duration(c.request.TimeoutMS) * time.Millisecond
	margin := min(timeout/5, time.Second)
	c.wait()
	// The rest of a batch shares the deadline of the write that was refused first, and is known by the same timeout.
	if c.shard.now < c.refused.deadline && c.request.TimeoutMS == c.refused.timeoutMS {
		return shortage
	}
	if c.shard.now < c.deadline-margin {
		return store.ErrAgain
	}
	c.refused = refusedWrite{c.deadline, c.request.TimeoutMS}
	return shortage
}

// refusedWrite is one that has waited for copies in vain.
type refusedWrite struct {
	deadline  time.Duration
	timeoutMS uint32
}

func (r *replica) isPatched(key []byte) bool {
	_, patched := r.ranges[string(key)]
	return patched
}

// checkPrimary returns nil unless p is a copy that may not be the primary. It reads the clock after the request
// has arrived, so even a process that was stopped just before cannot answer with a value that is out of date.
func (c *conn) checkPrimary(p *pool) error {
	if r := p.replica; r == nil || r.backlog != nil && !c.turnedAway && r.backlog.Serving() {
		return nil
	}
	c.turnedAway = true
	return wire.Moved
}

// holdForBackups keeps the next reply back until the backups have all records up to that one.
func (c *conn) holdForBackups(p *pool, record uint64) {
	if p.replica == nil || p.replica.backlog == nil {
		return
	}
	b := p.replica.backlog
	if record = min(record, b.Newest()); record > b.Committed() {
		if c.startHold(p); c.heldIn == nil || c.heldIn == b { // Otherwise the connection is about to be closed.
			c.heldIn, c.heldRecord = b, max(record, c.heldRecord)
		}
	}
}

// holdForCopies is holdForBackups for the reply to a write, which also waits while there are too few copies.
func (c *conn) holdForCopies(p *pool) {
	b := p.replica.backlog
	if b == nil || b.Newest() <= b.Protected() {
		return
	}
	c.startHold(p)
	if c.heldIn == nil || c.heldIn == b {
		c.heldIn, c.heldRecord, c.heldWrite = b, b.Newest(), true
	}
}

// backupsHaveHeld reports whether the held replies wait for no other copy any more.
func (c *conn) backupsHaveHeld() bool {
	if c.heldWrite {
		return c.heldIn.Protected() >= c.heldRecord
	}
	return c.heldIn.Committed() >= c.heldRecord
}

// replicate records the write that the request has just made.
func (c *conn) replicate(p *pool, key, body []byte) {
	var record backlog.Record
	switch r := &c.request; r.Op {
	case wire.OpRename:
		record, key = backlog.Record{Kind: backlog.Rename, From: bytes.Clone(key)}, body
	case wire.OpPutRange:
		record = backlog.Record{Kind: backlog.Range, Offset: r.Offset, Length: r.Size, RangeCRC32: c.job.(*upload).crc}
	}
	if err := c.shard.record(p, key, record); err != nil { // This copy has a write that the others never will.
		p.store.Fail(err)
		p.replica.backlog.End()
	}
}

// record appends a key's newest state to the backlog. The given record says how that came about, if it has a kind.
func (s *Shard) record(p *pool, key []byte, record backlog.Record) error {
	value := &s.value
	switch err := p.store.Latest(key, value); {
	case status.Of(err) == status.KeyNotFound:
		record.Kind = backlog.Erase
	case err != nil:
		return err
	case len(value.Bytes) <= wire.InlineLimit:
		record.Value, record.UnixNano = bytes.Clone(value.Bytes), value.UnixNano
	default:
		held := newPin(p, value.Offset, false)
		record.Value, record.UnixNano = value.Bytes, value.UnixNano
		p.replica.lent++
		record = record.Borrowing(func() {
			s.post(func() bool {
				p.replica.lent--
				held.end()
				return true
			})
		})
	}
	if record.Key = bytes.Clone(key); record.Kind == 0 {
		record.Kind = backlog.Set
	}
	if record.Kind != backlog.Erase {
		record.CRC32 = value.CRC32()
	}
	r := p.replica
	number := r.backlog.Append(record)
	s.handedOff = true
	if !record.Resent {
		position, _ := r.backlog.Positions()
		p.setProgress(Progress{Position: position})
		s.setWorking(p)
	}
	if *r.lastWrite(key) = number; record.Kind == backlog.Rename {
		*r.lastWrite(record.From) = number
	}
	return nil
}

func (r *replica) startRange(key []byte) *backlog.Backlog {
	r.ranges[string(key)] = struct{}{}
	return r.backlog
}

// endRange lets other requests at the key again. A write that goes on without its client is recorded first.
func (s *Shard) endRange(p *pool, key []byte, unrecorded bool) {
	finish := func() bool {
		if s.touching = p; unrecorded && p.broken == nil && p.replica.backlog != nil {
			if err := s.record(p, key, backlog.Record{}); isAgain(err) {
				return false
			} else if err != nil {
				p.replica.backlog.End()
			}
		}
		delete(p.replica.ranges, string(key))
		return true
	}
	if !finish() {
		s.post(finish)
	}
}
