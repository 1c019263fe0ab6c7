package sandbox

import (
	"crypto/rand"
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"os/user"
	"runtime"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const none = ^uintptr(0) // no descriptor, and no valid flags

func call(number uintptr, arguments ...uintptr) func() error {
	return func() error {
		var a [6]uintptr
		copy(a[:], arguments)
		if _, _, errno := unix.Syscall6(number, a[0], a[1], a[2], a[3], a[4], a[5]); errno != 0 {
			return errno
		}
		return nil
	}
}

func mapMemory(size, flags uintptr) func() error {
	return call(unix.SYS_MMAP, 0, size, unix.PROT_WRITE, flags|unix.MAP_ANONYMOUS, none)
}

var ordinaryWork = attempts{
	"threads": func() error {
		var started, ended sync.WaitGroup
		started.Add(8)
		for range 8 {
			ended.Go(func() {
				runtime.LockOSThread()
				started.Done()
				started.Wait()
			})
		}
		ended.Wait()
		runtime.GC()
		return nil
	},
	"signal to itself": func() error {
		signals := make(chan os.Signal, 1)
		signal.Notify(signals, unix.SIGUSR1)
		if err := unix.Kill(os.Getpid(), unix.SIGUSR1); err != nil {
			return err
		}
		<-signals
		return nil
	},
	"pipe with a deadline": func() error {
		reader, writer, err := os.Pipe()
		if err != nil {
			return err
		}
		defer writer.Close()
		_ = reader.SetDeadline(time.Now().Add(time.Millisecond))
		if _, err := reader.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
			return errors.Join(errors.New("no timeout"), err)
		}
		return nil
	},
	"memory": func() error {
		memory, err := unix.Mmap(-1, 0, 1<<20, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
		if err != nil {
			return err
		}
		return errors.Join(unix.Mprotect(memory, unix.PROT_WRITE), unix.Madvise(memory, unix.MADV_DONTNEED), unix.Munmap(memory))
	},
	"list a folder": func() error { _, err := os.ReadDir("/usr/lib"); return err },
	"find its user": func() error { _, err := user.LookupId("0"); return err },
	"random bytes":  func() error { _, err := rand.Read(make([]byte, 8)); return err },
	"read a limit":  func() error { return unix.Prlimit(0, unix.RLIMIT_STACK, nil, new(unix.Rlimit)) },
	"getcpu":        call(unix.SYS_GETCPU),
}

// The arguments are harmless, and the kernel itself would give any answer but EPERM.
var forbiddenCalls = attempts{
	"fork":              func() error { return exec.Command("/no/such/program").Run() },
	"exec":              call(unix.SYS_EXECVE),
	"execveat":          call(unix.SYS_EXECVEAT, none),
	"thread with pidfd": call(unix.SYS_CLONE, unix.CLONE_THREAD|unix.CLONE_PIDFD),
	"unshare":           call(unix.SYS_UNSHARE),
	"kill":              call(unix.SYS_KILL, uintptr(os.Getppid())),
	"kill its group":    call(unix.SYS_KILL, 0, none),
	"tgkill":            call(unix.SYS_TGKILL, uintptr(os.Getppid()), uintptr(os.Getppid())),
	"tkill":             call(unix.SYS_TKILL),
	"queue a signal":    call(unix.SYS_RT_SIGQUEUEINFO),
	"pidfd_open":        call(unix.SYS_PIDFD_OPEN),
	"process_vm_readv":  call(unix.SYS_PROCESS_VM_READV),
	"ptrace":            call(unix.SYS_PTRACE, unix.PTRACE_PEEKDATA),
	"mremap":            call(unix.SYS_MREMAP),
	"remap_file_pages":  call(unix.SYS_REMAP_FILE_PAGES),
	"mseal":             call(unix.SYS_MSEAL),
	"memfd_create":      call(unix.SYS_MEMFD_CREATE),
	"shmget":            call(unix.SYS_SHMGET),
	"shared memory":     mapMemory(4096, unix.MAP_SHARED),
	"validated memory":  mapMemory(4096, unix.MAP_SHARED_VALIDATE),
	"stack memory":      mapMemory(4096, unix.MAP_PRIVATE|unix.MAP_GROWSDOWN),
	"huge pages":        mapMemory(0, unix.MAP_PRIVATE|unix.MAP_HUGETLB),
	"punch a hole":      call(unix.SYS_MADVISE, 0, 0, unix.MADV_REMOVE),
	"vmsplice":          call(unix.SYS_VMSPLICE, none),
	"splice":            call(unix.SYS_SPLICE),
	"io_uring":          call(unix.SYS_IO_URING_ENTER, none),
	"userfaultfd":       call(unix.SYS_USERFAULTFD, none),
	"leave its cores":   call(unix.SYS_SCHED_SETAFFINITY),
	"set a limit":       call(unix.SYS_PRLIMIT64, 0, unix.RLIMIT_STACK, 1),
	"set a limit, high": call(unix.SYS_PRLIMIT64, 0, unix.RLIMIT_STACK, 1<<63),
	"another's limit":   call(unix.SYS_PRLIMIT64, none),
	"chmod":             call(unix.SYS_FCHMODAT, none),
	"chown":             call(unix.SYS_FCHOWNAT, none),
	"truncate":          call(unix.SYS_TRUNCATE),
	"ftruncate":         call(unix.SYS_FTRUNCATE, none),
	"fallocate":         call(unix.SYS_FALLOCATE, none),
	"utimes":            call(unix.SYS_UTIMENSAT, none),
	"setxattr":          call(unix.SYS_SETXATTR),
	"unlink":            call(unix.SYS_UNLINKAT, none),
	"rename":            call(unix.SYS_RENAMEAT2, none),
	"mkdir":             call(unix.SYS_MKDIRAT, none),
	"link":              call(unix.SYS_LINKAT, none),
	"flock":             call(unix.SYS_FLOCK, none),
	"openat2":           call(unix.SYS_OPENAT2, none),
	"F_SETOWN":          call(unix.SYS_FCNTL, none, unix.F_SETOWN),
	"O_ASYNC":           call(unix.SYS_FCNTL, none, unix.F_SETFL, unix.O_ASYNC),
	"SIOCSPGRP":         call(unix.SYS_IOCTL, none, unix.SIOCSPGRP),
	"TIOCSTI":           call(unix.SYS_IOCTL, none, unix.TIOCSTI),
	"outlive parent":    call(unix.SYS_PRCTL, unix.PR_SET_PDEATHSIG, none),
	"hide from parent":  call(unix.SYS_PRCTL, unix.PR_SET_DUMPABLE, none),
	"socketpair":        call(unix.SYS_SOCKETPAIR, unix.AF_UNIX, unix.SOCK_STREAM),
	"Unix socket":       call(unix.SYS_SOCKET, unix.AF_UNIX, unix.SOCK_STREAM),
	"netlink socket":    call(unix.SYS_SOCKET, unix.AF_NETLINK, unix.SOCK_DGRAM),
	"MPTCP socket":      call(unix.SYS_SOCKET, unix.AF_INET, unix.SOCK_STREAM, unix.IPPROTO_MPTCP),
	"SCTP socket":       call(unix.SYS_SOCKET, unix.AF_INET, unix.SOCK_SEQPACKET),
	"TCP_ULP":           call(unix.SYS_SETSOCKOPT, none, unix.IPPROTO_TCP, unix.TCP_ULP),
	"bind":              call(unix.SYS_BIND, none),
	"listen":            call(unix.SYS_LISTEN, none),
	"accept":            call(unix.SYS_ACCEPT4, none),
	"fast sendto":       call(unix.SYS_SENDTO, none, 0, 0, unix.MSG_FASTOPEN),
	"fast sendmsg":      call(unix.SYS_SENDMSG, none, 0, unix.MSG_FASTOPEN),
	"fast sendmmsg":     call(unix.SYS_SENDMMSG, none, 0, 0, unix.MSG_FASTOPEN),
}

var networkCalls = attempts{
	"TCP socket": call(unix.SYS_SOCKET, unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC),
	"UDP socket": call(unix.SYS_SOCKET, unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, unix.IPPROTO_UDP),
}

func TestOrdinaryWorkGoesOn(t *testing.T) {
	child{Attempts: "ordinary"}.run(t).expect(t, ordinaryWork.all(worked))
}

func TestForbiddenCallsAreRefused(t *testing.T) {
	needKernel(t, 0)
	for _, network := range []bool{false, true} {
		child{Attempts: "forbidden", Network: network, Landlock: new(0)}.run(t).expect(t, forbiddenCalls.all(refused))
	}
}

func TestItIsTheFilterThatRefuses(t *testing.T) {
	if mode, _ := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0); mode != 0 {
		t.Skip("the tests themselves run under a seccomp filter")
	}
	for name, result := range (child{Attempts: "forbidden", NoSeccomp: true, Landlock: new(0)}).run(t) {
		if result == refused {
			t.Errorf("%s is refused without the filter too", name)
		}
	}
}

func TestSocketsNeedTheNetwork(t *testing.T) {
	needKernel(t, 0)
	child{Attempts: "network"}.run(t).expect(t, networkCalls.all(refused))
	child{Attempts: "network", Network: true}.run(t).expect(t, networkCalls.all(worked))
}
