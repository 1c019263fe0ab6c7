package sandbox

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A child is a run of this test binary that enters the sandbox, makes its attempts, and prints the outcomes.
type child struct {
	Policy      Policy
	Network     bool
	Landlock    *int // a version to pretend to have
	NoSeccomp   bool
	Opens       map[string]opening
	Dials       map[string]string
	Attempts    string // a key of attemptSets
	WaitForKill bool
}

type opening struct {
	Path  string
	Flags int
}

type (
	attempts map[string]func() error
	outcomes map[string]string
)

const (
	childVariable = "SANDBOX_TEST_CHILD"
	memoryLimit   = 256 << 20

	worked = "worked"
)

var (
	refused = unix.EPERM.Error()  // by seccomp
	denied  = unix.EACCES.Error() // by Landlock

	attemptSets = map[string]attempts{"ordinary": ordinaryWork, "forbidden": forbiddenCalls, "network": networkCalls, "limits": limitAttempts}
)

// Holding the main thread makes Enter run on another, where the parent-death signal is not set.
func init() { runtime.LockOSThread() }

func TestMain(m *testing.M) {
	text := os.Getenv(childVariable)
	if text == "" {
		os.Exit(m.Run())
	}
	done := make(chan error)
	go func() { done <- beChild(text) }()
	if err := <-done; err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	syscall.Exit(0) // os.Exit would try to write coverage data
}

func beChild(text string) error {
	var c child
	if err := json.Unmarshal([]byte(text), &c); err != nil {
		return err
	}
	kernel := probeKernel()
	if c.Landlock != nil {
		kernel.landlock = min(kernel.landlock, *c.Landlock)
	}
	kernel.seccomp = kernel.seccomp && !c.NoSeccomp
	probeKernel = func() features { return kernel }
	if len(os.Args) == 1 {
		return Enter(c.Policy, []string{os.Args[0], "entered"})
	}
	if err := Seal(c.Network, memoryLimit); err != nil {
		return err
	}
	if err := json.NewEncoder(os.Stdout).Encode(c.attempt()); err != nil {
		return err
	}
	if c.WaitForKill {
		time.Sleep(time.Minute)
	}
	return nil
}

func (c child) attempt() outcomes {
	found := outcomes{}
	for name, o := range c.Opens {
		_, err := unix.Open(o.Path, o.Flags, 0o600)
		found[name] = outcome(err)
	}
	for name, address := range c.Dials {
		_, err := net.DialTimeout("tcp", address, time.Minute)
		found[name] = outcome(err)
	}
	for name, try := range attemptSets[c.Attempts] {
		found[name] = outcome(try())
	}
	return found
}

func outcome(err error) string {
	var errno unix.Errno
	switch {
	case err == nil:
		return worked
	case errors.As(err, &errno):
		return errno.Error()
	default:
		return err.Error()
	}
}

func (c child) command(t *testing.T) *exec.Cmd {
	t.Helper()
	text, err := json.Marshal(c)
	check(t, err)
	self, err := os.Executable()
	check(t, err)
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), childVariable+"="+string(text))
	return cmd
}

func (c child) run(t *testing.T) outcomes {
	t.Helper()
	return c.start(t, c.command(t))
}

// start returns once the child has made its attempts.
func (c child) start(t *testing.T, cmd *exec.Cmd) outcomes {
	t.Helper()
	output, err := cmd.StdoutPipe()
	check(t, err)
	cmd.Stderr = cmd.Stdout
	check(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	lines := bufio.NewReader(output)
	line, _ := lines.ReadBytes('\n')
	var found outcomes
	if err := json.Unmarshal(line, &found); err != nil {
		rest, _ := io.ReadAll(lines)
		t.Fatalf("the child failed: %s%s", line, rest)
	}
	return found
}

func (found outcomes) expect(t *testing.T, want outcomes) {
	t.Helper()
	for name := range want {
		if found[name] != want[name] {
			t.Errorf("%s: got %q, want %q", name, found[name], want[name])
		}
	}
}

func (set attempts) all(result string) outcomes {
	want := outcomes{}
	for name := range set {
		want[name] = result
	}
	return want
}

func needKernel(t *testing.T, landlock int) {
	t.Helper()
	if kernel := probeKernel(); kernel.landlock < landlock || !kernel.seccomp {
		t.Skipf("this needs seccomp and Landlock %d: %s", landlock, strings.Join(Missing(), " "))
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
