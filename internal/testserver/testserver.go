// Package testserver runs the real mcas binary for tests.
package testserver

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Options says how to start a server. The zero value takes the server's defaults and a new folder.
type Options struct {
	Data       string
	Backend    string
	Durability string
	// Config is the text of a configuration with one shard. It replaces the address and the settings above.
	Config string
	// Flags are further arguments of `mcas serve`.
	Flags []string
	// Wrapper is a command that runs the server, such as prlimit with its arguments. It must exec it.
	Wrapper []string
	// Binary is the server's program, if it is not the one that the function Binary returns.
	Binary string
}

// Server is a child process that listens on Host. It is killed when its test ends.
type Server struct {
	Options
	t       testing.TB
	address string
	process *exec.Cmd
	log     lockedBuffer
}

var built = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("MCAS_TEST_BINARY"); path != "" {
		return path, nil
	}
	// Within the module's own folder, so that another module need not require what the server does.
	folder, err := goOutput("list", "-m", "-f", "{{.Dir}}", module)
	if err != nil {
		return "", err
	}
	// The tests of other packages build it too, and it cannot be run while one of them is writing it.
	turn, err := os.Open(folder)
	if err != nil {
		return "", err
	}
	defer turn.Close()
	_ = unix.Flock(int(turn.Fd()), unix.LOCK_EX) // Not every filesystem can lock a folder.
	// This leaves the binary in Go's build cache, so nothing has to be cleaned up.
	build := []string{"-C", folder, "tool", "-n", module + "/server/cmd/mcas"}
	path, err := goOutput(build...)
	if _, missing := os.Stat(path); err == nil && missing != nil { // The first run names a temporary copy.
		return goOutput(build...)
	}
	return path, err
})

const module = "github.com/mcas-go/mcas"

func goOutput(arguments ...string) (string, error) {
	var complaints bytes.Buffer
	command := exec.Command("go", arguments...)
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("cannot build mcas; MCAS_TEST_BINARY can name one instead: %w\n%s", err, &complaints)
	}
	return strings.TrimSpace(string(output)), nil
}

// Binary returns the path of mcas: the one in MCAS_TEST_BINARY, or else one built from this tree.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := built()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// ReleasedBinary returns the path of the first release's mcas, which `make test-cluster` builds.
func ReleasedBinary(t testing.TB) string {
	t.Helper()
	path := os.Getenv("MCAS_TEST_RELEASED_BINARY")
	if path == "" {
		t.Skip("MCAS_TEST_RELEASED_BINARY does not name the first release's server")
	}
	return path
}

// Start starts a server on a free port, and waits until it listens.
func Start(t testing.TB, options Options) *Server {
	t.Helper()
	if options.Data == "" && options.Config == "" && options.Backend != "mapstore" {
		options.Data = Folder(t)
	}
	s := &Server{Options: options, t: t, address: net.JoinHostPort(Host(), "0")}
	t.Cleanup(func() {
		s.Kill()
		if strings.Contains(s.Log(), "WARNING: DATA RACE") {
			t.Error("the race detector has found a fault in the server")
		}
		if t.Failed() {
			t.Logf("the server's log:\n%s", s.Log())
		}
	})
	s.Restart()
	return s
}

// Address returns the server's host and port, which a restart keeps.
func (s *Server) Address() string { return s.address }

// PID returns the id of the running process.
func (s *Server) PID() int { return s.process.Process.Pid }

// Log returns all that the server has written to its standard error, in all its runs.
func (s *Server) Log() string { return s.log.String() }

// Restart kills the server if it runs, and starts it again with the current Options.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	// While the server is down, the kernel may lend its port to somebody's outgoing connection for a moment.
	const attempts = 50
	for attempt := 1; ; attempt++ {
		before := len(s.Log())
		if s.launch() {
			return
		}
		if attempt == attempts || !strings.Contains(s.Log()[before:], "address already in use") {
			s.t.Fatalf("the server did not start:\n%s", s.Log()[before:])
		}
		time.Sleep(100 * time.Millisecond)
	}
}

func (s *Server) launch() bool {
	s.t.Helper()
	command := append(append([]string{}, s.Wrapper...), cmp.Or(s.Binary, Binary(s.t)), "serve", "--exit-with", strconv.Itoa(os.Getpid()))
	flags := map[string]string{"--listen": s.address, "--data": s.Data, "--backend": s.Backend, "--durability": s.Durability}
	if s.Config != "" {
		flags = map[string]string{"--config": s.Config}
	}
	for flag, value := range flags {
		if value != "" {
			command = append(command, flag, value)
		}
	}
	command = append(command, s.Flags...)
	process := exec.Command(command[0], command[1:]...)
	process.Stderr = &s.log
	output, err := process.StdoutPipe()
	if err == nil {
		err = process.Start()
	}
	if err != nil {
		s.t.Fatal(err)
	}
	s.process = process
	line, _ := bufio.NewReader(output).ReadString('\n')
	address, listening := strings.CutPrefix(strings.TrimSpace(line), "listening on ")
	if !listening {
		s.Kill()
		return false
	}
	s.address = address
	return true
}

// Signal sends the running server a signal.
func (s *Server) Signal(signal syscall.Signal) {
	s.t.Helper()
	if err := s.process.Process.Signal(signal); err != nil {
		s.t.Fatal(err)
	}
}

// Pause stops the server with SIGSTOP, and returns once all its threads stand still.
func (s *Server) Pause() {
	s.t.Helper()
	Pause(s.t, s.PID())
}

// Resume undoes Pause.
func (s *Server) Resume() {
	s.t.Helper()
	s.Signal(syscall.SIGCONT)
}

// Pause stops a child process with SIGSTOP, and returns once all its threads stand still.
func Pause(t testing.TB, child int) {
	t.Helper()
	err := unix.Kill(child, unix.SIGSTOP)
	for again := err == nil; again; again = errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, child, new(unix.Siginfo), unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// Kill ends the server with SIGKILL, if it runs.
func (s *Server) Kill() {
	if s.process != nil {
		_ = s.process.Process.Kill()
		_ = s.process.Wait()
		s.process = nil
	}
}

// Stop ends the server with SIGTERM, and fails the test unless it exits cleanly.
func (s *Server) Stop() {
	s.t.Helper()
	s.Signal(syscall.SIGTERM)
	err := s.process.Wait()
	if s.process = nil; err != nil {
		s.t.Fatalf("the server did not stop cleanly: %v", err)
	}
}

type lockedBuffer struct {
	lock   sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.lock.Lock()
	defer b.lock.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.lock.Lock()
	defer b.lock.Unlock()
	return b.buffer.String()
}
