//go:build cgo

package gputest

import (
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// newDMABuf returns a real dma-buf, and its pages.
func newDMABuf(t *testing.T, size int) (int, []byte) {
	device, err := unix.Open("/dev/udmabuf", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Skipf("cannot open /dev/udmabuf, which the guest has: %v", err)
	}
	defer unix.Close(device)
	file := must(unix.MemfdCreate("pages", unix.MFD_ALLOW_SEALING|unix.MFD_CLOEXEC))
	defer unix.Close(file)
	ok(t, unix.Ftruncate(file, int64(size)))
	must(unix.FcntlInt(uintptr(file), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK))
	pages := must(unix.Mmap(file, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	t.Cleanup(func() { ok(t, unix.Munmap(pages)) })

	const create, closeOnExec = 0x40187542, 1
	request := struct {
		file, flags  uint32
		offset, size uint64
	}{uint32(file), closeOnExec, 0, uint64(size)}
	fd, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(device), create, uintptr(unsafe.Pointer(&request)))
	if errno != 0 {
		t.Fatal(errno)
	}
	t.Cleanup(func() { unix.Close(int(fd)) })
	return int(fd), pages
}

func TestACallersDMABuf(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		const offset, size = 2*4096 + 100, mib / 2
		fd, pages := newDMABuf(t, mib)
		route := "copy"
		if !onHardware && r.route == "dma-buf" {
			route = "dma-buf"
			backDMABuf(fd, pages)
			defer backDMABuf(-1, nil)
		}
		registration := must(r.client.RegisterDMABuf(fd, offset, size))
		if !onHardware && registration.Route() != route {
			t.Fatalf("the route is %s, want %s", registration.Route(), route)
		}
		for _, length := range shortAndLong {
			want, value, part := noise(1, mib), noise(2, length), registration.Memory()[77:][:length]
			copy(pages, want)
			copy(want[offset+77:], value)
			ok(t, r.pool.Put(t.Context(), "in", value))
			must(r.pool.GetDirect(t.Context(), "in", part))
			same(t, "the dma-buf", pages, want)
			ok(t, r.pool.PutDirect(t.Context(), "out", part))
			same(t, "the value", r.stored("out"), value)
		}
		ok(t, registration.Close())
		_, err := r.client.RegisterDMABuf(fd, mib-1, 2)
		wantError(t, err, mcas.ErrOutOfBounds)
	})
}

func TestOnlyADMABufIsTakenForOne(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		file := must(unix.MemfdCreate("other", unix.MFD_CLOEXEC))
		defer unix.Close(file)
		for _, fd := range []int{file, -1} {
			_, err := r.client.RegisterDMABuf(fd, 0, 1)
			wantError(t, err, mcas.ErrInvalid, "not a dma-buf")
		}
	})
}
