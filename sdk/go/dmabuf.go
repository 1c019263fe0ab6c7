package mcas

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// dmaBuf is a range of a caller's dma-buf, with addresses of its own by which calls can name it.
type dmaBuf struct {
	fd         int
	offset     uint64
	mapping    []byte
	memory     []byte
	unmappable error // why the addresses are only reserved
}

func openDMABuf(fd int, offset, size int64) (*dmaBuf, *Error) {
	var system unix.Statfs_t
	if err := unix.Fstatfs(fd, &system); err != nil || system.Type != unix.DMA_BUF_MAGIC {
		return nil, errorf(ErrInvalid, "descriptor %d is not a dma-buf", fd)
	}
	if length, _ := unix.Seek(fd, 0, unix.SEEK_END); offset < 0 || size <= 0 || size > length || offset > length-size {
		return nil, errorf(ErrOutOfBounds, "%d bytes from offset %d are not a range of the dma-buf, which has %d", size, offset, length)
	}
	own, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, errorf(ErrMaxReached, "cannot keep the dma-buf open: %v", err)
	}
	// A card wants the addresses to lie in their pages as the offset does.
	b, slack := &dmaBuf{fd: own, offset: uint64(offset)}, offset%int64(os.Getpagesize())
	if b.mapping, b.unmappable = unix.Mmap(own, offset-slack, int(size+slack), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); b.unmappable != nil {
		if b.mapping, err = unix.Mmap(-1, 0, int(size+slack), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err != nil {
			_ = unix.Close(own)
			return nil, errorf(ErrTooLarge, "cannot reserve addresses for %d bytes: %v", size, err)
		}
	}
	b.memory = b.mapping[slack:]
	return b, nil
}

// The flags of DMA_BUF_IOCTL_SYNC, for reading and writing.
const (
	beginCPUAccess = 3
	endCPUAccess   = 3 | 4
)

// sync brackets the CPU's use of the mapping, which the device's caches may not follow.
func (b *dmaBuf) sync(flags uint64) error {
	const ioctlSync = 0x40086200
	for {
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(b.fd), ioctlSync, uintptr(unsafe.Pointer(&flags)))
		if errno == 0 {
			return nil
		}
		if !errors.Is(errno, unix.EINTR) && !errors.Is(errno, unix.EAGAIN) {
			return errno
		}
	}
}

func (b *dmaBuf) close() {
	_ = unix.Munmap(b.mapping)
	_ = unix.Close(b.fd)
}
