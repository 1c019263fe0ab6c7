package heap

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"sort"

	"github.com/mcas-go/mcas/server/pmem"
)

// Ledger is the crash-consistent record of a heap. Reading it takes time in proportion to the pool's size
// and fragmentation, whatever the number of keys.
//
// Each chunk has a descriptor and a bitmap. In a slab, a bit marks a slot in use. Elsewhere a bit marks a
// granule where space changes between free and used, so an extent of any length flips two bits, and the
// bits between neighbours cancel. A change at the chunk's very start is in the descriptor.
type Ledger struct {
	volume *pmem.Volume
	arenas []arena
}

const (
	bitmapSize     = maxSlots / 8
	descriptorSize = 8
)

var le = binary.LittleEndian

// arena is the space that a pool was created with, or grew by. The first has its books at its start.
// The others have theirs at their end, where the last line says where the arena starts.
type arena struct{ start, end uint64 }

func (a arena) chunks() uint64 { return (a.end - a.start) / ChunkSize }

// books returns the range of the bitmaps, the descriptors and that line. There is one descriptor more
// than there are chunks, for an extent that ends with the arena.
func (a arena) books() extent {
	size := roundUp(a.chunks()*bitmapSize+(a.chunks()+1)*descriptorSize+pmem.LineSize, pageSize)
	if a.start == 0 {
		return extent{pmem.DataStart, size}
	}
	return extent{a.end - size, size}
}

func (a arena) bitmapAt(chunk uint64) uint64 {
	return a.books().offset + (chunk-a.start)/ChunkSize*bitmapSize
}

func (a arena) descriptorAt(chunk uint64) uint64 {
	return a.books().offset + a.chunks()*bitmapSize + (chunk-a.start)/ChunkSize*descriptorSize
}

// Books returns the range that the ledger takes when a pool goes from one size to another. A new pool goes
// from 0.
func Books(from, to uint64) (offset, size uint64) {
	books := arena{from, to}.books()
	return books.offset, books.size
}

// Descriptors returns the part of Books that must start as zeros.
func Descriptors(from, to uint64) (offset, size uint64) {
	a := arena{from, to}
	return a.descriptorAt(from), (a.chunks() + 1) * descriptorSize
}

type descriptor struct {
	class class
	edge  uint8  // 1 if space changes between free and used at the chunk's start
	count uint16 // of bits in the bitmap
	check uint32 // the exclusive or of the hashes of each bit, the edge and the class
}

func decodeDescriptor(b []byte) descriptor {
	return descriptor{class(b[0]), b[1], le.Uint16(b[2:]), le.Uint32(b[4:])}
}

func (d descriptor) encode(b []byte) {
	b[0], b[1] = byte(d.class), d.edge
	le.PutUint16(b[2:], d.count)
	le.PutUint32(b[4:], d.check)
}

// The features of a chunk that are hashed, beside its bits.
const (
	edgeFeature  = maxSlots
	classFeature = 2 * maxSlots
)

// featureHash is the finalizer of SplitMix64.
func featureHash(chunk, feature uint64) uint32 {
	x := chunk + feature + 1
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return uint32(x ^ x>>31)
}

// bitsCheck returns what the bits alone must hash to.
func (d descriptor) bitsCheck(chunk uint64) uint32 {
	check := d.check
	if d.edge != 0 {
		check ^= featureHash(chunk, edgeFeature)
	}
	if d.class != 0 {
		check ^= featureHash(chunk, classFeature+uint64(d.class))
	}
	return check
}

// arenaOf returns the arena that holds the byte at offset.
func (l *Ledger) arenaOf(offset uint64) arena {
	return l.arenas[sort.Search(len(l.arenas), func(i int) bool { return l.arenas[i].end > offset })]
}

func (l *Ledger) edit(offset uint64) []byte {
	return l.volume.Edit(offset &^ (pmem.LineSize - 1))[offset%pmem.LineSize:]
}

// flip records a range if it is not recorded, and strikes it if it is.
func (l *Ledger) flip(offset, size uint64) {
	if size <= SlabLimit {
		c := classOf(size)
		l.flipBit(l.arenaOf(offset), offset&^(ChunkSize-1), offset%ChunkSize/c.slotSize(), c)
		return
	}
	end := offset + roundUp(size, granule)
	l.flipBit(l.arenaOf(offset), offset&^(ChunkSize-1), offset%ChunkSize/granule, 0)
	l.flipBit(l.arenaOf(end-1), end&^(ChunkSize-1), end%ChunkSize/granule, 0)
}

func (l *Ledger) flipBit(a arena, chunk, bit uint64, c class) {
	stored := l.edit(a.descriptorAt(chunk))
	d := decodeDescriptor(stored)
	if c == 0 && bit == 0 {
		d.edge ^= 1
		d.check ^= featureHash(chunk, edgeFeature)
		d.encode(stored)
		return
	}
	if d.count == 0 {
		l.clearBitmap(a.bitmapAt(chunk))
	}
	cell := l.edit(a.bitmapAt(chunk) + bit/8)
	if cell[0] ^= 1 << (bit % 8); cell[0]&(1<<(bit%8)) != 0 {
		d.count++
	} else {
		d.count--
	}
	d.check ^= featureHash(chunk, bit)
	if c != 0 && (d.class == 0 || d.count == 0) { // The slab begins or ends.
		d.class ^= c
		d.check ^= featureHash(chunk, classFeature+uint64(c))
	}
	d.encode(stored)
}

// clearBitmap starts a bitmap's use. Until then nothing verifies it, so it may hold anything.
func (l *Ledger) clearBitmap(offset uint64) {
	for line := offset; line < offset+bitmapSize; line += pmem.LineSize {
		if *l.volume.Line(line) != (pmem.Line{}) {
			clear(l.volume.Edit(line)[:])
		}
	}
}

// addArena returns where the arena's usable space ends.
func (l *Ledger) addArena(from, to uint64) uint64 {
	a := arena{from, to}
	link := l.volume.Edit(to - pmem.LineSize)
	link.SetWord(0, from)
	link.SetWord(8, ^from)
	l.arenas = append(l.arenas, a)
	return a.books().offset
}

func errLedger(offset uint64) error {
	return pmem.Corrupt("its allocator's record of the space at offset %d fails its checksum", offset)
}

// OpenLedger finds the ledger of a pool that was created with firstSize bytes and has size now.
func OpenLedger(volume *pmem.Volume, firstSize, size uint64) (*Ledger, error) {
	l := &Ledger{volume: volume}
	for end := size; end > firstSize; {
		link := volume.Line(end - pmem.LineSize)
		start := link.Word(0)
		if start != ^link.Word(8) || start < firstSize || start >= end || start%ChunkSize != 0 {
			return nil, errLedger(end)
		}
		l.arenas = append(l.arenas, arena{start, end})
		end = start
	}
	l.arenas = append(l.arenas, arena{0, firstSize})
	slices.Reverse(l.arenas)
	if l.arenas[0].books().end() > firstSize {
		return nil, errLedger(0)
	}
	return l, nil
}

// ClaimBooks takes the ledger's own space.
func (l *Ledger) ClaimBooks(b *Builder) {
	for _, a := range l.arenas {
		b.taken = append(b.taken, a.books())
	}
}

// Load returns the heap in which what the ledger records is in use, and what b has already.
func (l *Ledger) Load(b *Builder) (*Heap, error) {
	var changes []uint64
	for _, a := range l.arenas {
		descriptors := l.volume.Bytes()[a.descriptorAt(a.start):][:(a.chunks()+1)*descriptorSize]
		for chunk := a.start; len(descriptors) > 0; chunk, descriptors = chunk+ChunkSize, descriptors[descriptorSize:] {
			if le.Uint64(descriptors) == 0 {
				continue
			}
			var err error
			if changes, err = l.loadChunk(b, a, chunk, decodeDescriptor(descriptors), changes); err != nil {
				return nil, err
			}
		}
	}
	if len(changes)%2 != 0 {
		return nil, errLedger(changes[len(changes)-1])
	}
	for pair := range slices.Chunk(changes, 2) {
		if pair[1] > pair[0] {
			b.taken = append(b.taken, extent{pair[0], pair[1] - pair[0]})
		}
	}
	h, err := b.Finish()
	if err == nil {
		h.ledger = l
	}
	return h, err
}

func (l *Ledger) loadChunk(b *Builder, a arena, chunk uint64, d descriptor, changes []uint64) ([]uint64, error) {
	if d.edge > 1 || d.class >= classCount || chunk == a.end && d.count > 0 ||
		d.class != 0 && (d.count == 0 || d.count > d.class.slots()) || d.count == 0 && d.bitsCheck(chunk) != 0 {
		return nil, errLedger(chunk)
	}
	if d.edge == 1 {
		changes = append(changes, chunk)
	}
	switch {
	case d.class != 0:
		b.claimSlab(&slab{offset: chunk, class: d.class, count: d.count, unread: true, expected: d.bitsCheck(chunk)})
	case d.count > 0:
		var used bitmap
		if !l.readBitmap(chunk, &used, ChunkSize/granule, d.count, d.bitsCheck(chunk)) {
			return nil, errLedger(chunk)
		}
		for bit := range used.all {
			changes = append(changes, chunk+bit*granule)
		}
	}
	return changes, nil
}

// readSlab reads a slab's bitmap, which has not changed since the pool was opened.
func (l *Ledger) readSlab(s *slab) error {
	if !l.readBitmap(s.offset, &s.used, uint64(s.class.slots()), s.count, s.expected) {
		return errLedger(s.offset)
	}
	s.unread = false
	return nil
}

func (l *Ledger) readBitmap(chunk uint64, into *bitmap, limit uint64, count uint16, check uint32) bool {
	stored := l.volume.Bytes()[l.arenaOf(chunk).bitmapAt(chunk):]
	for i := range into {
		into[i] = le.Uint64(stored[8*i:])
	}
	for bit := range into.all {
		if bit >= limit {
			return false
		}
		count--
		check ^= featureHash(chunk, bit)
	}
	return count == 0 && check == 0
}

// all yields the bits that are set, in order.
func (b *bitmap) all(yield func(uint64) bool) {
	for i, word := range b {
		for ; word != 0; word &= word - 1 {
			if !yield(uint64(64*i + bits.TrailingZeros64(word))) {
				return
			}
		}
	}
}
