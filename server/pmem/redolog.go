package pmem

import "github.com/zeebo/xxh3"

// The redo log makes transactions durable on an ordinary file, with one write for each group. The
// mapping gets a transaction only after the log has it, so the kernel may write pages back as it likes.
//
// The log is two anchors and then a ring of frames. The newer anchor says which frame is the first that
// the pool's file may lack. A checkpoint syncs the file and moves the anchor on.
const (
	ringStart = 2 * BlockSize
	maxFrame  = 2 << 20

	logMagic = "MCASREDO"

	// appliedAt is a word of the pool: the number of the first frame that it has not been given, masked
	// with the log's seed. It shows that a last frame was once durable, and so is damaged rather than torn.
	appliedAt = journalStart + 8
)

// logSize gives a large pool a longer log, because its checkpoints have more pages to write.
func logSize(poolSize int) uint64 {
	return uint64(min(max(poolSize/16, 8<<20), 64<<20)) &^ (BlockSize - 1)
}

// mark is a place in the log: a frame's number and where it starts, unless it had to wrap.
type mark struct{ sequence, offset uint64 }

type anchor struct {
	identity   uint64 // of the pool
	generation uint64
	seed       uint64 // of the frames' checksums: no old frame passes, nor a value that imitates one
	size       uint64
	tail       mark
}

const anchorSumAt = 64

func (a *anchor) encode(b []byte) {
	clear(b)
	copy(b, logMagic)
	for i, field := range [...]uint64{FormatVersion, a.identity, a.generation, a.seed, a.size, a.tail.sequence, a.tail.offset} {
		le.PutUint64(b[8+8*i:], field)
	}
	le.PutUint64(b[anchorSumAt:], xxh3.Hash(b[:anchorSumAt]))
}

func decodeAnchor(b []byte) (_ anchor, version uint64, whole bool) {
	field := func(i int) uint64 { return le.Uint64(b[8+8*i:]) }
	return anchor{identity: field(1), generation: field(2), seed: field(3), size: field(4), tail: mark{field(5), field(6)}},
		field(0), string(b[:8]) == logMagic && le.Uint64(b[anchorSumAt:]) == xxh3.Hash(b[:anchorSumAt])
}

// A frame's header. Then come the synced spans, the logged spans, their bytes, and the line records.
const (
	frameSequenceAt = 8 // after the checksum of all that follows
	frameLengthAt   = 16
	frameSyncedAt   = 20
	frameLoggedAt   = 24
	frameHeaderSize = 32
	spanSize        = 16
)

func roundToBlock(n uint64) uint64 { return (n + BlockSize - 1) &^ (BlockSize - 1) }

type redoLog struct {
	file    Log
	anchor  anchor // as it is in the file
	head    mark
	applied mark // the mapping has every frame before this
	buffer  []byte

	write       Job // of a frame or, if movingTo is set, of an anchor
	movingTo    *anchor
	sync        Job // of the pool's file, for a checkpoint
	syncedUntil mark
	starved     bool // a frame is waiting for room

	filledMeanwhile uint64 // how much of the ring was filled while the last checkpoint ran
}

// begin starts the log afresh. The pool's file must lack nothing.
func (l *redoLog) begin(identity uint64) error {
	l.head = mark{sequence: 1, offset: ringStart}
	l.applied, l.syncedUntil, l.filledMeanwhile = l.head, l.head, l.file.Size()
	l.anchor = anchor{identity: identity, generation: l.anchor.generation, seed: Random(), size: l.file.Size(), tail: l.head}
	l.buffer = alignedBuffer(BlockSize)
	for range 2 { // Both, because the old ones may be another pool's.
		l.anchor.generation++
		if err := l.writeAnchor(&l.anchor).Wait(); err != nil {
			return err
		}
	}
	return nil
}

func (l *redoLog) writeAnchor(a *anchor) Job {
	a.encode(l.buffer[:BlockSize])
	return l.file.Write(a.generation%2*BlockSize, l.buffer[:BlockSize])
}

// place returns where a frame of size bytes can go without reaching the tail.
func (l *redoLog) place(size uint64) (uint64, bool) {
	head, tail := l.head.offset, l.anchor.tail.offset
	switch {
	case head < tail:
		return head, head+size < tail
	case head+size <= l.anchor.size:
		return head, true
	}
	return ringStart, ringStart+size < tail
}

// append starts to write b as a frame, if the log is free and has room.
func (l *redoLog) append(b *batch, mapping []byte) bool {
	if l.write != nil {
		return false
	}
	length := uint64(frameHeaderSize+spanSize*(len(b.synced)+len(b.logged))+len(b.records)) + b.loggedBytes
	size := roundToBlock(length)
	offset, ok := l.place(size)
	if l.starved = !ok; l.starved {
		return false
	}
	if uint64(len(l.buffer)) < size {
		l.buffer = alignedBuffer(int(max(size, min(4*size, maxFrame))))
	}
	frame := l.buffer[:frameHeaderSize]
	le.PutUint64(frame[frameSequenceAt:], l.head.sequence)
	le.PutUint32(frame[frameLengthAt:], uint32(length))
	le.PutUint32(frame[frameSyncedAt:], uint32(len(b.synced)))
	le.PutUint64(frame[frameLoggedAt:], uint64(len(b.logged)))
	for _, spans := range [...][]span{b.synced, b.logged} {
		for _, s := range spans {
			frame = le.AppendUint64(le.AppendUint64(frame, s.offset), s.size)
		}
	}
	for _, s := range b.logged {
		frame = append(frame, mapping[s.offset:s.end()]...)
	}
	frame = append(frame, b.records...)
	le.PutUint64(frame, xxh3.HashSeed(frame[frameSequenceAt:], l.anchor.seed))
	clear(l.buffer[length:size])

	l.write = l.file.Write(offset, l.buffer[:size])
	l.head = mark{sequence: l.head.sequence + 1, offset: offset + size}
	return true
}

// poll reports whether the frame that was being written has become durable.
func (l *redoLog) poll() (bool, error) {
	if l.write == nil {
		return false, nil
	}
	done, err := l.write.Poll()
	if !done || err != nil {
		return false, err
	}
	l.write = nil
	if l.movingTo != nil {
		l.anchor, l.movingTo = *l.movingTo, nil
		l.filledMeanwhile = l.inUse()
		return false, nil
	}
	return true, nil
}

// checkpoint takes the next step toward freeing the ring, once its reserve is all that is left.
func (l *redoLog) checkpoint(pool File, mapping []byte) error {
	if l.sync != nil {
		done, err := l.sync.Poll()
		if !done || err != nil {
			return err
		}
		l.sync = nil
	}
	switch {
	case l.syncedUntil != l.anchor.tail:
		if l.write == nil {
			next := l.anchor
			next.generation, next.tail = next.generation+1, l.syncedUntil
			l.movingTo, l.write = &next, l.writeAnchor(&next)
		}
	case l.applied != l.anchor.tail && (l.starved || l.inUse() > l.anchor.size-l.reserve()):
		l.sync, l.syncedUntil = pool.Sync(mapping), l.applied
	}
	return nil
}

// reserve is the room that is kept for writes during a checkpoint. Each checkpoint stalls the disk, so they are
// as rare as the last one shows to be safe.
func (l *redoLog) reserve() uint64 {
	return min(max(4*l.filledMeanwhile, l.anchor.size/8), l.anchor.size/2)
}

func (l *redoLog) inUse() uint64 {
	ring := l.anchor.size - ringStart
	return (l.head.offset + ring - l.anchor.tail.offset) % ring
}

func (l *redoLog) busy() bool { return l.write != nil || l.sync != nil }

// wait blocks until one of the jobs in progress has ended.
func (l *redoLog) wait() {
	if l.write != nil {
		_ = l.write.Wait() // The next poll reports it.
	} else if l.sync != nil {
		_ = l.sync.Wait()
	}
}
