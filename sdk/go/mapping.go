package mcas

import (
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/clock"
)

// poolFile is a read-only descriptor of a pool on this host, mapped when first needed.
type poolFile struct {
	lock    sync.Mutex
	fd      int // -1 once closed
	current *mapping
}

// mapping is memory outside Go's heap. It is unmapped when its last user lets go.
type mapping struct {
	memory []byte
	users  atomic.Int32
}

func newMapping(fd int, size int64, protection, flags int) (*mapping, *Error) {
	memory, err := unix.Mmap(fd, 0, int(size), protection, flags)
	if err != nil {
		return nil, errorf(ErrTooLarge, "cannot map %d bytes into this process: %v", size, err)
	}
	m := &mapping{memory: memory}
	m.users.Store(1)
	return m, nil
}

func (m *mapping) release() {
	if m != nil && m.users.Add(-1) == 0 {
		_ = unix.Munmap(m.memory)
	}
}

// slice returns a range of the pool, and the mapping that the caller must then release.
func (f *poolFile) slice(offset, size uint64) ([]byte, *mapping, *Error) {
	f.lock.Lock()
	defer f.lock.Unlock()
	if f.fd < 0 {
		return nil, nil, errorf(ErrDisconnected, "the pool was closed or its server was lost during the call")
	}
	end := offset + size
	if end < offset {
		return nil, nil, errOutsidePool
	}
	if f.current == nil || end > uint64(len(f.current.memory)) { // The pool may have grown.
		var stat unix.Stat_t
		if err := unix.Fstat(f.fd, &stat); err != nil || end > uint64(stat.Size) {
			return nil, nil, errCutShort
		}
		grown, err := newMapping(f.fd, stat.Size, unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return nil, nil, err
		}
		f.current.release()
		f.current = grown
	}
	f.current.users.Add(1)
	return f.current.memory[offset:end:end], f.current, nil
}

var (
	errOutsidePool = errorf(ErrProtocol, "the server located a value outside its pool")
	errCutShort    = errorf(ErrCorrupt, "the pool's file was cut short while it was open, or its medium has failed")
)

// explainFault returns the error for a copy out of m that met a bad address.
func (m *mapping) explainFault(address uintptr) *Error {
	if address-addressOf(m.memory) < uintptr(len(m.memory)) {
		return errCutShort
	}
	return errBadBuffer
}

// copyOut copies a pinned range of the pool to the caller's buffers.
func (f *poolFile) copyOut(c *call, to *stream, offset, size uint64) (err *Error) {
	const slice = 32 << 20 // between looks at the deadline
	c.startClock(clock.Now())
	value, m, err := f.slice(offset, size)
	if err != nil {
		return err
	}
	defer m.release()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if fault, isFault := cause.(interface{ Addr() uintptr }); isFault {
			err = m.explainFault(fault.Addr())
		} else if cause != nil {
			panic(cause)
		}
	}()
	for piece := range slices.Chunk(value, slice) {
		if err := to.fill(piece); err != nil {
			return fromInternal(err)
		}
		if to.left > 0 {
			if err := c.ended(clock.Now()); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *poolFile) close() {
	f.lock.Lock()
	defer f.lock.Unlock()
	if f.fd >= 0 {
		_ = unix.Close(f.fd)
		f.current.release()
		f.fd, f.current = -1, nil
	}
}
