package sandbox

import (
	"slices"

	"golang.org/x/sys/unix"
)

// plainCalls are allowed with any arguments.
var plainCalls = []uint32{
	// Waiting comes first, since old kernels run the filter for every call.
	unix.SYS_FUTEX, unix.SYS_SCHED_YIELD, unix.SYS_PPOLL, unix.SYS_PSELECT6, unix.SYS_NANOSLEEP, unix.SYS_CLOCK_NANOSLEEP,
	unix.SYS_EPOLL_CREATE1, unix.SYS_EPOLL_CTL, unix.SYS_EPOLL_PWAIT, unix.SYS_EPOLL_PWAIT2, unix.SYS_RESTART_SYSCALL,

	// Descriptors that the process has, and new ones that lead nowhere.
	unix.SYS_READ, unix.SYS_READV, unix.SYS_PREAD64, unix.SYS_PREADV, unix.SYS_WRITE, unix.SYS_WRITEV, unix.SYS_LSEEK,
	unix.SYS_RECVFROM, unix.SYS_RECVMSG, unix.SYS_SHUTDOWN, unix.SYS_GETSOCKNAME, unix.SYS_GETPEERNAME, unix.SYS_GETSOCKOPT,
	unix.SYS_CLOSE, unix.SYS_CLOSE_RANGE, unix.SYS_DUP, unix.SYS_DUP3, unix.SYS_PIPE2, unix.SYS_EVENTFD2,

	// Looking at files.
	unix.SYS_FSTAT, unix.SYS_NEWFSTATAT, unix.SYS_STATX, unix.SYS_STATFS, unix.SYS_FSTATFS, unix.SYS_GETDENTS64,
	unix.SYS_FACCESSAT, unix.SYS_FACCESSAT2, unix.SYS_READLINKAT, unix.SYS_GETCWD, unix.SYS_CHDIR, unix.SYS_FCHDIR,

	// Memory. With mremap or remap_file_pages, a mapping would reach the rest of its file or device.
	unix.SYS_BRK, unix.SYS_MUNMAP, unix.SYS_MPROTECT, unix.SYS_MINCORE, unix.SYS_MEMBARRIER, unix.SYS_GET_MEMPOLICY,

	// Threads, signals and clocks.
	unix.SYS_EXIT, unix.SYS_EXIT_GROUP, unix.SYS_SET_TID_ADDRESS, unix.SYS_SET_ROBUST_LIST, unix.SYS_RSEQ,
	unix.SYS_RT_SIGACTION, unix.SYS_RT_SIGPROCMASK, unix.SYS_RT_SIGRETURN, unix.SYS_RT_SIGPENDING,
	unix.SYS_RT_SIGSUSPEND, unix.SYS_RT_SIGTIMEDWAIT, unix.SYS_SIGALTSTACK,
	unix.SYS_CLOCK_GETTIME, unix.SYS_CLOCK_GETRES, unix.SYS_GETTIMEOFDAY, unix.SYS_GETITIMER, unix.SYS_SETITIMER,
	unix.SYS_TIMER_CREATE, unix.SYS_TIMER_SETTIME, unix.SYS_TIMER_GETTIME, unix.SYS_TIMER_DELETE,
	unix.SYS_TIMERFD_CREATE, unix.SYS_TIMERFD_SETTIME, unix.SYS_TIMERFD_GETTIME,

	// Facts about the process and the machine.
	unix.SYS_GETPID, unix.SYS_GETTID, unix.SYS_GETPPID, unix.SYS_GETUID, unix.SYS_GETEUID, unix.SYS_GETGID, unix.SYS_GETEGID,
	unix.SYS_GETRESUID, unix.SYS_GETRESGID, unix.SYS_GETGROUPS, unix.SYS_GETRLIMIT, unix.SYS_GETRUSAGE, unix.SYS_TIMES,
	unix.SYS_GETCPU, unix.SYS_SCHED_GETAFFINITY, unix.SYS_SCHED_GETPARAM, unix.SYS_SCHED_GETSCHEDULER,
	unix.SYS_SCHED_GET_PRIORITY_MIN, unix.SYS_SCHED_GET_PRIORITY_MAX, unix.SYS_GETPRIORITY,
	unix.SYS_UNAME, unix.SYS_SYSINFO, unix.SYS_GETRANDOM,
}

// allowedCalls returns the rules for the process pid.
func allowedCalls(pid uint32, network, landlock bool) []rule {
	var rules []rule
	for _, call := range slices.Concat(plainCalls, archCalls) {
		rules = append(rules, allow(call))
	}
	rules = slices.Concat(rules, memoryRules(), processRules(pid), descriptorRules())
	for call, flagsArgument := range openCalls {
		rules = append(rules, openRules(call, flagsArgument, landlock)...)
	}
	if network {
		rules = append(rules, networkRules()...)
	}
	return rules
}

func memoryRules() []rule {
	// RLIMIT_DATA counts neither stacks nor shared memory, and huge pages are the server's to use.
	const refused = unix.MAP_GROWSDOWN | unix.MAP_HUGETLB
	return []rule{
		allow(unix.SYS_MMAP, without(3, refused|unix.MAP_SHARED)),
		allow(unix.SYS_MMAP, without(3, refused|unix.MAP_ANONYMOUS)),
		allow(unix.SYS_MADVISE, oneOf(2, unix.MADV_NORMAL, unix.MADV_RANDOM, unix.MADV_SEQUENTIAL, unix.MADV_WILLNEED,
			unix.MADV_DONTNEED, unix.MADV_FREE, unix.MADV_DONTFORK, unix.MADV_DOFORK, unix.MADV_WIPEONFORK,
			unix.MADV_HUGEPAGE, unix.MADV_NOHUGEPAGE, unix.MADV_COLLAPSE, unix.MADV_DONTDUMP, unix.MADV_DODUMP,
			unix.MADV_POPULATE_READ, unix.MADV_POPULATE_WRITE)),
	}
}

func processRules(pid uint32) []rule {
	const (
		thread   = unix.CLONE_VM | unix.CLONE_FS | unix.CLONE_FILES | unix.CLONE_SIGHAND | unix.CLONE_THREAD
		optional = unix.CLONE_SYSVSEM | unix.CLONE_SETTLS | unix.CLONE_PARENT_SETTID | unix.CLONE_CHILD_SETTID |
			unix.CLONE_CHILD_CLEARTID | unix.CLONE_DETACHED
	)
	return []rule{
		allow(unix.SYS_CLONE, masked(0, ^uint32(optional), thread)),
		allow(unix.SYS_KILL, oneOf(0, pid)),
		allow(unix.SYS_TGKILL, oneOf(0, pid)),
		allow(unix.SYS_PRLIMIT64, append(null(2), oneOf(0, 0, pid))...),
		allow(unix.SYS_PRCTL, oneOf(0, unix.PR_SET_NAME, unix.PR_GET_NAME, unix.PR_SET_VMA, unix.PR_GET_AUXV,
			unix.PR_SET_TIMERSLACK, unix.PR_GET_TIMERSLACK, unix.PR_GET_DUMPABLE, unix.PR_GET_PDEATHSIG,
			unix.PR_GET_NO_NEW_PRIVS, unix.PR_GET_SECCOMP, unix.PR_CAPBSET_READ, unix.PR_SVE_GET_VL, unix.PR_SME_GET_VL)),
	}
}

// Requests to ioctl that package unix does not name. They are the same on amd64 and arm64.
const (
	ioctlNonBlocking = 0x5421     // FIONBIO
	ioctlKeepOnExec  = 0x5450     // FIONCLEX
	ioctlCloseOnExec = 0x5451     // FIOCLEX
	ioctlPagemapScan = 0xc0606610 // PAGEMAP_SCAN
)

func descriptorRules() []rule {
	return []rule{
		// MSG_FASTOPEN connects without Landlock's check of the port.
		allow(unix.SYS_SENDTO, without(3, unix.MSG_FASTOPEN)),
		allow(unix.SYS_SENDMSG, without(2, unix.MSG_FASTOPEN)),
		allow(unix.SYS_FCNTL, oneOf(1, unix.F_GETFD, unix.F_SETFD, unix.F_GETFL, unix.F_DUPFD, unix.F_DUPFD_CLOEXEC, unix.F_GET_SEALS)),
		// On a terminal, O_ASYNC sends signals to the foreground processes.
		allow(unix.SYS_FCNTL, oneOf(1, unix.F_SETFL), without(2, unix.O_ASYNC)),
		allow(unix.SYS_IOCTL, oneOf(1, unix.TCGETS, unix.TCGETS2, unix.TIOCGWINSZ, unix.SIOCINQ, unix.SIOCOUTQ,
			ioctlNonBlocking, ioctlKeepOnExec, ioctlCloseOnExec, ioctlPagemapScan)),
	}
}

// openRules leaves it to Landlock, if there is one, to refuse writing, so that /dev/null works.
// Its first versions miss O_TRUNC on a file that is opened for reading.
func openRules(call, flagsArgument uint32, landlock bool) []rule {
	rules := []rule{allow(call, without(flagsArgument, unix.O_ACCMODE|unix.O_CREAT|unix.O_TRUNC))}
	if landlock {
		rules = append(rules, allow(call, masked(flagsArgument, unix.O_ACCMODE, unix.O_WRONLY, unix.O_RDWR)))
	}
	return rules
}

// networkRules allows a TCP client, with UDP to look up names. Landlock checks the ports of plain
// TCP only, so no other stream protocol may be chosen, at the start or by an option.
func networkRules() []rule {
	const kind = ^uint32(unix.SOCK_CLOEXEC | unix.SOCK_NONBLOCK)
	internet := oneOf(0, unix.AF_INET, unix.AF_INET6)
	return []rule{
		allow(unix.SYS_SOCKET, internet, masked(1, kind, unix.SOCK_STREAM), oneOf(2, 0, unix.IPPROTO_TCP)),
		allow(unix.SYS_SOCKET, internet, masked(1, kind, unix.SOCK_DGRAM), oneOf(2, 0, unix.IPPROTO_UDP)),
		allow(unix.SYS_CONNECT),
		allow(unix.SYS_SENDMMSG, without(3, unix.MSG_FASTOPEN)),
		// Go sets SO_BROADCAST on every UDP socket, and glibc's resolver sets IP_RECVERR.
		allow(unix.SYS_SETSOCKOPT, oneOf(1, unix.SOL_SOCKET), oneOf(2, unix.SO_KEEPALIVE, unix.SO_LINGER, unix.SO_BROADCAST,
			unix.SO_RCVBUF, unix.SO_SNDBUF, unix.SO_RCVLOWAT, unix.SO_RCVTIMEO, unix.SO_SNDTIMEO, unix.SO_REUSEADDR)),
		allow(unix.SYS_SETSOCKOPT, oneOf(1, unix.IPPROTO_TCP), oneOf(2, unix.TCP_NODELAY, unix.TCP_CORK, unix.TCP_QUICKACK,
			unix.TCP_KEEPIDLE, unix.TCP_KEEPINTVL, unix.TCP_KEEPCNT, unix.TCP_USER_TIMEOUT, unix.TCP_NOTSENT_LOWAT)),
		allow(unix.SYS_SETSOCKOPT, oneOf(1, unix.IPPROTO_IP), oneOf(2, unix.IP_RECVERR, unix.IP_TOS)),
		allow(unix.SYS_SETSOCKOPT, oneOf(1, unix.IPPROTO_IPV6), oneOf(2, unix.IPV6_RECVERR, unix.IPV6_V6ONLY, unix.IPV6_TCLASS)),
	}
}
