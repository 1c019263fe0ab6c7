package hstore

import (
	"encoding/binary"
	"math/bits"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
)

// The table is a row of blocks, each a hopscotch table of its own. It grows by linear hashing: the blocks
// are split one at a time, so no request waits for more than one. The first segment holds the first
// blocks, and each further segment as many as all before it.
const (
	blockSlots  = 1024
	blockSize   = blockSlots * pmem.LineSize
	maxSegments = 40
)

// Where the engine's lines are, and the fields of the root line.
const (
	rootAt      = pmem.RootStart
	directoryAt = rootAt + pmem.LineSize
	intentsAt   = rootAt + 1024
	annexAt     = intentsEnd

	rootSizeAt      = 0
	rootBlocksAt    = 8
	rootCountAt     = 16
	rootDigestAt    = 24
	rootSeedAt      = 32
	rootFirstLogAt  = 40 // one byte; the other seven hold memories
	rootFirstSizeAt = 48
	rootSumAt       = 56 // covers the directory too
)

var le = binary.LittleEndian

type root struct {
	size     uint64 // of the pool
	blocks   uint64
	count    uint64
	memories uint64 // how many of the keys are plugin memory
	// digest is the sum of the entries' checksums. It shows a page that is whole but out of date.
	digest    uint64
	seed      uint64 // of the keys' hashes, so that nobody can aim keys at one block
	firstLog  uint64 // the first segment has 1<<firstLog blocks
	firstSize uint64 // of the pool when it was created

	directory    [8 * maxSegments]byte // each segment's offset
	directorySum uint64
}

func (r *root) encode(line *pmem.Line) {
	line.SetWord(rootSizeAt, r.size)
	line.SetWord(rootBlocksAt, r.blocks)
	line.SetWord(rootCountAt, r.count)
	line.SetWord(rootDigestAt, r.digest)
	line.SetWord(rootSeedAt, r.seed)
	line.SetWord(rootFirstLogAt, r.memories<<8|r.firstLog)
	line.SetWord(rootFirstSizeAt, r.firstSize)
	line.SetWord(rootSumAt, xxh3.Hash(line[:rootSumAt])^r.directorySum)
}

func (r *root) decode(mapping []byte) error {
	line := (*pmem.Line)(mapping[rootAt:])
	*r = root{
		size: line.Word(rootSizeAt), blocks: line.Word(rootBlocksAt), count: line.Word(rootCountAt),
		digest: line.Word(rootDigestAt), seed: line.Word(rootSeedAt), firstLog: uint64(line[rootFirstLogAt]),
		firstSize: line.Word(rootFirstSizeAt), memories: line.Word(rootFirstLogAt) >> 8,
	}
	copy(r.directory[:], mapping[directoryAt:])
	r.directorySum = xxh3.Hash(r.directory[:])
	switch {
	case line.Word(rootSumAt) != xxh3.Hash(line[:rootSumAt])^r.directorySum:
		return pmem.Corrupt("the root of its table fails its checksum")
	case r.size > uint64(len(mapping)):
		return pmem.Corrupt("its file is cut short: it has %d bytes instead of %d", len(mapping), r.size)
	case r.firstSize > r.size || (r.size|r.firstSize)%heap.ChunkSize != 0 || r.firstSize < pmem.DataStart ||
		r.firstLog >= maxSegments || r.memories > r.count || r.blocks < 1<<r.firstLog || r.blocks > r.size/blockSize:
		return pmem.Corrupt("the root of its table is impossible")
	}
	for segment := range r.segments() {
		if offset, size := r.segment(segment); size > r.size || offset > r.size-size {
			return pmem.Corrupt("segment %d of its table lies outside it", segment)
		}
	}
	return nil
}

// segments returns how many segments are in use.
func (r *root) segments() uint64 { return uint64(bits.Len64(r.blocks-1)) - r.firstLog + 1 }

func (r *root) segment(number uint64) (offset, size uint64) {
	return le.Uint64(r.directory[8*number:]), blockSize << r.firstLog << (max(number, 1) - 1)
}

func (r *root) setSegment(number, offset uint64) {
	le.PutUint64(r.directory[8*number:], offset)
	r.directorySum = xxh3.Hash(r.directory[:])
}

// level returns the number of blocks that there were when the last doubling was complete.
func level(blocks uint64) uint64 { return 1 << (bits.Len64(blocks) - 1) }

// blockOf returns the index of a hash's block. Its low bits choose that, and its top bits the home slot,
// which therefore stays the same when the block is split.
func blockOf(hash, blocks uint64) uint64 {
	n := level(blocks)
	if index := hash & (2*n - 1); index < blocks {
		return index
	}
	return hash & (n - 1)
}

func homeOf(hash uint64) uint64 { return hash / (1 << 64 / blockSlots) }

// blockOffset looks a block up in directory, which is r's own or the durable one.
func (r *root) blockOffset(directory []byte, index uint64) uint64 {
	if index>>r.firstLog == 0 {
		return le.Uint64(directory) + index*blockSize
	}
	segment := uint64(bits.Len64(index)) - r.firstLog
	return le.Uint64(directory[8*segment:]) + (index-level(index))*blockSize
}
