//go:build guest

package rdmatest

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	roleVariable = "MCAS_TEST_ROLE"
	victimSize   = 12 * mib
)

// roles are the clients that this binary can be, given an address. Each prints what it sees.
var roles = map[string]func(address string) error{
	"put":       keepPutting,
	"get":       stopWithinGet,
	"pin":       pinTooMuch,
	"sandboxed": connectWithoutUnixSockets,
}

// child is a running client.
type child struct {
	*exec.Cmd
	rig    *rig
	output *bufio.Reader
}

func (r *rig) start(command *exec.Cmd) *child {
	r.Helper()
	command.Stderr = os.Stderr
	output, err := command.StdoutPipe()
	r.ok(err)
	r.ok(command.Start())
	c := &child{command, r, bufio.NewReader(output)}
	r.Cleanup(c.kill)
	return c
}

func (r *rig) play(role, address string, wrapper ...string) *child {
	r.Helper()
	words := slices.Concat(wrapper, []string{os.Args[0], address})
	command := exec.Command(words[0], words[1:]...)
	command.Env = append(os.Environ(), roleVariable+"="+role)
	return r.start(command)
}

// says checks the next line of output.
func (c *child) says(words ...string) {
	c.rig.Helper()
	line, _ := c.output.ReadString('\n')
	c.rig.mentions(line, words...)
}

func (c *child) kill() {
	_ = c.Process.Kill()
	_ = c.Wait()
}

// keepPutting puts whole values of twos for a minute at most.
func keepPutting(address string) error {
	client, pool, err := open(address)
	if err != nil {
		return err
	}
	value := filled(victimSize, 2)
	_, err = client.RegisterDirectMemory(value)
	for end := time.Now().Add(time.Minute); err == nil && time.Now().Before(end); {
		fmt.Println("putting")
		err = pool.PutDirect(ctx, "k", value)
	}
	return err
}

// whenWritten calls then as soon as the card has begun to fill a buffer of zeros.
func whenWritten(buffer []byte, then func()) {
	first := (*atomic.Uint32)(unsafe.Pointer(&buffer[0]))
	for end := time.Now().Add(time.Minute); first.Load() == 0 && time.Now().Before(end); {
		runtime.Gosched()
	}
	then()
}

// stopWithinGet stops itself when the first bytes of a value have come.
func stopWithinGet(address string) error {
	_, pool, err := open(address)
	if err != nil {
		return err
	}
	buffer := make([]byte, victimSize)
	go whenWritten(buffer, func() { _ = unix.Kill(os.Getpid(), unix.SIGSTOP) })
	if _, err = pool.GetDirect(ctx, "k", buffer); err == nil {
		fmt.Println("whole:", buffer[0] != 0 && uniform(buffer))
		time.Sleep(time.Minute) // A fast card may be done before the signal.
	}
	return err
}

func pinTooMuch(address string) error {
	client, pool, err := open(address)
	if err != nil {
		return err
	}
	value, buffer := noise(4*mib), make([]byte, 4*mib)
	fmt.Println(errOf(client.RegisterDirectMemory(buffer)))
	err = errors.Join(roundTrip(pool, "large", value, buffer), roundTrip(pool, "small", value[:100*kib], buffer[:100*kib]))
	fmt.Println("done by", client.Transport(), err)
	return err
}

// connectWithoutUnixSockets is a client that shared memory cannot reach, as on another host.
func connectWithoutUnixSockets(address string) error {
	const numberAt, firstArgumentAt = 0, 16 // in struct seccomp_data
	const load, jumpIfEqual = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load, K: numberAt},
		{Code: jumpIfEqual, K: unix.SYS_SOCKET, Jf: 3},
		{Code: load, K: firstArgumentAt},
		{Code: jumpIfEqual, K: unix.AF_UNIX, Jf: 1},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EAFNOSUPPORT)},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
	}
	runtime.LockOSThread()
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	client, pool, err := open(address)
	if err == nil {
		err = roundTrip(pool, "k", noise(mib), make([]byte, mib))
		fmt.Println("done by", client.Transport(), err)
	}
	return err
}

// resources counts what the kernel holds for a process.
type resources struct{ queuePairs, regions, completionQueues, identifiers int }

func (r *rig) resourcesOf(pid int) resources {
	r.Helper()
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid)) // The kernel names the thread that made each.
	r.ok(err)
	count := func(kind string) (total int) {
		r.Helper()
		listing, err := exec.Command("rdma", "resource", "show", kind).Output()
		r.ok(err)
		for _, thread := range threads {
			total += strings.Count(string(listing), " pid "+thread.Name()+" ")
		}
		return total
	}
	return resources{count("qp"), count("mr"), count("cq"), count("cm_id")}
}

// withMemlock returns a command that runs another under a limit, which root would otherwise ignore.
func withMemlock(limit int) []string {
	wrapper := []string{"prlimit", fmt.Sprint("--memlock=", limit)}
	if os.Geteuid() == 0 {
		return append(wrapper, "setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock")
	}
	return wrapper
}
