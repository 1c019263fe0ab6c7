package store

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
)

// CheckRange returns nil if size bytes from offset lie within the value of key, which has length bytes.
func CheckRange(key []byte, length, offset, size uint64) error {
	if offset <= length && size <= length-offset {
		return nil
	}
	return status.Errorf(status.OutOfBounds, "%d bytes from offset %d are not within the value of key %s, which has %d",
		size, offset, status.Quote(string(key)), length)
}

// DamagedValue returns the error for a value that is not as it was written.
func DamagedValue(key []byte) error {
	return pmem.Corrupt("the value of key %s fails its checksum", status.Quote(string(key)))
}
