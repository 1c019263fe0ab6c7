package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const mib = 1 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func randomBytes(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// shell runs the real binary, against its own server if it has one.
type shell struct {
	t       *testing.T
	server  *testserver.Server
	address string
}

func newShell(t *testing.T, options testserver.Options) shell {
	server := testserver.Start(t, options)
	return shell{t, server, server.Address()}
}

func (s shell) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	s.t.Cleanup(cancel)
	if args[0] != "check" {
		args = append(args, "--server="+s.address)
	}
	return exec.CommandContext(ctx, testserver.Binary(s.t), args...)
}

// expect runs cmd, checks its exit status and its standard error, and returns its standard output.
func (s shell) expect(cmd *exec.Cmd, status int, complaint string) string {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != status || !strings.Contains(stderr.String(), complaint) {
		s.t.Fatalf("mcas %q: got %v and %q, want status %d and %q", cmd.Args[1:], err, &stderr, status, complaint)
	}
	return stdout.String()
}

func (s shell) ok(args ...string) string {
	s.t.Helper()
	return s.expect(s.command(args...), 0, "")
}

func (s shell) fails(complaint string, args ...string) string {
	s.t.Helper()
	return s.expect(s.command(args...), exitFailure, complaint)
}

func (s shell) exits(status int, complaint string, args ...string) string {
	s.t.Helper()
	return s.expect(s.command(args...), status, complaint)
}

// over returns a shell that insists on a transport.
func (s shell) over(transport string) shell {
	s.address = transport + "://" + s.address
	return s
}

func (s shell) withInput(input []byte, args ...string) *exec.Cmd {
	cmd := s.command(args...)
	cmd.Stdin = bytes.NewReader(input)
	return cmd
}

// onTerminal returns what a terminal receives from the command.
func (s shell) onTerminal(args ...string) string {
	s.t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(s.t, err)
	defer master.Close()
	must(s.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	must(s.t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(s.t, err)
	cmd := s.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = terminal, terminal, terminal
	must(s.t, cmd.Start())
	must(s.t, terminal.Close())
	shown, _ := io.ReadAll(master) // It ends with EIO.
	_ = cmd.Wait()                 // The caller judges by what was shown.
	return strings.ReplaceAll(string(shown), "\r\n", "\n")
}

func (s shell) client() *mcas.Client {
	s.t.Helper()
	client, err := mcas.Connect(s.t.Context(), s.address, mcas.WithTimeout(2*time.Minute))
	must(s.t, err)
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

// fill creates a pool that holds values, and leaves it open.
func (s shell) fill(name string, size int64, values map[string][]byte) *mcas.Pool {
	s.t.Helper()
	pool, err := s.client().CreatePool(s.t.Context(), name, size, mcas.CreateOnly())
	must(s.t, err)
	var items []mcas.Item
	for key, value := range values {
		items = append(items, mcas.Item{Key: key, Value: value})
	}
	must(s.t, pool.PutMany(s.t.Context(), items))
	for _, item := range items {
		must(s.t, item.Err)
	}
	return pool
}

func (s shell) contents(name string) map[string][]byte {
	s.t.Helper()
	pool, err := s.client().OpenPool(s.t.Context(), name)
	must(s.t, err)
	values := map[string][]byte{}
	for key, err := range pool.Keys(s.t.Context(), "next:") {
		must(s.t, err)
		values[key], err = pool.Get(s.t.Context(), key)
		must(s.t, err)
	}
	must(s.t, pool.Close(s.t.Context()))
	return values
}

func expectText(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %.300q, want %.300q", got, want)
	}
}

func expectWords(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(strings.Join(strings.Fields(got), " "), want) {
		t.Errorf("got %q, want %q in it", got, want)
	}
}
