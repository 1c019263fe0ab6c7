package dump

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const (
	// batchBytes and batchKeys bound what travels in one batch. A larger value travels alone.
	batchBytes = 8 << 20
	batchKeys  = 4096
	// heapLimit is the largest value that is held in the process's own memory.
	heapLimit = 64 << 20
)

// buffer is memory that is used again and again for values in transit.
type buffer []byte

// lend calls use with size bytes. Above heapLimit they are a temporary file, which the kernel can page
// out, so that a value may be larger than the memory and still move in one atomic call.
func (b *buffer) lend(size int, use func([]byte) error) error {
	if size <= heapLimit {
		if size > len(*b) {
			*b = make([]byte, min(max(size, 2*len(*b)), heapLimit))
		}
		return use((*b)[:size])
	}
	memory, err := mapTemporaryFile(size)
	if err != nil {
		return fmt.Errorf("cannot hold a value of %d bytes in %q: %w; set TMPDIR to a folder with room", size, os.TempDir(), cmp.Or(errors.Unwrap(err), err))
	}
	defer func() { _ = unix.Munmap(memory) }()
	return use(memory)
}

func mapTemporaryFile(size int) ([]byte, error) {
	var system unix.Statfs_t
	if err := unix.Statfs(os.TempDir(), &system); err != nil {
		return nil, err
	}
	if uint64(size) > system.Bavail*uint64(system.Bsize) { // Trying would fill the disk first.
		return nil, unix.ENOSPC
	}
	file, err := os.CreateTemp("", "mcas-value-")
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if err := os.Remove(file.Name()); err != nil {
		return nil, err
	}
	// Without its space reserved, a full disk would be a SIGBUS.
	if err := unix.Fallocate(int(file.Fd()), 0, 0, int64(size)); err != nil {
		return nil, err
	}
	return unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}
