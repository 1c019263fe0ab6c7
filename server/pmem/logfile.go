package pmem

import (
	"errors"
	"io"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// logFile is a Log in a file system. Every block is written when it is made, so that a later write
// changes no metadata and costs one trip to the device.
type logFile struct {
	fd    int
	path  string
	size  uint64
	waker Waker
	aio   *asyncWrite // nil where the kernel has none to give

	background sync.WaitGroup
}

func (d *directory) OpenLog(name string, size uint64) (Log, error) {
	log := &logFile{path: d.Path(name), waker: d.waker}
	if size > 0 {
		if err := d.makeLog(name, size); err != nil {
			return nil, systemError("create", log.path, err)
		}
	}
	var err error
	direct := true
	if log.fd, err = d.open(name, unix.O_RDWR|unix.O_DSYNC|unix.O_DIRECT); errors.Is(err, unix.EINVAL) {
		log.fd, err = d.open(name, unix.O_RDWR|unix.O_DSYNC)
		direct = false
	}
	if errors.Is(err, unix.ENOENT) {
		return nil, Corrupt("its log %q is missing, and the server did not stop cleanly; put the log back", log.path)
	}
	if err != nil {
		return nil, systemError("open", log.path, err)
	}
	end, _ := unix.Seek(log.fd, 0, unix.SEEK_END)
	log.size = uint64(max(end, 0))
	if direct && !d.private {
		log.aio = newAsyncWrite(log)
	}
	return log, nil
}

func (d *directory) makeLog(name string, size uint64) error {
	fd, err := d.open(name, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return err
	}
	if uint64(stat.Size) != size || stat.Blocks*512 < stat.Size {
		if err := errors.Join(writeZeros(fd, 0, size), unix.Ftruncate(fd, int64(size))); err != nil {
			return err
		}
	}
	if err := unix.Fsync(fd); err != nil {
		return err
	}
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) // Cached pages would slow each direct write.
	return nil
}

func (l *logFile) Size() uint64 { return l.size }

func (l *logFile) Read(b []byte) error {
	if err := unix.Fdatasync(l.fd); err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EROFS) {
		return systemError("sync", l.path, err)
	}
	for at := 0; at < len(b); {
		n, err := unix.Pread(l.fd, b[at:], int64(at))
		if n == 0 && err == nil {
			err = io.ErrUnexpectedEOF
		}
		if err != nil && !errors.Is(err, unix.EINTR) {
			return systemError("read", l.path, err)
		}
		at += max(n, 0)
	}
	return nil
}

func (l *logFile) Write(offset uint64, b []byte) Job {
	if l.aio != nil && l.aio.start(offset, b) {
		return l.aio
	}
	return inBackground(&l.background, l.waker, func() error {
		if err := writeAll(l.fd, offset, b); err != nil {
			return systemError("write", l.path, err)
		}
		return nil
	})
}

func (l *logFile) Close() {
	l.background.Wait()
	if l.aio != nil {
		context := l.aio.context
		go unix.Syscall(unix.SYS_IO_DESTROY, context, 0, 0) //nolint:errcheck // It takes tens of milliseconds.
	}
	_ = unix.Close(l.fd)
}

// asyncWrite is a write through Linux's native asynchronous I/O. Unlike a blocking write on another
// thread, it wakes no thread to start, and its end can be polled.
type asyncWrite struct {
	log     *logFile
	context uintptr
	request iocb
	list    [1]*iocb
	event   ioEvent
	data    []byte // keeps it from being collected
	noWait  unix.Timespec
	done    bool
	err     error
}

// iocb and ioEvent are the structs of linux/aio_abi.h.
type iocb struct {
	_, _         uint64
	opcode       uint16
	_            int16
	fd           uint32
	buffer, size uint64
	offset       int64
	_            uint64
	flags, resFD uint32
}

type ioEvent struct {
	_, _      uint64
	result, _ int64
}

func newAsyncWrite(log *logFile) *asyncWrite {
	w := &asyncWrite{log: log}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&w.context)), 0); errno != 0 {
		return nil
	}
	w.list[0] = &w.request
	return w
}

func (w *asyncWrite) start(offset uint64, b []byte) bool {
	const commandWrite, flagResFD = 1, 1
	w.request = iocb{
		opcode: commandWrite, fd: uint32(w.log.fd), offset: int64(offset),
		buffer: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(b)))), size: uint64(len(b)),
	}
	if w.log.waker != 0 {
		w.request.flags, w.request.resFD = flagResFD, uint32(w.log.waker)
	}
	w.data, w.done, w.err = b, false, nil
	n, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, w.context, 1, uintptr(unsafe.Pointer(&w.list)))
	return errno == 0 && n == 1
}

func (w *asyncWrite) Poll() (bool, error) {
	if !w.done {
		n, _, errno := unix.RawSyscall6(unix.SYS_IO_GETEVENTS, w.context, 1, 1,
			uintptr(unsafe.Pointer(&w.event)), uintptr(unsafe.Pointer(&w.noWait)), 0)
		w.collect(n, errno)
	}
	return w.done, w.err
}

func (w *asyncWrite) Wait() error {
	for !w.done {
		n, _, errno := unix.Syscall6(unix.SYS_IO_GETEVENTS, w.context, 1, 1, uintptr(unsafe.Pointer(&w.event)), 0, 0)
		w.collect(n, errno)
	}
	return w.err
}

func (w *asyncWrite) collect(events uintptr, errno unix.Errno) {
	var cause error
	switch {
	case errno == unix.EINTR || errno == 0 && events == 0:
		return
	case errno != 0:
		cause = errno
	case w.event.result < 0:
		cause = unix.Errno(-w.event.result)
	case w.event.result != int64(len(w.data)):
		cause = io.ErrShortWrite
	}
	if w.done = true; cause != nil {
		w.err = systemError("write", w.log.path, cause)
	}
}
