package pmem

import (
	"io/fs"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/machine"
)

// Run is a range of a device.
type Run struct{ Offset, Size uint64 }

// Device is memory with no file system on it. heap.Regions divides it into files.
type Device interface {
	Memory
	Path() string
	Size() uint64
	// Persistent reports whether it keeps its contents without power.
	Persistent() bool
	// Map makes the runs appear one after the other.
	Map(runs []Run) ([]byte, error)
	Unmap(mapping []byte)
	// Reopen returns a new read-only descriptor of the whole device.
	Reopen() (int, error)
	Close()
}

// DeviceAlignment is what a Run must be a multiple of.
const DeviceAlignment = 2 << 20

type daxDevice struct {
	persistent
	fd    int
	path  string
	size  uint64
	sysfs string // its link there
}

// OpenDevice opens and locks a DAX character device, such as /dev/dax0.0.
func OpenDevice(path string) (Device, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, systemError("open", path, err)
	}
	d := &daxDevice{fd: fd, path: path}
	if err = d.measure(); err == nil {
		err = lockExclusively(fd, path)
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *daxDevice) measure() error {
	var stat unix.Stat_t
	if err := unix.Fstat(d.fd, &stat); err != nil {
		return systemError("examine", d.path, err)
	}
	d.sysfs = "sys/dev/char/" + machine.DeviceNumber(stat.Rdev)
	attribute := func(name string) uint64 {
		text, _ := fs.ReadFile(machine.Root, d.sysfs+"/"+name)
		number, _ := strconv.ParseUint(strings.TrimSpace(string(text)), 0, 64)
		return number
	}
	if d.size = attribute("size"); stat.Mode&unix.S_IFMT != unix.S_IFCHR || d.size == 0 {
		return status.Errorf(status.NotSupported, "%q is not a DAX device; make one with `ndctl create-namespace -m devdax`", d.path)
	}
	if alignment := attribute("align"); alignment > DeviceAlignment {
		return status.Errorf(status.NotSupported,
			"%q is aligned to %d MiB; remake it with `ndctl create-namespace -m devdax -a 2M`", d.path, alignment>>20)
	}
	return nil
}

func (d *daxDevice) Path() string         { return d.path }
func (d *daxDevice) Size() uint64         { return d.size }
func (d *daxDevice) Persistent() bool     { return machine.IsPersistent(machine.Root, d.sysfs) }
func (d *daxDevice) Unmap(mapping []byte) { UnmapRuns(mapping) }
func (d *daxDevice) Close()               { _ = unix.Close(d.fd) }

func (d *daxDevice) Reopen() (int, error) {
	fd, err := reopen(d.fd, unix.O_RDONLY)
	if err != nil {
		return -1, systemError("reopen", d.path, err)
	}
	return fd, nil
}

func (d *daxDevice) Map(runs []Run) ([]byte, error) {
	mapping, err := MapRuns(d.fd, runs, unix.PROT_READ|unix.PROT_WRITE)
	if err != nil {
		return nil, systemError("map", d.path, err)
	}
	return mapping, nil
}

// MapRuns maps runs of fd one after the other, at an address that suits a DAX device.
func MapRuns(fd int, runs []Run, protection int) ([]byte, error) {
	var size uintptr
	for _, run := range runs {
		size += uintptr(run.Size)
	}
	space, err := unix.MmapPtr(-1, 0, nil, size+DeviceAlignment, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, err
	}
	skip := -uintptr(space) % DeviceAlignment
	start := unsafe.Add(space, skip)
	if skip > 0 {
		_ = unix.MunmapPtr(space, skip)
	}
	_ = unix.MunmapPtr(unsafe.Add(start, size), DeviceAlignment-skip)

	at := start
	for _, run := range runs {
		if _, err := unix.MmapPtr(fd, int64(run.Offset), at, uintptr(run.Size), protection, unix.MAP_SHARED|unix.MAP_FIXED); err != nil {
			_ = unix.MunmapPtr(start, size)
			return nil, err
		}
		at = unsafe.Add(at, run.Size)
	}
	return unsafe.Slice((*byte)(start), size), nil
}

// UnmapRuns undoes MapRuns.
func UnmapRuns(mapping []byte) {
	_ = unix.MunmapPtr(unsafe.Pointer(unsafe.SliceData(mapping)), uintptr(len(mapping)))
}
