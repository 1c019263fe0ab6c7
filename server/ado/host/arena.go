package host

import (
	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
)

const (
	chunkSize = 1 << 20
	alignment = 64
)

// arena is a call's memory. It lies outside Go's heap, so that plugins in any language can have it.
type arena struct {
	first    []byte // serves every call
	rest     []byte // of the current chunk
	mappings [][]byte
}

func anonymous(size int) ([]byte, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, status.Errorf(status.TooLarge, "the plugin host cannot get %d more bytes of memory (%v); raise ado_memory_bytes", size, err)
	}
	return memory, nil
}

// zeros returns size zero bytes, which last until reset.
func (a *arena) zeros(size int) (memory []byte, err error) {
	if size > chunkSize/4 {
		if memory, err = anonymous(size); err == nil {
			a.mappings = append(a.mappings, memory)
		}
		return memory, err
	}
	if size > len(a.rest) || a.rest == nil {
		if a.rest, err = anonymous(chunkSize); err != nil {
			return nil, err
		}
		if a.first == nil {
			a.first = a.rest
		} else {
			a.mappings = append(a.mappings, a.rest)
		}
	}
	memory, a.rest = a.rest[:size:size], a.rest[(size+alignment-1)&^(alignment-1):]
	clear(memory)
	return memory, nil
}

func (a *arena) clone(data []byte) ([]byte, error) {
	memory, err := a.zeros(len(data))
	copy(memory, data)
	return memory, err
}

func (a *arena) reset() {
	for _, mapping := range a.mappings {
		_ = unix.Munmap(mapping)
	}
	a.rest, a.mappings = a.first, nil
}

func (a *arena) close() {
	if a.reset(); a.first != nil {
		_ = unix.Munmap(a.first)
	}
}
