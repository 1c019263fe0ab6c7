package index

import "math/bits"

const (
	smallestSlot = 8
	chunkSize    = 64 << 10 // No key is longer.
)

// slab keeps short strings in numbered slots, whose sizes are powers of two. A slot is reused, but never given back.
type slab struct {
	classes [bits.UintSize]sizeClass // by the logarithm of their slots' size
}

type sizeClass struct {
	chunks []*[chunkSize]byte
	slots  uint32
	free   []uint32
}

func classOf(length int) int { return bits.Len(uint(max(length, smallestSlot) - 1)) }

func (s *slab) bytes(slot uint32, length int) []byte {
	class := classOf(length)
	offset := uint64(slot) << class
	return s.classes[class].chunks[offset/chunkSize][offset%chunkSize:][:length]
}

func (s *slab) add(text string) (slot uint32) {
	class := classOf(len(text))
	c := &s.classes[class]
	if last := len(c.free) - 1; last >= 0 {
		slot, c.free = c.free[last], c.free[:last]
	} else if slot, c.slots = c.slots, c.slots+1; uint64(slot)<<class%chunkSize == 0 {
		c.chunks = append(c.chunks, new([chunkSize]byte))
	}
	copy(s.bytes(slot, len(text)), text)
	return slot
}

func (s *slab) remove(slot uint32, length int) {
	c := &s.classes[classOf(length)]
	c.free = append(c.free, slot)
}
