package pmem

import (
	"slices"
	"sort"

	"github.com/zeebo/xxh3"
)

// plausibleFrames is far more than a log holds, and far less than the distance between random numbers.
const plausibleFrames = 1 << 24

// replay redoes in the mapping every frame from the log's anchor on.
func (l *redoLog) replay(identity uint64, mapping []byte, redone *Redone) error {
	const largestLog = 1 << 30
	if size := l.file.Size(); size < ringStart || size > largestLog || size%BlockSize != 0 {
		return Corrupt("its log has the impossible size of %d bytes", size)
	}
	image := alignedBuffer(int(l.file.Size()))
	if err := l.file.Read(image); err != nil {
		return err
	}
	if err := l.findAnchor(image, identity); err != nil {
		return err
	}
	frames, err := l.findFrames(image)
	if err != nil {
		return err
	}
	missing := l.anchor.tail.sequence + uint64(len(frames))
	if ahead := (le.Uint64(mapping[appliedAt:]) ^ l.anchor.seed) - missing; ahead > 0 && ahead < plausibleFrames {
		return Corrupt("frame %d of its log fails its checksum, and had been acknowledged", missing)
	}

	// Space that was freed and then given to a large value must not get its old contents back. So the
	// frames are read newest first, and each loses what a later one says was synced.
	var synced spanSet
	var writes []pendingWrite
	for _, frame := range slices.Backward(frames) {
		own, ownSynced, ok := decodeFrame(frame, len(mapping))
		if !ok {
			return Corrupt("its log points outside its file, which may be cut short")
		}
		for _, w := range slices.Backward(own) {
			writes = synced.appendOutside(writes, w)
		}
		for _, s := range ownSynced {
			synced.add(s)
		}
	}
	for _, w := range slices.Backward(writes) {
		redone.Bytes += copy(mapping[w.offset:], w.data)
	}
	redone.Transactions = len(frames)
	return nil
}

func (l *redoLog) findAnchor(image []byte, identity uint64) error {
	found := false
	for at := 0; at < ringStart; at += BlockSize {
		a, version, ok := decodeAnchor(image[at:])
		if ok && version != FormatVersion { // The other anchor would be out of date.
			return VersionError(uint32(version))
		}
		if ok && (!found || a.generation > l.anchor.generation) {
			l.anchor, found = a, true
		}
	}
	switch {
	case !found && string(image[:len(logMagic)]) != logMagic:
		return Corrupt("its log does not start with the magic number of a log")
	case !found && le.Uint64(image[len(logMagic):]) != FormatVersion:
		return VersionError(le.Uint32(image[len(logMagic):]))
	case !found:
		return Corrupt("its log's header fails its checksum")
	case l.anchor.identity != identity:
		return Corrupt("its log belongs to another pool")
	case l.anchor.size != uint64(len(image)):
		return Corrupt("its log has %d bytes instead of %d", len(image), l.anchor.size)
	}
	return nil
}

// findFrames returns the frames in order. Only the newest can have been torn by a crash, because the next
// is written after it is durable. Any other gap is damage.
func (l *redoLog) findFrames(image []byte) ([][]byte, error) {
	first := l.anchor.tail.sequence
	bySequence := map[uint64][]byte{}
	for at := uint64(ringStart); at < uint64(len(image)); {
		rest := image[at:]
		sequence, length := le.Uint64(rest[frameSequenceAt:]), uint64(le.Uint32(rest[frameLengthAt:]))
		if sequence-first < plausibleFrames && length >= frameHeaderSize && length <= min(maxFrame, uint64(len(rest))) &&
			le.Uint64(rest) == xxh3.HashSeed(rest[frameSequenceAt:length], l.anchor.seed) {
			bySequence[sequence] = rest[:length]
			at += roundToBlock(length)
		} else {
			at += BlockSize
		}
	}
	frames := make([][]byte, len(bySequence))
	for i := range frames {
		if frames[i] = bySequence[first+uint64(i)]; frames[i] == nil {
			return nil, Corrupt("frame %d of its log fails its checksum, and later frames exist", first+uint64(i))
		}
	}
	return frames, nil
}

type pendingWrite struct {
	offset uint64
	data   []byte
}

func decodeFrame(frame []byte, poolSize int) (writes []pendingWrite, synced []span, ok bool) {
	syncedCount, loggedCount := uint64(le.Uint32(frame[frameSyncedAt:])), le.Uint64(frame[frameLoggedAt:])
	rest := frame[frameHeaderSize:]
	if loggedCount > maxFrame || (syncedCount+loggedCount)*spanSize > uint64(len(rest)) {
		return nil, nil, false
	}
	spans := make([]span, syncedCount+loggedCount)
	for i := range spans {
		spans[i], rest = span{le.Uint64(rest), le.Uint64(rest[8:])}, rest[spanSize:]
		if !writable(spans[i], poolSize) {
			return nil, nil, false
		}
	}
	for _, s := range spans[syncedCount:] {
		if s.size > uint64(len(rest)) {
			return nil, nil, false
		}
		writes, rest = append(writes, pendingWrite{s.offset, rest[:s.size]}), rest[s.size:]
	}
	for ; len(rest) > 0; rest = rest[recordSize:] {
		if len(rest) < recordSize || !writable(span{le.Uint64(rest), LineSize}, poolSize) {
			return nil, nil, false
		}
		writes = append(writes, pendingWrite{le.Uint64(rest), rest[8:recordSize]})
	}
	return writes, spans[:syncedCount], true
}

// spanSet is a union of spans, sorted and disjoint.
type spanSet []span

// firstAfter returns the index of the first span that ends after offset.
func (set spanSet) firstAfter(offset uint64) int {
	return sort.Search(len(set), func(i int) bool { return set[i].end() > offset })
}

func (set *spanSet) add(s span) {
	start, end := s.offset, s.end()
	first := set.firstAfter(start)
	last := first
	for ; last < len(*set) && (*set)[last].offset < end; last++ {
		start, end = min(start, (*set)[last].offset), max(end, (*set)[last].end())
	}
	*set = slices.Replace(*set, first, last, span{start, end - start})
}

// appendOutside appends the pieces of w that the set does not cover.
func (set spanSet) appendOutside(writes []pendingWrite, w pendingWrite) []pendingWrite {
	at, end := w.offset, w.offset+uint64(len(w.data))
	for _, s := range set[set.firstAfter(at):] {
		if s.offset >= end {
			break
		}
		if s.offset > at {
			writes = append(writes, pendingWrite{at, w.data[at-w.offset : s.offset-w.offset]})
		}
		at = s.end()
	}
	if at < end {
		writes = append(writes, pendingWrite{at, w.data[at-w.offset:]})
	}
	return writes
}
