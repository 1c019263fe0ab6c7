// Package backlog holds a primary's writes until its backups have them. The shard's thread appends, and a
// goroutine for each backup reads.
package backlog

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Further writes wait while a backlog has this much.
const (
	maxRecords = 1 << 14
	maxBytes   = 64 << 20
)

// Kind says what a Record does. Its number goes between nodes.
type Kind uint8

// The kinds.
const (
	Set    Kind = iota + 1
	Erase       // also of a key that is absent
	Rename      // From to Key
	Range       // Length bytes at Offset have changed
	Grow        // to Length bytes
)

// Record is one write. Value is the key's whole value afterwards, whatever the kind, so that a copy which lacked
// the one before can still follow.
type Record struct {
	Kind           Kind
	Key, From      []byte
	Value          []byte
	Offset, Length uint64
	UnixNano       int64
	CRC32          uint32 // of Value as it was written, so that damage does not spread
	// RangeCRC32 is that of the bytes of a Range, as they arrived at the primary. The first release leaves it 0.
	RangeCRC32 uint32
	// Resent marks a record that only repeats what the primary holds, for a copy that may differ. It is no new write.
	Resent bool

	position Position
	only     *Reader
	release  func()
}

// Position returns where the primary was once it had made the record.
func (r *Record) Position() Position { return r.position }

// For returns the record as one that only reader needs, or all if that is nil.
func (r Record) For(reader *Reader) Record {
	r.only = reader
	return r
}

// Borrowing returns the record as one that calls release, on any goroutine, once nobody reads its Value.
func (r Record) Borrowing(release func()) Record {
	r.release = release
	return r
}

func (r *Record) size() int { return len(r.Key) + len(r.From) + len(r.Value) }

// Term says on what terms a copy is the primary.
type Term struct {
	// Timeline and Epoch go into the positions of its writes, which follow Start.
	Timeline, Epoch uint64
	Start           Position
	// Clock is what leases are measured by.
	Clock func() time.Duration
}

// Backlog lasts while one copy is the primary. Its records are numbered from 1.
type Backlog struct {
	term                         Term
	wake                         func() // the shard
	newest, committed, protected atomic.Uint64
	servesUntil                  atomic.Int64
	crowded, ended               atomic.Bool
	shortage                     atomic.Pointer[error]

	lock                        sync.Mutex
	records                     []Record // the last is the newest
	bytes                       int
	readers                     map[*Reader]struct{}
	position, committedPosition Position
}

// New returns a backlog that does not serve yet. It calls wake when there is news for the shard.
func New(term Term, wake func()) *Backlog {
	return &Backlog{term: term, wake: wake, readers: map[*Reader]struct{}{}, position: term.Start}
}

// Positions returns that of the newest write, and the last one that every required reader has.
func (b *Backlog) Positions() (newest, committed Position) {
	b.lock.Lock()
	defer b.lock.Unlock()
	return b.position, b.committedPosition
}

// SetShortage says why there are too few copies to take writes, or nil if there are enough. It comes before the
// readers of the copies that have left are closed.
func (b *Backlog) SetShortage(reason error) {
	b.lock.Lock()
	defer b.lock.Unlock()
	b.shortage.Store(&reason)
	if b.settle() {
		b.wake()
	}
}

// Shortage returns what SetShortage was last given.
func (b *Backlog) Shortage() error {
	if reason := b.shortage.Load(); reason != nil {
		return *reason
	}
	return nil
}

// Protected returns the number of the last record that is on enough copies to be acknowledged to its writer. That is
// Committed, except during a shortage.
func (b *Backlog) Protected() uint64 { return b.protected.Load() }

// Newest returns the number of the last record.
func (b *Backlog) Newest() uint64 { return b.newest.Load() }

// Committed returns the number of the last record that every required reader has.
func (b *Backlog) Committed() uint64 { return b.committed.Load() }

// Crowded reports whether writes must wait.
func (b *Backlog) Crowded() bool { return b.crowded.Load() }

// HalfFull reports whether writes that can wait should.
func (b *Backlog) HalfFull() bool {
	b.lock.Lock()
	defer b.lock.Unlock()
	return len(b.records) >= maxRecords/2 || b.bytes >= maxBytes/2
}

// ServeUntil sets the time, by the term's clock, until which no other copy can become the primary.
func (b *Backlog) ServeUntil(until time.Duration) { b.servesUntil.Store(int64(until)) }

// Serving reports whether this copy is sure to be the primary at this moment.
func (b *Backlog) Serving() bool {
	return !b.ended.Load() && int64(b.term.Clock()) < b.servesUntil.Load()
}

// End says that no further record will be committed. It comes before the readers are closed.
func (b *Backlog) End() {
	b.lock.Lock()
	defer b.lock.Unlock()
	b.ended.Store(true)
	b.wake()
}

// Ended reports whether End was called.
func (b *Backlog) Ended() bool { return b.ended.Load() }

// Append returns the record's number.
func (b *Backlog) Append(record Record) uint64 {
	b.lock.Lock()
	defer b.lock.Unlock()
	if !record.Resent && record.Kind != Grow {
		b.position = Position{b.term.Timeline, b.term.Epoch, b.position.Count + 1}
	}
	record.position = b.position
	b.records, b.bytes = append(b.records, record), b.bytes+record.size()
	number := b.newest.Add(1)
	b.settle()
	for r := range b.readers {
		select {
		case r.news <- struct{}{}:
		default:
		}
	}
	return number
}

// settle follows the readers, and reports whether a request that was waiting can go on.
func (b *Backlog) settle() bool {
	newest := b.newest.Load()
	committed, needed := newest, uint64(0)
	for r := range b.readers {
		if needed = max(needed, newest-r.acknowledged); r.required {
			committed = min(committed, r.acknowledged)
		}
	}
	advanced := !b.ended.Load() && b.commit(committed)
	for uint64(len(b.records)) > needed {
		if b.bytes -= b.records[0].size(); b.records[0].release != nil {
			b.records[0].release()
		}
		b.records[0], b.records = Record{}, b.records[1:]
	}
	crowded := len(b.records) >= maxRecords || b.bytes >= maxBytes
	relieved := b.crowded.Swap(crowded) && !crowded
	return advanced || relieved
}

// commit notes that every required reader has a record, and reports whether that is news for a request.
func (b *Backlog) commit(number uint64) (advanced bool) {
	if number > b.committed.Load() {
		later := b.newest.Load() - number
		b.committedPosition = b.records[uint64(len(b.records))-later-1].position
		b.committed.Store(number)
		advanced = true
	}
	if b.Shortage() == nil && b.protected.Load() < b.committed.Load() {
		b.protected.Store(b.committed.Load())
		advanced = true
	}
	return advanced
}

// Reader is one backup's place in the backlog.
type Reader struct {
	backlog            *Backlog
	news               chan struct{}
	read, acknowledged uint64
	required           bool
}

// NewReader returns a reader of the records from now on.
func (b *Backlog) NewReader() *Reader {
	b.lock.Lock()
	defer b.lock.Unlock()
	r := &Reader{backlog: b, news: make(chan struct{}, 1), read: b.newest.Load(), acknowledged: b.newest.Load()}
	b.readers[r] = struct{}{}
	return r
}

func (r *Reader) change(edit func()) {
	b := r.backlog
	b.lock.Lock()
	defer b.lock.Unlock()
	if edit(); b.settle() {
		b.wake()
	}
}

// Require makes every later commit wait for the reader. It returns the last record that may be committed without.
func (r *Reader) Require() (newest uint64) {
	r.change(func() { r.required, newest = true, r.backlog.newest.Load() })
	return newest
}

// Acknowledge says that the backup has all records up to a number durably.
func (r *Reader) Acknowledge(number uint64) {
	r.change(func() { r.acknowledged = max(r.acknowledged, min(number, r.read)) })
}

// Position returns the last record that the backup has acknowledged, and the last that Next has returned.
func (r *Reader) Position() (acknowledged, read uint64) {
	r.backlog.lock.Lock()
	defer r.backlog.lock.Unlock()
	return r.acknowledged, r.read
}

// Close is for when nothing uses the records that Next returned any more.
func (r *Reader) Close() { r.change(func() { delete(r.backlog.readers, r) }) }

// Next waits for records, and gives the reader's own to take, with their numbers, until that returns false. It
// returns the number of the last that it has looked at.
func (r *Reader) Next(ctx context.Context, take func(number uint64, record *Record) bool) (uint64, error) {
	b := r.backlog
	for {
		b.lock.Lock()
		if unread := b.newest.Load() - r.read; unread > 0 {
			defer b.lock.Unlock()
			for rest := b.records[uint64(len(b.records))-unread:]; len(rest) > 0; rest = rest[1:] {
				if r.read++; (rest[0].only == nil || rest[0].only == r) && !take(r.read, &rest[0]) {
					break
				}
			}
			return r.read, nil
		}
		b.lock.Unlock()
		select {
		case <-r.news:
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
}
