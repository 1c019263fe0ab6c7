package pmem

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/machine"
)

// directory is a Folder in a file system.
type directory struct {
	path    string
	fd      int
	lockFD  int // -1 if there is no lock file
	medium  Medium
	waker   Waker
	huge    bool
	private bool // changes stay in this process
}

// OpenDirectory opens and locks a directory, which it creates if need be, and detects its medium.
func OpenDirectory(path string, waker Waker) (Folder, error) {
	if err := makeDurably(path); err != nil {
		return nil, err
	}
	d := &directory{path: path, waker: waker}
	if err := d.lock(); err != nil {
		return nil, err
	}
	var err error
	if d.medium, err = d.detectMedium(); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// PreferHugePages asks for 2 MiB pages in the files that folder opens from now on, where the kernel can.
// They spare faults and TLB misses. They do not suit a log, whose checkpoints would write 2 MiB for a line.
func PreferHugePages(folder Folder) {
	if d, ok := folder.(*directory); ok {
		d.huge = true
	}
}

// InspectDirectory opens and locks a directory whose files will not change, whatever is stored in them.
func InspectDirectory(path string) (Folder, error) {
	d := &directory{path: path, medium: DRAM, private: true}
	if err := d.lock(); err != nil {
		return nil, err
	}
	return d, nil
}

// makeDurably is mkdir -p whose result survives a power loss.
func makeDurably(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return nil // Opening it will tell what is wrong, if anything.
	}
	parent := filepath.Dir(filepath.Clean(path))
	if err := makeDurably(parent); err != nil {
		return err
	}
	if err := unix.Mkdir(path, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
		return systemError("create the folder", path, err)
	}
	fd, err := unix.Open(parent, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
		err = unix.Fsync(fd)
	}
	if err != nil && !errors.Is(err, unix.EACCES) {
		return systemError("sync the folder", parent, err)
	}
	return nil
}

func (d *directory) detectMedium() (Medium, error) {
	const probe = ".mcas-probe"
	var system unix.Statfs_t
	fd, err := d.open(probe, unix.O_RDWR|unix.O_CREAT)
	if err != nil {
		return "", systemError("write in the folder", d.path, err)
	}
	defer unix.Close(fd)
	_ = d.Remove(probe) // It is reused if it stays.
	if unix.Fstatfs(fd, &system) == nil && (system.Type == unix.TMPFS_MAGIC || system.Type == unix.RAMFS_MAGIC) {
		return Tmpfs, nil
	}
	mapping, err := unix.Mmap(fd, 0, BlockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED_VALIDATE|unix.MAP_SYNC)
	if err != nil {
		return OrdinaryFile, nil
	}
	_ = unix.Munmap(mapping)
	return FSDAX, nil
}

func (d *directory) open(name string, flags int) (int, error) {
	if d.private {
		flags = unix.O_RDONLY
	}
	return unix.Openat(d.fd, name, flags|unix.O_CLOEXEC, 0o600)
}

func (d *directory) Medium() Medium          { return d.medium }
func (d *directory) Boot() uint64            { return machineBoot() }
func (d *directory) Path(name string) string { return filepath.Join(d.path, name) }

func (d *directory) Close() {
	if d.lockFD >= 0 {
		_ = unix.Close(d.lockFD)
	}
	_ = unix.Close(d.fd)
}

func (d *directory) Persistent() bool {
	if d.medium != FSDAX {
		return d.medium == OrdinaryFile
	}
	var stat unix.Stat_t
	err := unix.Fstat(d.fd, &stat)
	return err == nil && machine.IsPersistent(machine.Root, "sys/dev/block/"+machine.DeviceNumber(stat.Dev))
}

// machineBoot is never the same twice if the kernel will not say, so that pools are then verified.
func machineBoot() uint64 {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return Random()
	}
	return xxh3.Hash(id)
}

func (d *directory) Names() ([]string, error) {
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return nil, systemError("list", d.path, err)
	}
	var names []string
	for _, entry := range entries {
		if !entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names, nil
}

func (d *directory) Create(name string, size uint64) (File, error) {
	fd, err := d.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC)
	if err != nil {
		return nil, systemError("create", d.Path(name), err)
	}
	file := d.newFile(fd, name)
	if err := file.Grow(size); err != nil {
		file.Close()
		_ = d.Remove(name) // The next start removes it otherwise.
		return nil, err
	}
	return file, nil
}

func (d *directory) Open(name string) (File, error) {
	fd, err := d.open(name, unix.O_RDWR)
	if err != nil {
		return nil, systemError("open", d.Path(name), err)
	}
	file := d.newFile(fd, name)
	if err := file.mapExisting(); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

func (d *directory) newFile(fd int, name string) *mappedFile {
	file := &mappedFile{Memory: cached{}, fd: fd, path: d.Path(name), medium: d.medium, waker: d.waker, private: d.private, huge: d.huge}
	if d.medium == FSDAX {
		file.Memory = persistent{}
	}
	return file
}

func (d *directory) Rename(from, to string) error {
	if err := unix.Renameat(d.fd, from, d.fd, to); err != nil {
		return systemError("rename", d.Path(from), err)
	}
	return nil
}

func (d *directory) Remove(name string) error {
	if err := unix.Unlinkat(d.fd, name, 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return systemError("remove", d.Path(name), err)
	}
	return nil
}

func (d *directory) Sync() error {
	if err := unix.Fsync(d.fd); err != nil {
		return systemError("sync the folder", d.path, err)
	}
	return nil
}
