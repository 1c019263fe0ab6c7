package pmem

import (
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
)

// dram is a Folder of anonymous memory files. They can be shared with clients like any other file.
type dram struct {
	lock  sync.Mutex
	files map[string]int
}

// NewDRAM returns an empty folder that ends with the process.
func NewDRAM() Folder { return &dram{files: map[string]int{}} }

func (d *dram) Medium() Medium          { return DRAM }
func (d *dram) Persistent() bool        { return false }
func (d *dram) Boot() uint64            { return 0 }
func (d *dram) Path(name string) string { return "memory:" + name }
func (d *dram) Sync() error             { return nil }

func (d *dram) Names() ([]string, error) {
	d.lock.Lock()
	defer d.lock.Unlock()
	var names []string
	for name := range d.files {
		names = append(names, name)
	}
	return names, nil
}

func (d *dram) Create(name string, size uint64) (File, error) {
	fd, err := unix.MemfdCreate("mcas-pool", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, systemError("create", d.Path(name), err)
	}
	_ = d.Remove(name)
	d.lock.Lock()
	d.files[name] = fd
	d.lock.Unlock()
	file, err := d.Open(name)
	if err == nil {
		if err = file.Grow(size); err == nil {
			return file, nil
		}
		file.Close()
	}
	_ = d.Remove(name)
	return nil, err
}

func (d *dram) Open(name string) (File, error) {
	d.lock.Lock()
	defer d.lock.Unlock()
	original, found := d.files[name]
	if !found {
		return nil, systemError("open", d.Path(name), unix.ENOENT)
	}
	fd, err := unix.FcntlInt(uintptr(original), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, systemError("open", d.Path(name), err)
	}
	file := &mappedFile{Memory: cached{}, fd: fd, path: d.Path(name), medium: DRAM}
	if err := file.mapExisting(); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

func (d *dram) OpenLog(name string, _ uint64) (Log, error) {
	return nil, status.Errorf(status.NotSupported, "%s cannot be a log", d.Path(name))
}

func (d *dram) Rename(from, to string) error {
	_ = d.Remove(to)
	d.lock.Lock()
	defer d.lock.Unlock()
	fd, found := d.files[from]
	if !found {
		return systemError("rename", d.Path(from), unix.ENOENT)
	}
	delete(d.files, from)
	d.files[to] = fd
	return nil
}

func (d *dram) Remove(name string) error {
	d.lock.Lock()
	defer d.lock.Unlock()
	if fd, found := d.files[name]; found {
		delete(d.files, name)
		_ = unix.Close(fd)
	}
	return nil
}

func (d *dram) Close() {
	names, _ := d.Names()
	for _, name := range names {
		_ = d.Remove(name)
	}
}
