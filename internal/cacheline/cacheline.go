// Package cacheline has the instructions that steer a processor's cache, for which Go has no words.
package cacheline

import (
	"sync/atomic"
	"unsafe"
)

// Size is the length of a line.
const Size = 64

// Fetch starts to bring the line at p into the cache, and the one after it. It never faults.
//
//go:noescape
func Fetch(p *byte)

// Publish stores to a word that another core polls. No access passes it, either way. A locked store would do
// that too, but would let the poller take the line away between it and the earlier stores to that line.
//
//go:noescape
func Publish(word *atomic.Uint32, value uint32)

// Stream copies to all of to. Where the processor can, it writes past the cache, which spares reading each line
// first. It returns the parts that went through the cache all the same. Later stores cannot pass these.
func Stream(to, from []byte) (head, tail []byte) {
	if !canStream {
		return to[:copy(to, from)], nil
	}
	start := min(len(to), int(-uintptr(unsafe.Pointer(unsafe.SliceData(to)))%Size))
	end := len(to) - (len(to)-start)%Size
	if copy(to[:start], from); start < end {
		streamLines(to[start:end], from[start:end])
	}
	copy(to[end:], from[end:])
	return to[:start], to[end:]
}
