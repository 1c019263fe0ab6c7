// Package sandbox confines the process that runs plugins. It needs neither root nor a kernel module.
//
// The process starts in two stages. [Enter] restricts one thread and executes the program again, so
// that every thread of the new image inherits the restrictions. That image maps what it needs, which
// no exec would preserve, and calls [Seal] before it loads a plugin.
package sandbox

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxOpenFiles = 1024
	executable   = "/proc/self/exe"
)

// Policy is what a confined process may use beside the system's own folders.
type Policy struct {
	// Readable lists files and folders to read and execute. Those that do not exist are skipped.
	Readable []string
	// Hidden lists files and folders that stay closed, even inside a readable or system folder.
	// The folders above one cannot be listed, and what is added to them later cannot be read.
	Hidden []string
	// ConnectPorts lists the TCP ports to connect to, on any host.
	ConnectPorts []uint16
	// Cores lists the processors to run on. If it is empty, they stay as they are.
	Cores []int
}

// The parent-death signal belongs to the main thread alone, and only initialisation is sure to run there.
var parentDeathSignal = func() (signal int32) {
	// The call fails only for a bad address.
	_, _, _ = unix.RawSyscall(unix.SYS_PRCTL, unix.PR_GET_PDEATHSIG, uintptr(unsafe.Pointer(&signal)), 0)
	return signal
}()

// Enter confines the process and executes its program again with argv, which includes the program's
// name. The environment, the inherited descriptors and the parent-death signal are kept.
//
// It returns only on failure. The process is then partly confined, and should exit.
func Enter(p Policy, argv []string) error {
	// Most of what follows changes this thread only, which is therefore never given back.
	runtime.LockOSThread()
	if err := pin(p.Cores); err != nil {
		return err
	}
	if err := os.WriteFile("/proc/self/oom_score_adj", []byte("1000"), 0); err != nil {
		return fmt.Errorf("make the plugin host the first to go when memory runs out: %w", err)
	}
	if err := errors.Join(lowerLimit(unix.RLIMIT_CORE, 0), lowerLimit(unix.RLIMIT_NOFILE, maxOpenFiles)); err != nil {
		return err
	}
	if err := dropPrivileges(); err != nil {
		return err
	}
	if err := restrictAccess(p, probeKernel().landlock); err != nil {
		return err
	}
	if err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(parentDeathSignal), 0, 0, 0); err != nil {
		return fmt.Errorf("keep the parent-death signal: %w", err)
	}
	return fmt.Errorf("execute the plugin host in its sandbox: %w", syscall.Exec(executable, argv, os.Environ()))
}

// Seal ends the start of a process that came through [Enter]. From now on its private writable
// mappings may grow by memoryLimit bytes, it cannot write to a regular file even through a descriptor
// that it holds, and all its threads are held to a list of system calls. With network, the list
// has what a TCP client needs.
//
// The kernel counts mappings and not pages: memory that was filled and then made read-only, or
// mapped over a reservation, can pass the limit. Whoever started the process must watch its size too.
func Seal(network bool, memoryLimit uint64) error {
	used, err := dataSize()
	if err != nil {
		return err
	}
	limit := used + min(memoryLimit, unix.RLIM_INFINITY-used)
	if err := errors.Join(lowerLimit(unix.RLIMIT_DATA, limit), lowerLimit(unix.RLIMIT_FSIZE, 0)); err != nil {
		return err
	}
	kernel := probeKernel()
	if !kernel.seccomp {
		return nil
	}
	return install(compile(allowedCalls(uint32(os.Getpid()), network, kernel.landlock >= landlockFiles)))
}

func pin(cores []int) error {
	if len(cores) == 0 {
		return nil
	}
	var set unix.CPUSet
	for _, core := range cores {
		if core >= 0 {
			set.Set(core)
		}
		if core < 0 || !set.IsSet(core) {
			return fmt.Errorf("run plugins on cores %v: there is no core %d", cores, core)
		}
	}
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("run plugins on cores %v: %w", cores, err)
	}
	return nil
}

// lowerLimit sets the soft and the hard limit, unless the hard one is lower already.
func lowerLimit(resource int, value uint64) error {
	var old syscall.Rlimit
	if err := syscall.Getrlimit(resource, &old); err != nil {
		return fmt.Errorf("read resource limit %d: %w", resource, err)
	}
	value = min(value, old.Max)
	if err := syscall.Setrlimit(resource, &syscall.Rlimit{Cur: value, Max: value}); err != nil {
		return fmt.Errorf("set resource limit %d to %d: %w", resource, value, err)
	}
	return nil
}

// dropPrivileges gives up all capabilities. Without no_new_privs, exec would return them to root.
func dropPrivileges() error {
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("set no_new_privs: %w", err)
	}
	var none [2]unix.CapUserData
	if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]); err != nil {
		return fmt.Errorf("drop capabilities: %w", err)
	}
	return nil
}

// dataSize returns the bytes that count against RLIMIT_DATA now.
func dataSize() (uint64, error) {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return 0, fmt.Errorf("measure the plugin host: %w", err)
	}
	_, rest, _ := strings.Cut(string(status), "\nVmData:")
	number, _, _ := strings.Cut(rest, "kB")
	kib, err := strconv.ParseUint(strings.TrimSpace(number), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("measure the plugin host: VmData in /proc/self/status: %w", err)
	}
	return kib << 10, nil
}
