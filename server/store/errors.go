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

// NotACache returns the error for a pin or a time to live in a pool that never drops a key.
func NotACache(pool string) error {
	return status.Errorf(status.NotSupported, "pool %s never drops a key, so it has no pins or times to live; create a pool with eviction for those", status.Quote(pool))
}
