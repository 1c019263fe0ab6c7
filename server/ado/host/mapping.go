package host

import (
	"encoding/binary"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
)

var pageSize = uint64(os.Getpagesize())

// mapping is the pool as the host has it: twice, and both times with holes where the table is. A hole is
// ordinary memory, and the shard sends the parts of a value that lie in one.
type mapping struct {
	base []byte // cannot be written, and cannot be made writable
	// window takes the writes. The kernel copies a page when it is first written, except on device DAX,
	// where the window starts empty and a draft does that.
	window  []byte
	device  bool
	pagemap *os.File // nil if the kernel does not tell which pages it has copied

	lock  sync.Mutex
	holes []pmem.Run
}

func mapPool(fd int, setup *link.Setup) (m *mapping, err error) {
	m = &mapping{device: setup.Device}
	if m.base, err = pmem.MapRuns(fd, setup.Runs, unix.PROT_READ); err != nil {
		return nil, err
	}
	if m.device {
		m.window, err = anonymous(len(m.base))
	} else {
		m.window, err = unix.Mmap(fd, 0, len(m.base), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_NORESERVE)
		m.pagemap, _ = os.Open("/proc/self/pagemap")
	}
	for _, hole := range setup.Holes {
		if err == nil {
			err = m.hide(hole)
		}
	}
	return m, err
}

func addressOf(b []byte) uint64 { return uint64(uintptr(unsafe.Pointer(unsafe.SliceData(b)))) }

func (m *mapping) addresses() []uint64 { return []uint64{addressOf(m.base), addressOf(m.window)} }

func (m *mapping) hide(run pmem.Run) error {
	for _, memory := range [][]byte{m.base, m.window} {
		const flags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_NORESERVE | unix.MAP_FIXED
		start := unsafe.Pointer(unsafe.SliceData(memory[run.Offset:][:run.Size]))
		if _, err := unix.MmapPtr(-1, 0, start, uintptr(run.Size), unix.PROT_READ|unix.PROT_WRITE, flags); err != nil {
			return err
		}
	}
	m.lock.Lock()
	defer m.lock.Unlock()
	m.holes = append(m.holes, run)
	return nil
}

// copyHoles copies the parts of run that lie in holes.
func (m *mapping) copyHoles(to, from []byte, run pmem.Run) {
	m.lock.Lock()
	defer m.lock.Unlock()
	for _, hole := range m.holes {
		copyRun(to, from, link.Intersect(hole, run))
	}
}

func copyRun(to, from []byte, run pmem.Run) {
	if run.Size > 0 {
		copy(to[run.Offset:][:run.Size], from[run.Offset:])
	}
}

// pagesWithin returns the pages that run has to itself.
func pagesWithin(run pmem.Run) pmem.Run {
	start, end := (run.Offset+pageSize-1)&^(pageSize-1), (run.Offset+run.Size)&^(pageSize-1)
	return pmem.Run{Offset: start, Size: max(start, end) - start}
}

func pagesAround(run pmem.Run) pmem.Run {
	start, end := run.Offset&^(pageSize-1), (run.Offset+run.Size+pageSize-1)&^(pageSize-1)
	return pmem.Run{Offset: start, Size: end - start}
}

// openWindow makes the window show a value, as far as that is not left to the kernel or to a draft.
func (m *mapping) openWindow(run pmem.Run) {
	if m.device {
		return
	}
	// A neighbour's draft may have copied a shared page before this value was written.
	own := pagesWithin(run)
	copyRun(m.window, m.base, pmem.Run{Offset: run.Offset, Size: own.Offset - run.Offset})
	copyRun(m.window, m.base, link.Intersect(run, pmem.Run{Offset: own.Offset + own.Size, Size: pageSize}))
	m.copyHoles(m.window, m.base, run)
}

// forget drops what was written to some pages of the window.
func (m *mapping) forget(pages pmem.Run) {
	if pages.Size > 0 && unix.Madvise(m.window[pages.Offset:][:pages.Size], unix.MADV_DONTNEED) != nil {
		os.Exit(1) // Later calls would see those writes.
	}
}

// eachWritten visits the parts of run that may have been written in the window.
func (m *mapping) eachWritten(run pmem.Run, visit func(pmem.Run)) {
	const (
		worthAsking = 256 << 10
		batch       = 4096
		// The bits of an entry, as in the kernel's admin-guide/mm/pagemap.
		present, swapped, ofFile = 1 << 63, 1 << 62, 1 << 61
	)
	if m.pagemap == nil || run.Size < worthAsking {
		visit(run)
		return
	}
	entries, pages := make([]byte, 8*batch), pagesAround(run)
	for at, end := pages.Offset, pages.Offset+pages.Size; at < end; {
		known := entries[:8*min(batch, (end-at)/pageSize)]
		_, err := m.pagemap.ReadAt(known, int64(8*((addressOf(m.window)+at)/pageSize)))
		for ; len(known) > 0; known, at = known[8:], at+pageSize {
			if entry := binary.NativeEndian.Uint64(known); err != nil || entry&(present|swapped) != 0 && entry&ofFile == 0 {
				visit(link.Intersect(run, pmem.Run{Offset: at, Size: pageSize}))
			}
		}
	}
}
