// Package descriptor opens and closes the descriptors that a forked child must not keep.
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

// Open tracks the descriptor that open returns.
func Open(open func() (int, error)) (int, error) {
	if tracker != nil {
		tracker.Lock()
		defer tracker.Unlock()
	}
	fd, err := open()
	if err == nil && tracker != nil {
		tracker.Add(fd)
	}
	return fd, err
}

// Release stops tracking fd, and calls closeIt.
func Release(fd int, closeIt func()) {
	if tracker != nil {
		tracker.Lock()
		defer tracker.Unlock()
		tracker.Remove(fd)
	}
	closeIt()
}

// Socket opens a non-blocking stream socket in the given address family.
func Socket(family int) (int, error) {
	return Open(func() (int, error) {
		return unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	})
}

// Close closes a descriptor that Socket returned.
func Close(fd int) {
	Release(fd, func() { _ = unix.Close(fd) }) // The descriptor is gone whatever close reports.
}
