package sandbox

import (
	"fmt"
	"math"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Offsets in struct seccomp_data, on a little-endian machine.
const (
	numberOffset    = 0
	archOffset      = 4
	argumentsOffset = 16
)

// A rule allows a system call if all its conditions hold. A call may have several rules.
type rule struct {
	call       uint32
	conditions []condition
}

// A condition holds if a word of the arguments, under a mask, is one of some values.
type condition struct {
	offset uint32
	mask   uint32
	values []uint32
}

func allow(call uint32, conditions ...condition) rule { return rule{call, conditions} }

// masked looks at the low half of an argument, which is all that the kernel takes of an int.
func masked(argument, mask uint32, values ...uint32) condition {
	return condition{argumentsOffset + 8*argument, mask, values}
}

func oneOf(argument uint32, values ...uint32) condition {
	return masked(argument, math.MaxUint32, values...)
}

func without(argument, bits uint32) condition { return masked(argument, bits, 0) }

// null holds if both halves of a pointer are zero.
func null(argument uint32) []condition {
	low, high := oneOf(argument, 0), oneOf(argument, 0)
	high.offset += 4
	return []condition{low, high}
}

// compile returns a program that refuses all that the rules do not allow. That includes the calls
// of another architecture, and those of x32, whose numbers match no rule.
func compile(rules []rule) []unix.SockFilter {
	program := []unix.SockFilter{load(archOffset), skipIf(auditArch, 1, 0), refuse(unix.EPERM)}
	for _, r := range rules {
		program = append(program, r.compile()...)
	}
	// A filter cannot see the flags of clone3. This answer makes glibc use clone instead.
	return append(program, load(numberOffset), skipIf(unix.SYS_CLONE3, 0, 1), refuse(unix.ENOSYS), refuse(unix.EPERM))
}

// compile returns instructions that either allow the call or run on past their end.
func (r rule) compile() []unix.SockFilter {
	rest := []unix.SockFilter{{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW}}
	for _, c := range r.conditions {
		rest = c.guard(rest)
	}
	return condition{numberOffset, math.MaxUint32, []uint32{r.call}}.guard(rest)
}

// guard returns instructions that run rest if the condition holds, and skip it otherwise.
func (c condition) guard(rest []unix.SockFilter) []unix.SockFilter {
	code := []unix.SockFilter{load(c.offset)}
	if c.mask != math.MaxUint32 {
		code = append(code, unix.SockFilter{Code: unix.BPF_ALU | unix.BPF_AND | unix.BPF_K, K: c.mask})
	}
	last := len(c.values) - 1
	for i, value := range c.values[:last] {
		code = append(code, skipIf(value, last-i, 0))
	}
	code = append(code, skipIf(c.values[last], 0, len(rest)))
	return append(code, rest...)
}

func load(offset uint32) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: offset}
}

func skipIf(value uint32, equal, unequal int) unix.SockFilter {
	if max(equal, unequal) > math.MaxUint8 {
		panic("sandbox: a rule is too long for a BPF jump")
	}
	return unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: value, Jt: uint8(equal), Jf: uint8(unequal)}
}

func refuse(errno unix.Errno) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(errno)}
}

// install puts every thread of the process under the program.
func install(program []unix.SockFilter) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("set no_new_privs: %w", err)
	}
	header := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	thread, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC,
		uintptr(unsafe.Pointer(&header)))
	if errno != 0 {
		return fmt.Errorf("install the seccomp filter: %w", errno)
	}
	if thread != 0 {
		return fmt.Errorf("install the seccomp filter: thread %d has a filter of its own", thread)
	}
	return nil
}
