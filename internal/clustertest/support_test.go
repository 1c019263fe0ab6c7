//go:build cluster

package clustertest

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	kib      = 1 << 10
	mib      = 1 << 20
	poolUnit = 32 * mib
)

var (
	ctx = context.Background()
	// patience bounds each call and each wait. It is far above a failover, so that a busy machine passes.
	patience = testserver.Scale(time.Minute)
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want mcas.Status, words ...string) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %#v, want %q", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q does not mention %q", err, word)
		}
	}
}

func errOf[T any](_ T, err error) error { return err }

func outcomeUnknown(err error) bool {
	failure, ok := errors.AsType[*mcas.Error](err)
	return ok && failure.MayHaveBeenApplied
}

// insist repeats a write whose outcome is unknown, which any failover can cause.
func insist(write func() error) error {
	for end := time.Now().Add(patience); ; {
		if err := write(); !outcomeUnknown(err) || time.Now().After(end) {
			return err
		}
	}
}

// await waits until obstacle returns nil, and reports the last obstacle if it never does.
func await(t *testing.T, what string, obstacle func() error) {
	t.Helper()
	began := time.Now()
	for err := obstacle(); err != nil; err = obstacle() {
		if t.Failed() || time.Since(began) > patience {
			t.Fatalf("%s: gave up waiting until %s: %v", now(), what, err)
		}
		time.Sleep(50 * time.Millisecond)
	}
	t.Logf("%s: after %.1f s, %s", now(), time.Since(began).Seconds(), what)
}

// now is for matching a test's log with those of the servers.
func now() string { return time.Now().Format("15:04:05.000") }

func run(t *testing.T, input string, command ...string) {
	t.Helper()
	process := exec.Command(command[0], command[1:]...)
	process.Stdin = strings.NewReader(input + "\n")
	if output, err := process.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", command, err, output)
	}
}

// start starts a process that lasts until the test ends, at most.
func start(t *testing.T, process *exec.Cmd) {
	t.Helper()
	check(t, process.Start())
	t.Cleanup(func() { kill(process) })
}

func kill(process *exec.Cmd) {
	_ = process.Process.Kill()
	_ = process.Wait()
}

// noise returns bytes that depend only on the seed.
func noise(size, seed int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], uint64(seed))
	b := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(b)
	return b
}
