package sandbox

import (
	"errors"

	"golang.org/x/sys/unix"
)

// The versions of Landlock that brought each feature.
const (
	landlockFiles    = 1
	landlockRefer    = 2
	landlockTruncate = 3
	landlockTCP      = 4
	landlockIoctl    = 5
	landlockScopes   = 6
)

// features is what a kernel offers.
type features struct {
	landlock int // its version, or 0
	seccomp  bool
}

// probeKernel is a variable so that tests can confine a process as an older kernel would.
var probeKernel = func() (found features) {
	version, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, 0, 0, unix.LANDLOCK_CREATE_RULESET_VERSION)
	if errno == 0 {
		found.landlock = int(version)
	}
	// Only a kernel that has filters gets as far as reading the null program.
	_, _, errno = unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, 0)
	found.seccomp = errors.Is(errno, unix.EFAULT)
	return found
}

// Missing returns a sentence for each feature of the sandbox that this kernel lacks, which says
// what a plugin can then reach. [Enter] and [Seal] go on without those features.
func Missing() []string { return probeKernel().missing() }

func (f features) missing() []string {
	var lacks []string
	switch {
	case f.landlock < landlockFiles:
		lacks = append(lacks, "The kernel has no Landlock (Linux 5.13, with landlock in its lsm= list): "+
			"a plugin can read every file of the server's user, which includes all pools and, through /proc, "+
			"the server's memory, and it can connect to any TCP port if it is allowed one.")
	case f.landlock < landlockTCP:
		lacks = append(lacks, "The kernel's Landlock has no TCP rules (Linux 6.7): "+
			"a plugin that is allowed one port can connect to any, the server's own among them.")
	}
	if f.seccomp {
		// The filter refuses all that the other versions of Landlock add.
		return lacks
	}
	lacks = append(lacks, "The kernel has no seccomp filters: a plugin can start processes, use Unix and UDP sockets, "+
		"leave its cores, change the modes of files, and enlarge its mapping to read its pool's table "+
		"and other pools on the same device.")
	switch {
	case f.landlock < landlockFiles:
		lacks = append(lacks, "With neither Landlock nor seccomp, a plugin can do all that the server's user can.")
	case f.landlock < landlockTruncate:
		lacks = append(lacks, "With neither seccomp nor Landlock's rule for truncation (Linux 6.2), a plugin can empty the store's files.")
		fallthrough
	case f.landlock < landlockScopes:
		lacks = append(lacks, "With neither seccomp nor Landlock's scopes (Linux 6.12), a plugin can send signals to the server.")
	}
	return lacks
}
