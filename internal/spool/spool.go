// Package spool holds a large value in a file, which the kernel can page out. So a value may be larger than the
// memory and still move in one atomic call.
package spool

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// New returns a temporary file that has no name.
func New() (*os.File, error) {
	file, err := os.CreateTemp("", "mcas-value-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// Map reserves and maps size bytes of file. Without their space, a full disk would be a SIGBUS.
func Map(file *os.File, size int) ([]byte, error) {
	var system unix.Statfs_t
	if unix.Fstatfs(int(file.Fd()), &system) == nil && system.Blocks > 0 && uint64(size) > system.Bavail*uint64(system.Bsize) {
		return nil, unix.ENOSPC // Trying would fill the disk first.
	}
	if err := unix.Fallocate(int(file.Fd()), 0, 0, int64(size)); err != nil {
		return nil, err
	}
	return unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}
