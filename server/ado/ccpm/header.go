package ccpm

import (
	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/status"
)

// MinSize is the length of the shortest value that can be a heap.
const MinSize = 4096

const (
	magic   = "\x93MCCPM"
	version = 1

	versionAt  = 6
	logSizeAt  = 8
	checksumAt = 12
	loggedAt   = 16
	// The log protects the rest of the header.
	rootAt     = 32
	topAt      = 40 // the end of the last block
	listedAt   = 48 // the bytes in free blocks
	lastSizeAt = 56 // of the last block
	binsAt     = 64
	logAt      = binsAt + 8*binCount
	headerSize = binsAt

	granule = 16      // the unit of allocation and of logging
	maxSize = 1 << 44 // a tag has 40 bits for a size in granules

	minLog = 1 << 10
	maxLog = 64 << 20
)

func (h *Heap) format() {
	logSize := min(max(h.value.Len()/8, minLog), maxLog) &^ (granule - 1)
	h.arena = logAt + Offset(logSize)
	header := make([]byte, headerSize)
	copy(header, magic)
	le.PutUint16(header[versionAt:], version)
	le.PutUint32(header[logSizeAt:], uint32(logSize))
	le.PutUint32(header[checksumAt:], uint32(xxh3.Hash(header[:checksumAt])))
	le.PutUint64(header[topAt:], uint64(h.arena))
	h.restore([]record{{0, header}})
}

// checkHeader checks the part of the header that never changes.
func (h *Heap) checkHeader() {
	header := h.read(0, headerSize)
	if string(header[:versionAt]) != magic {
		fail(status.Corrupt, "the value is neither a heap nor all zeros")
	}
	if le.Uint32(header[checksumAt:]) != uint32(xxh3.Hash(header[:checksumAt])) {
		damaged("its header has the wrong checksum")
	}
	if stored := le.Uint16(header[versionAt:]); stored != version {
		fail(status.NotSupported, "the heap has version %d, and this release reads version %d", stored, version)
	}
	logSize := Offset(le.Uint32(header[logSizeAt:]))
	if h.arena = logAt + logSize; logSize%granule != 0 || h.arena > h.end() {
		damaged("a log of %d bytes does not fit", logSize)
	}
}

// checkState checks the rest.
func (h *Heap) checkState() {
	top := h.offset(topAt)
	if top < h.arena || top > h.end() || top%granule != 0 {
		damaged("its blocks end at %d, in a value of %d bytes", top, h.value.Len())
	}
	if used := top - h.arena; h.offset(listedAt) > used || h.offset(lastSizeAt) > used {
		damaged("its header counts more bytes than its blocks have")
	}
	if root := h.offset(rootAt); root != 0 {
		if b, ok := h.findBlock(root - tagSize); !ok || b.free {
			damaged("its root, at %d, is not an allocation", root)
		}
	}
}
