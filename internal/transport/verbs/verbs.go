// Package verbs is the RDMA transport, on rdma-core's libibverbs and librdmacm. It loads them when they are
// first needed, so a program that has it still starts where they are missing.
//
// Sends and receives carry the byte stream, under credits. Large values go by one-sided transfers.
package verbs

import (
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

var isolated atomic.Bool

// Isolate says that this process is a forked child, which must not use its parent's copy of rdma-core.
func Isolate() { isolated.Store(true) }

// Card is an RDMA device that rdma-core can open.
type Card struct {
	Name     string
	IWARP    bool // which is refused
	OnDemand bool // it can use memory that is not pinned
}

// MemlockLimit describes the limit on pinned memory.
func MemlockLimit() string {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
		return "unlimited"
	}
	return fmt.Sprintf("%d KiB", limit.Cur>>10)
}

// registrationError names the usual cause of a refusal. It wraps errno.
func registrationError(size int, errno error) error {
	if errors.Is(errno, unix.ENOMEM) || errors.Is(errno, unix.EPERM) {
		return fmt.Errorf("cannot pin %d KiB for RDMA: %w; RLIMIT_MEMLOCK is %s, and all of the process's registrations count in full; raise it with `ulimit -l`",
			(size+1023)>>10, errno, MemlockLimit())
	}
	return fmt.Errorf("cannot register %d bytes for RDMA: %w", size, errno)
}
