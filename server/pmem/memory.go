package pmem

import (
	"unsafe"

	"github.com/mcas-go/mcas/internal/cacheline"
)

// cached is the Memory of a mapping that the kernel writes back. A call through the interface is all the
// fence that it needs: a killed process has made its stores in program order.
type cached struct{}

func (cached) Flush([]byte)         {}
func (cached) Fence()               {}
func (cached) Copy(to, from []byte) { copy(to, from) }

// persistent is the Memory of a DAX mapping.
type persistent struct{}

func (persistent) Flush(b []byte) {
	if len(b) > 0 {
		flushLines(unsafe.SliceData(b), len(b))
	}
}

func (persistent) Fence() { fence() }

// Copy bypasses the cache for the whole lines of a long copy, which is faster than flushing them.
func (p persistent) Copy(to, from []byte) {
	const worthStreaming = 4 * LineSize
	n := min(len(to), len(from))
	if n < worthStreaming {
		p.Flush(to[:copy(to, from)])
		return
	}
	head, tail := cacheline.Stream(to[:n], from)
	p.Flush(head)
	p.Flush(tail)
}

// Zero overwrites b with zeros, which are durable after a Fence.
func Zero(m Memory, b []byte) {
	for ; len(b) > 0; b = b[min(len(b), len(zeros)):] {
		m.Copy(b, zeros[:min(len(b), len(zeros))])
	}
}

var zeros [1 << 20]byte

// alignedBuffer returns zeroed memory that suits a Log.
func alignedBuffer(size int) []byte {
	b := make([]byte, size+BlockSize)
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(b))) % BlockSize)
	return b[skip : skip+size : skip+size]
}
