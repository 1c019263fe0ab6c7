package sandbox

import "golang.org/x/sys/unix"

const auditArch = unix.AUDIT_ARCH_AARCH64

// archCalls is empty, since arm64 has no older forms of plainCalls.
var archCalls []uint32

// openCalls gives the position of the flags for each call that opens a path.
var openCalls = map[uint32]uint32{unix.SYS_OPENAT: 2}
