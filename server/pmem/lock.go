package pmem

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
)

// lockName is the file by whose lock other hosts learn that a folder is in use. NFS passes a lock on a file to its
// server, but keeps one on a directory to the host that took it. The file is never removed, or two servers could
// each lock a file of that name.
const lockName = ".mcas-lock"

// lock opens and locks the directory. Release 0.1.0 knows only of the lock on the directory itself.
func (d *directory) lock() (err error) {
	d.lockFD = -1
	d.fd, err = unix.Open(d.path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return systemError("open the folder", d.path, err)
	}
	err = lockExclusively(d.fd, d.path)
	if err == nil {
		err = d.lockAcrossHosts()
	}
	if err != nil {
		d.Close()
	}
	return err
}

func (d *directory) lockAcrossHosts() error {
	fd, err := d.open(lockName, unix.O_RDWR|unix.O_CREAT)
	if d.private && errors.Is(err, unix.ENOENT) { // An inspection creates nothing.
		return nil
	}
	if err != nil {
		return systemError("write in the folder", d.path, err)
	}
	d.lockFD = fd
	kind := unix.LOCK_EX
	if d.private { // On NFS, a descriptor that can only read can have only this kind.
		kind = unix.LOCK_SH
	}
	err = awaitLock(fd, kind)
	switch {
	case errors.Is(err, unix.EWOULDBLOCK):
		return status.Errorf(status.PoolInUse, "%q is in use by a server on another host; stop that one, or choose other storage. "+
			"If that host has died, its lock ends when the file server gives up on it", d.path)
	case err != nil:
		return status.Errorf(status.IO, "cannot lock %q: %v; turn on the file system's locking, or choose other storage", d.Path(lockName), err)
	}
	return nil
}

func lockExclusively(fd int, path string) error {
	err := awaitLock(fd, unix.LOCK_EX)
	switch {
	case errors.Is(err, unix.EWOULDBLOCK):
		return status.Errorf(status.PoolInUse, "%q is in use by another server or shard; stop that one, or choose other storage", path)
	case err != nil:
		return systemError("lock", path, err)
	}
	return nil
}

// awaitLock waits a moment, because a killed server keeps its lock until its memory is torn down.
func awaitLock(fd, kind int) error {
	const attempts, pause = 200, 5 * time.Millisecond
	for range attempts {
		err := unix.Flock(fd, kind|unix.LOCK_NB)
		if !errors.Is(err, unix.EWOULDBLOCK) && !errors.Is(err, unix.EINTR) {
			return err
		}
		time.Sleep(pause)
	}
	return unix.EWOULDBLOCK
}
