// Package descriptor opens and closes the sockets that a forked child must not keep.
//
// A child that inherits a socket keeps the connection, with its pools and pins, alive after its parent
// has died. The C library therefore installs a Tracker, and closes what it has tracked in each child.
package descriptor

import "golang.org/x/sys/unix"

// Tracker records open descriptors. Between Lock and Unlock the process does not fork.
type Tracker interface {
	Lock()
	Unlock()
	Add(fd int)
	Remove(fd int)
}

var tracker Tracker

// Track installs t. Call it before any connection is made.
func Track(t Tracker) { tracker = t }

// Socket opens a non-blocking stream socket in the given address family.
func Socket(family int) (int, error) {
	if tracker != nil {
		tracker.Lock()
		defer tracker.Unlock()
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err == nil && tracker != nil {
		tracker.Add(fd)
	}
	return fd, err
}

// Close closes a descriptor that Socket returned.
func Close(fd int) {
	if tracker != nil {
		tracker.Lock()
		defer tracker.Unlock()
		tracker.Remove(fd)
	}
	_ = unix.Close(fd) // The descriptor is gone whatever close reports.
}
