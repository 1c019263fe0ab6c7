// Package storetest drives a store.Pool as a shard does, but blocks. It is for tests.
package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// ErrStuck is the error for a pool that makes its caller wait for ever.
var ErrStuck = errors.New("the pool makes no progress")

// Retry repeats call, with the pool's work in between, until it no longer asks for that.
func Retry(pool store.Pool, call func() error) error {
	const patience = 2 * time.Minute
	var start time.Time
	for {
		if err := call(); !errors.Is(err, store.ErrAgain) {
			return err
		}
		if pool.Advance() {
			continue
		}
		if start.IsZero() {
			start = time.Now()
		} else if time.Since(start) > patience {
			return ErrStuck
		}
		runtime.Gosched()
	}
}

// Settle returns once every write is durable, or with the reason why one never will be.
func Settle(pool store.Pool) error {
	return Retry(pool, func() error {
		if pool.Fault() == nil && pool.Durable() < pool.Newest() {
			return store.ErrAgain
		}
		return pool.Fault()
	})
}

// Send reserves room for value and fills it, in pieces of an awkward size.
func Send(pool store.Pool, key, value []byte, write store.Write) (upload store.Upload, err error) {
	const piece = 100_003
	err = Retry(pool, func() (err error) {
		upload, err = pool.Reserve(key, uint64(len(value)), write)
		return err
	})
	for err == nil && len(value) > 0 {
		n := copy(upload.Buffer(), value[:min(len(value), piece)])
		upload.Advance(n)
		value = value[n:]
	}
	return upload, err
}

// Finish repeats call, which ends upload, and aborts the upload if it fails.
func Finish(pool store.Pool, upload store.Upload, call func() error) error {
	err := Retry(pool, call)
	if err != nil {
		upload.Abort()
	}
	return err
}

// Upload stores a value in pieces.
func Upload(pool store.Pool, key, value []byte, write store.Write) error {
	upload, err := Send(pool, key, value, write)
	if err != nil {
		return err
	}
	return Finish(pool, upload, func() error { return upload.Put(key, write) })
}

// Land stores a value as a device does, which writes straight to the pool's mapping.
func Land(pool store.Pool, key, value []byte, write store.Write) error {
	var upload store.Upload
	err := Retry(pool, func() (err error) {
		upload, err = pool.Reserve(key, uint64(len(value)), write)
		return err
	})
	if err != nil {
		return err
	}
	copy(pool.Mapping()[upload.Offset():], value)
	upload.Landed(uint64(len(value) / 2))
	upload.Landed(uint64(len(value) - len(value)/2))
	return Finish(pool, upload, func() error { return upload.Put(key, write) })
}

// Put stores a value in one piece if it can.
func Put(pool store.Pool, key, value []byte, write store.Write) error {
	if len(value) > pmem.LoggedLimit {
		return Upload(pool, key, value, write)
	}
	return Retry(pool, func() error { return pool.Put(key, value, write) })
}

// PutRange replaces part of a value.
func PutRange(pool store.Pool, key []byte, offset uint64, data []byte, write store.Write) error {
	upload, err := Send(pool, key, data, store.Write{})
	if err != nil {
		return err
	}
	return Finish(pool, upload, func() error { return upload.PutRange(key, offset, write) })
}

// Edit is one key's part in Apply. For a store.Patch, Bytes is its list of ranges.
type Edit struct {
	Kind  store.ChangeKind
	Key   string
	Bytes []byte
}

// Apply makes the edits in one step.
func Apply(pool store.Pool, edits []Edit, write store.Write) (err error) {
	changes := make([]store.Change, len(edits))
	for i, edit := range edits {
		changes[i] = store.Change{Kind: edit.Kind, Key: []byte(edit.Key)}
		if edit.Kind != store.Patch && len(edit.Bytes) <= store.MaxChangeValue {
			changes[i].Value = edit.Bytes
		} else if err == nil {
			changes[i].Upload, err = Send(pool, nil, edit.Bytes, store.Write{})
		}
	}
	if err == nil {
		err = Retry(pool, func() error { return pool.Apply(changes, write) })
	}
	for _, change := range changes {
		if err != nil && change.Upload != nil {
			change.Upload.Abort()
		}
	}
	return err
}

// Scatter changes count random ranges of value, of at most size bytes each, and returns them as a patch.
func Scatter(random *rand.Rand, value []byte, count, size int) (patch []byte) {
	for i, share := 0, len(value)/count; i < count; i++ {
		data := Bytes(random.Uint64(), 1+random.IntN(min(size, share)))
		offset := i*share + random.IntN(share-len(data)+1)
		copy(value[offset:], data)
		patch = append(store.AppendRange(patch, uint64(offset), uint64(len(data))), data...)
	}
	return patch
}

// Erase removes a key.
func Erase(pool store.Pool, key []byte) error {
	return Retry(pool, func() error { return pool.Erase(key) })
}

// Rename gives a value another key.
func Rename(pool store.Pool, from, to []byte, write store.Write) error {
	return Retry(pool, func() error { return pool.Rename(from, to, write) })
}

// Grow takes both steps of a growth.
func Grow(pool store.Pool, from, to uint64) error {
	if err := pool.PrepareGrowth(from, to); err != nil {
		return err
	}
	return Retry(pool, func() error { return pool.Grow(to) })
}

// Get reads a value and verifies it.
func Get(pool store.Pool, key []byte, value *store.Value) error {
	err := Retry(pool, func() error { return pool.Get(key, value) })
	if err == nil && !value.Intact() {
		return store.DamagedValue(key)
	}
	return err
}

// Each visits every key of a pool that is not changing, with its verified value.
func Each(pool store.Pool, visit func(key []byte, value *store.Value)) error {
	var value store.Value
	var getErr error
	for cursor := uint64(0); ; {
		next, err := pool.Scan(cursor, func(key []byte) {
			if getErr == nil {
				if getErr = Get(pool, key, &value); getErr == nil {
					visit(key, &value)
				}
			}
		})
		if err = errors.Join(err, getErr); err != nil || next == 0 {
			return err
		}
		cursor = next
	}
}

// Record is a value with the time of its last write.
type Record struct {
	Bytes    []byte
	UnixNano int64
}

// ErrWrongData is in the chain of Compare's error if the pool gave wrong answers rather than an error.
var ErrWrongData = errors.New("wrong data")

// Compare returns nil if the pool holds exactly want.
func Compare(pool store.Pool, want map[string]Record) error {
	var wrong error
	visited := 0
	err := Each(pool, func(key []byte, value *store.Value) {
		visited++
		if record, found := want[string(key)]; !found || !bytes.Equal(record.Bytes, value.Bytes) || record.UnixNano != value.UnixNano {
			wrong = fmt.Errorf("%w: key %.40q has %d bytes from time %d; expected there: %t, with %d bytes from time %d",
				ErrWrongData, key, len(value.Bytes), value.UnixNano, found, len(record.Bytes), record.UnixNano)
		}
	})
	count := pool.Info().Count
	switch {
	case wrong != nil:
		return wrong
	case err == nil && (visited != len(want) || count != uint64(len(want))):
		return fmt.Errorf("%w: %d keys were visited and %d counted, instead of %d", ErrWrongData, visited, count, len(want))
	}
	return err
}

// Bytes returns size bytes that depend only on seed.
func Bytes(seed uint64, size int) []byte {
	source, b := rand.NewPCG(seed, 0), make([]byte, size)
	var word uint64
	for i := range b {
		if word >>= 8; i%8 == 0 {
			word = source.Uint64()
		}
		b[i] = byte(word)
	}
	return b
}
