package pmem

import (
	"errors"
	"fmt"
	"math"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/machine"
)

// mappedFile is a File in a file system or in anonymous memory.
type mappedFile struct {
	Memory
	Mappings
	fd      int
	path    string
	medium  Medium
	waker   Waker
	private bool
	huge    bool

	background sync.WaitGroup
	// The kernel reports a failed write once to each descriptor, to whichever sync comes first. So the
	// syncs of a descriptor take turns, and one failure fails all that follow. Whole-file syncs have a
	// descriptor to themselves, so that a checkpoint does not queue behind a large value.
	rangeSyncs, fullSyncs syncQueue
	fullSyncFD            int
}

type syncQueue struct {
	lock sync.Mutex
	err  error
}

func (q *syncQueue) run(path string, sync func() error) error {
	q.lock.Lock()
	defer q.lock.Unlock()
	if q.err == nil {
		if err := sync(); err != nil {
			q.err = systemError("sync", path, err)
		}
	}
	return q.err
}

// mapExisting also reserves the file's holes, which a copy made with cp or tar may have.
func (f *mappedFile) mapExisting() error {
	var stat unix.Stat_t
	if err := unix.Fstat(f.fd, &stat); err != nil {
		return systemError("examine", f.path, err)
	}
	if stat.Size == 0 {
		return nil
	}
	if !f.private && stat.Blocks*512 < stat.Size {
		if err := f.reserve(0, uint64(stat.Size)); err != nil {
			return err
		}
	}
	return f.remap(uint64(stat.Size))
}

func (f *mappedFile) remap(size uint64) (err error) {
	flags := unix.MAP_SHARED
	switch {
	case f.private:
		flags = unix.MAP_PRIVATE | unix.MAP_NORESERVE
	case f.medium == FSDAX:
		flags = unix.MAP_SHARED_VALIDATE | unix.MAP_SYNC
	case f.medium == OrdinaryFile && f.fullSyncFD == 0:
		if f.fullSyncFD, err = reopen(f.fd, unix.O_RDWR); err != nil {
			f.fullSyncFD = 0
			return systemError("reopen", f.path, err)
		}
	}
	mapping, err := unix.Mmap(f.fd, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, flags)
	if err != nil {
		return systemError("map", f.path, err)
	}
	_ = unix.Madvise(mapping, unix.MADV_DONTDUMP) // Users' data does not belong in a core file.
	if (f.huge || f.medium != OrdinaryFile) && unix.Madvise(mapping, unix.MADV_HUGEPAGE) == nil && f.medium == OrdinaryFile {
		// A fault then brings in one huge page. With read-ahead it could clear many, while every client waits.
		_ = unix.Madvise(mapping, unix.MADV_RANDOM)
	}
	f.Add(mapping)
	return nil
}

func unmap(mapping []byte) { _ = unix.Munmap(mapping) }

func reopen(fd, access int) (int, error) {
	return unix.Open(fmt.Sprintf("/proc/self/fd/%d", fd), access|unix.O_CLOEXEC, 0)
}

func (f *mappedFile) Grow(size uint64) error {
	old := uint64(len(f.Bytes()))
	if size <= old { // A server that was killed while it grew the file may not have synced that.
		return f.rangeSyncs.run(f.path, func() error { return unix.Fsync(f.fd) })
	}
	if f.isMemory() {
		memoryTurn.Lock()
		defer memoryTurn.Unlock()
	}
	err := f.checkRoom(size - old)
	if err != nil {
		return err
	}
	err = f.reserve(old, size)
	if err == nil {
		err = f.remap(size)
	}
	if err != nil {
		_ = unix.Ftruncate(f.fd, int64(old)) // It gives back what was reserved before the failure.
	}
	return err
}

func (f *mappedFile) Shrink(size uint64) error {
	f.Cut(size, unmap)
	if f.length() <= size {
		return nil
	}
	err := unix.Ftruncate(f.fd, int64(size))
	if err != nil {
		return systemError("shorten", f.path, err)
	}
	return nil
}

// memoryTurn lets one file at a time take memory. Two could each find room, and have the server killed together.
var memoryTurn sync.Mutex

func (f *mappedFile) isMemory() bool { return f.medium == DRAM || f.medium == Tmpfs }

// checkRoom spares the other users of a file system a moment with no space at all, and the server the
// out-of-memory killer.
func (f *mappedFile) checkRoom(more uint64) error {
	room := machine.Memory{Free: math.MaxUint64}
	if f.isMemory() {
		room = machine.FreeMemory(machine.Root)
	}
	var system unix.Statfs_t
	err := unix.Fstatfs(f.fd, &system)
	onDisk := system.Bavail * uint64(system.Bsize)
	if err == nil && system.Blocks > 0 && onDisk < room.Free {
		room = machine.Memory{Free: onDisk}
	}
	switch {
	case more <= room.Free:
		return nil
	case room.Limit != 0:
		return status.Errorf(status.DiskFull, "cannot reserve %d MiB for %q: only %d MiB are free below the memory limit of %d MiB that the "+
			"server's container or cgroup has; raise the limit, or ask for less", more>>20, f.path, room.Free>>20, room.Limit>>20)
	}
	return status.Errorf(status.DiskFull, "cannot reserve %d MiB for %q: only %d MiB are free; free some, or ask for less",
		more>>20, f.path, room.Free>>20)
}

func (f *mappedFile) reserve(from, to uint64) error {
	// In steps, because a signal makes tmpfs undo the whole call.
	const step = 256 << 20
	for at := from; at < to; {
		size := min(step, to-at)
		err := unix.Fallocate(f.fd, 0, int64(at), int64(size))
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if errors.Is(err, unix.EOPNOTSUPP) {
			err = writeZeros(f.fd, max(at, f.length()), at+size)
		}
		if err != nil {
			return systemError("reserve space for", f.path, err)
		}
		at += size
	}
	return f.rangeSyncs.run(f.path, func() error { return unix.Fsync(f.fd) })
}

func (f *mappedFile) length() uint64 {
	end, _ := unix.Seek(f.fd, 0, unix.SEEK_END)
	return uint64(end)
}

func writeZeros(fd int, from, to uint64) error {
	for ; from < to; from += uint64(len(zeros)) {
		if err := writeAll(fd, from, zeros[:min(to-from, uint64(len(zeros)))]); err != nil {
			return err
		}
	}
	return nil
}

func writeAll(fd int, offset uint64, data []byte) error {
	for len(data) > 0 {
		n, err := unix.Pwrite(fd, data, int64(offset))
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return err
		}
		data, offset = data[n:], offset+uint64(n)
	}
	return nil
}

func (f *mappedFile) Write(offset uint64, data []byte) error {
	if f.private {
		copy(f.Bytes()[offset:], data)
	} else if f.isCutShort() { // A write would fill the gap with zeros, and hide the loss.
		return ErrFault
	} else if err := writeAll(f.fd, offset, data); err != nil {
		return systemError("write", f.path, err)
	}
	return nil
}

// isCutShort looks at the mapping before and after the length, because another thread may be in Grow or Shrink.
func (f *mappedFile) isCutShort() bool {
	mapped := len(f.Bytes())
	length := f.length()
	return length < uint64(min(mapped, len(f.Bytes())))
}

func (f *mappedFile) Sync(b []byte) Job {
	if f.medium != OrdinaryFile {
		return Finished{}
	}
	whole := len(b) == len(f.Bytes())
	return inBackground(&f.background, f.waker, func() error {
		if whole {
			return f.fullSyncs.run(f.path, func() error { return unix.Fdatasync(f.fullSyncFD) })
		}
		return f.rangeSyncs.run(f.path, func() error { return onPages(unix.SYS_MSYNC, b, unix.MS_SYNC) })
	})
}

func (f *mappedFile) Hasten(offset, size uint64) {
	f.background.Go(func() {
		// Without a flag that waits, this leaves any failure for the sync to report.
		_ = unix.SyncFileRange(f.fd, int64(offset), int64(size), unix.SYNC_FILE_RANGE_WRITE)
	})
}

// Clear has nothing to do: a file system gives out only zeros.
func (f *mappedFile) Clear([]byte) {}

// Wipe skips what was never written, which is most of a large, young pool.
func (f *mappedFile) Wipe(from uint64) error {
	for at, size := int64(from), int64(len(f.Bytes())); at < size; {
		start, err := unix.Seek(f.fd, at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		}
		if err == nil {
			at, err = unix.Seek(f.fd, start, unix.SEEK_HOLE)
		}
		if err == nil {
			err = writeZeros(f.fd, uint64(start), uint64(at))
		}
		if err != nil {
			return systemError("wipe", f.path, err)
		}
	}
	return f.rangeSyncs.run(f.path, func() error { return unix.Fdatasync(f.fd) })
}

func (f *mappedFile) Share() (int, bool) {
	fd, err := reopen(f.fd, unix.O_RDONLY)
	return fd, err == nil
}

func (f *mappedFile) Source() (Source, error) {
	fd, err := reopen(f.fd, unix.O_RDONLY)
	if err != nil {
		return Source{}, systemError("reopen", f.path, err)
	}
	return Source{FD: fd, Runs: []Run{{0, uint64(len(f.Bytes()))}}}, nil
}

func (f *mappedFile) Close() {
	f.background.Wait()
	f.UnmapAll(unmap)
	if f.fullSyncFD != 0 {
		_ = unix.Close(f.fullSyncFD)
	}
	_ = unix.Close(f.fd)
}
