package pmem

import (
	"bytes"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"
	"pgregory.net/rapid"

	"github.com/mcas-go/mcas/internal/status"
)

// memoryLog is a Log whose writes end at once.
type memoryLog []byte

func (l memoryLog) Size() uint64        { return uint64(len(l)) }
func (l memoryLog) Close()              {}
func (l memoryLog) Read(b []byte) error { copy(b, l); return nil }

func (l memoryLog) Write(offset uint64, b []byte) Job {
	copy(l[offset:], b)
	return Finished{}
}

const (
	testIdentity = 7
	testPoolSize = DataStart + BlockSize
)

// FuzzReplay gives its frames good checksums, since no fuzzer would find them.
func FuzzReplay(f *testing.F) {
	b, pool := newBatch(), bytes.Repeat([]byte{1}, testPoolSize)
	_, place := b.find(RootStart)
	b.add(place, RootStart, &Line{1})
	b.logged, b.loggedBytes, b.synced = []span{{DataStart, 100}}, 100, []span{{DataStart + 50, 200}}
	sample := redoLog{file: make(memoryLog, 4*BlockSize)}
	if err := sample.begin(testIdentity); err != nil || !sample.append(b, pool) {
		f.Fatal("cannot write a frame:", err)
	}
	frame := sample.buffer[frameSyncedAt:le.Uint32(sample.buffer[frameLengthAt:])]
	f.Add(frame, frame, []byte{}, uint16(0))
	f.Add(frame[:40], []byte{}, []byte{1, 2, 3}, uint16(8192))
	f.Add(frame, frame, []byte{9}, uint16(40))

	f.Fuzz(func(t *testing.T, first, second, junk []byte, junkAt uint16) {
		image := make(memoryLog, 4*BlockSize)
		log := redoLog{file: image}
		if err := log.begin(testIdentity); err != nil {
			t.Fatal(err)
		}
		for i, body := range [][]byte{first, second} {
			frame := image[ringStart+i*BlockSize:][:BlockSize]
			length := frameSyncedAt + copy(frame[frameSyncedAt:], body)
			le.PutUint64(frame[frameSequenceAt:], uint64(i+1))
			le.PutUint32(frame[frameLengthAt:], uint32(length))
			le.PutUint64(frame, xxh3.HashSeed(frame[frameSequenceAt:length], log.anchor.seed))
		}
		copy(image[int(junkAt)%len(image):], junk)

		pool := make([]byte, testPoolSize)
		err := (&redoLog{file: image}).replay(testIdentity, pool, new(Redone))
		if code := status.Of(err); code != status.OK && code != status.Corrupt && code != status.VersionMismatch {
			t.Fatal(err)
		}
		untouched := slices.Concat(pool[:RootStart], pool[journalStart:DataStart])
		if err != nil {
			untouched = pool
		}
		if !bytes.Equal(untouched, zeros[:len(untouched)]) {
			t.Fatalf("a replay that gave %v wrote where it must not", err)
		}
	})
}

func TestSpanSetKeepsWritesOutOfWhatItCovers(t *testing.T) {
	const size = 64
	spans := rapid.Custom(func(t *rapid.T) span {
		offset := rapid.Uint64Range(0, size-1).Draw(t, "offset")
		return span{offset, rapid.Uint64Range(1, size-offset).Draw(t, "size")}
	})
	rapid.Check(t, func(t *rapid.T) {
		w, data := spans.Draw(t, "write"), make([]byte, size)
		for i := range data {
			data[i] = byte(i + 1)
		}
		var set spanSet
		var got, want [size]byte
		copy(want[w.offset:], data[:w.size])
		for _, s := range rapid.SliceOfN(spans, 0, 5).Draw(t, "set") {
			set.add(s)
			clear(want[s.offset:s.end()])
		}
		for _, piece := range set.appendOutside(nil, pendingWrite{w.offset, data[:w.size]}) {
			copy(got[piece.offset:], piece.data)
		}
		if got != want {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestNoFlippedBitGivesAValidState(t *testing.T) {
	for _, s := range []state{newState(stateWhole, 0), newState(stateLogged, 0), newState(stateExposed, 0x123456789abc)} {
		for bit := range 64 {
			if s.check() != nil || (s^1<<bit).check() == nil {
				t.Fatalf("state %x, bit %d", s, bit)
			}
		}
	}
}

// A frame that is too long would be written and acknowledged, and never replayed.
func TestFullestTransactionFitsAFrame(t *testing.T) {
	const oneOperation = 2*LoggedLimit + 64<<10 // a key, a value and a block of the table
	if most := frameHeaderSize + (crowdedSpans+4)*spanSize + crowdedBytes + oneOperation + maxRecords*recordSize; most > maxFrame {
		t.Fatalf("a frame can have %d bytes", most)
	}
	if ring := logSize(0) - ringStart; ring <= 2*maxFrame {
		t.Fatalf("an empty ring of %d bytes may have no room for a frame", ring)
	}
}
