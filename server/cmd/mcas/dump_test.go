package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

var inMemory = testserver.Options{Backend: "mapstore"}

// assortment has more keys than one page, and values that fill a batch or need one of their own.
func assortment() map[string][]byte {
	values := map[string][]byte{
		"": []byte("empty key"), "\x00\xff\n": nil, strings.Repeat("k", mcas.MaxKeyLength): []byte("longest key"),
		"five 1": randomBytes(1, 5*mib), "five 2": randomBytes(2, 5*mib), "nine": randomBytes(3, 9*mib),
	}
	for i := range 5000 {
		values[fmt.Sprint("small ", i)] = randomBytes(byte(i), i%700)
	}
	return values
}

func (s shell) expectPool(name string, want map[string][]byte) {
	s.t.Helper()
	if got := s.contents(name); !maps.EqualFunc(got, want, bytes.Equal) {
		s.t.Errorf("pool %q differs: it has %d keys, want %d", name, len(got), len(want))
	}
}

func (s shell) hasCopy() bool {
	s.t.Helper()
	return strings.Contains(s.ok("pool", "list"), `"copy"`)
}

func expectFiles(t *testing.T, want ...string) {
	t.Helper()
	if got := slices.Sorted(maps.Keys(fingerprints(t, "."))); !slices.Equal(got, want) {
		t.Errorf("the folder holds %q, want %q", got, want)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func TestADumpRestoresIntoEveryEngine(t *testing.T) {
	source, values := newShell(t, testserver.Options{}), assortment()
	t.Chdir(t.TempDir())
	source.fill("p", 64*mib, values)
	source.expect(source.command("dump", "p", "p.dump"), 0, `dumped pool "p": 5006 keys`)
	expectFiles(t, "p.dump")
	for _, backend := range []string{"hstore", "hstore-cc", "mapstore"} {
		target := newShell(t, testserver.Options{Backend: backend})
		target.expect(target.command("restore", "p.dump"), 0, `restored pool "p": 5006 keys`)
		target.expectPool("p", values)
		expectWords(t, target.ok("pool", "list"), `"p" 64 MiB`)
	}

	source.address = "tcp://" + source.address
	piped := source.ok("dump", "p", "-")
	source.expect(source.withInput([]byte(piped), "restore", "-", "copy", "--size", "96M"), 0, "")
	source.expectPool("copy", values)
	expectWords(t, source.ok("pool", "list"), `"copy" 96 MiB`)
}

func TestTheFirstFormatStillRestores(t *testing.T) {
	s := newShell(t, inMemory)
	s.expect(s.command("restore", "../../../internal/dump/testdata/version1.dump"), 0, "3 keys") // The fourth expired in 2001.
	s.exits(exitNotFound, "key not found", "get", "fixture", "empty value")
	expectText(t, s.ok("get", "fixture", ""), "empty key")
}

func TestAnEmptyPoolRoundTrips(t *testing.T) {
	s := newShell(t, inMemory)
	s.fill("p", 32*mib, nil)
	s.expect(s.withInput([]byte(s.ok("dump", "p", "-")), "restore", "-", "copy"), 0, "0 keys")
	s.expectPool("copy", nil)
}

// limited runs cmd with a limit that bash's ulimit sets.
func limited(t *testing.T, cmd *exec.Cmd, limit string) *exec.Cmd {
	bash, err := exec.LookPath("bash")
	must(t, err)
	cmd.Path, cmd.Args = bash, append([]string{"bash", "-c", "ulimit " + limit + ` && exec "$@"`, "bash"}, cmd.Args...)
	return cmd
}

func TestAValueLargerThanTheCommandsMemory(t *testing.T) {
	const privateMemory = "-d 180000" // KiB, which includes what Go's runtime sets aside
	s, values := newShell(t, inMemory), map[string][]byte{"a": {1}, "huge": randomBytes(1, 200*mib), "z": {2}}
	t.Chdir(t.TempDir())
	t.Setenv("GOMAXPROCS", "2") // Threads' stacks count too.
	s.fill("p", 224*mib, values)
	for _, transport := range []string{"shm://", "tcp://"} {
		s.address = transport + s.server.Address()
		s.expect(limited(t, s.command("dump", "p", "p.dump"), privateMemory), 0, "")
		s.expect(limited(t, s.command("restore", "p.dump", "copy"), privateMemory), 0, "")
		s.expectPool("copy", values)
		s.ok("pool", "delete", "copy")
	}
	s.exits(exitFull, "larger --size", "restore", "p.dump", "copy", "--size", "64M")
	t.Setenv("TMPDIR", "absent")
	s.fails("set TMPDIR", "restore", "p.dump", "copy")
	if s.hasCopy() {
		t.Error("a failed restore left its pool")
	}
}

func TestRestoreGrowsAPoolThatGrewWhileItWasDumped(t *testing.T) {
	s := newShell(t, inMemory)
	values := map[string][]byte{"a": randomBytes(1, 9*mib)}
	for i := range 5000 { // The keys after these are listed later.
		values[fmt.Sprint("b", i)] = nil
	}
	pool := s.fill("p", 32*mib, values)
	dumping := s.command("dump", "p", "-")
	pipe, err := dumping.StdoutPipe()
	must(t, err)
	must(t, dumping.Start())
	var file bytes.Buffer
	_, err = io.CopyN(&file, pipe, 1)
	must(t, err)

	values["z"] = randomBytes(2, 40*mib)
	must(t, pool.Grow(t.Context(), 96*mib))
	must(t, pool.Put(t.Context(), "z", values["z"]))
	_, err = file.ReadFrom(pipe)
	must(t, errors.Join(err, dumping.Wait()))
	s.expect(s.withInput(file.Bytes(), "restore", "-", "copy"), 0, "")
	s.expectPool("copy", values)
}

func TestADumpOfABusyPoolHasOnlyWholeValues(t *testing.T) {
	s, still := newShell(t, inMemory), assortment()
	pool := s.fill("p", 128*mib, still)
	// A value's first byte gives its length and all its other bytes.
	sizes := []int{1, 300, 20_000, 600_000, 9 * mib}
	valueOf := func(b byte) []byte { return bytes.Repeat([]byte{b}, sizes[int(b)%len(sizes)]) }
	must(t, pool.Put(t.Context(), "busy", valueOf(0)))
	var done atomic.Bool
	var writer sync.WaitGroup
	writer.Go(func() {
		for b := byte(0); !done.Load(); b++ {
			if err := errors.Join(pool.Put(t.Context(), "fleeting", valueOf(b)), pool.Put(t.Context(), "busy", valueOf(b+2)),
				pool.Erase(t.Context(), "fleeting")); err != nil {
				t.Error(err)
				return
			}
		}
	})
	defer writer.Wait()
	defer done.Store(true)
	for round := range 6 {
		s.address = []string{"shm://", "tcp://"}[round%2] + s.server.Address()
		s.expect(s.withInput([]byte(s.ok("dump", "p", "-")), "restore", "-", "copy"), 0, "")
		got := s.contents("copy")
		for _, key := range []string{"busy", "fleeting"} {
			if value, found := got[key]; (found || key == "busy") && (len(value) == 0 || !bytes.Equal(value, valueOf(value[0]))) {
				t.Fatalf("%q came back as %d bytes that nobody wrote", key, len(value))
			}
			delete(got, key)
		}
		if !maps.EqualFunc(got, still, bytes.Equal) {
			t.Fatal("the keys that nobody touched differ")
		}
		s.ok("pool", "delete", "copy")
	}
}

func TestAFailedRestoreChangesNothing(t *testing.T) {
	s, values := newShell(t, testserver.Options{}), assortment()
	pool := s.fill("p", 32*mib, values)
	file := []byte(s.ok("dump", "p", "-"))
	values["newer"] = []byte("than the dump")
	must(t, pool.Put(t.Context(), "newer", values["newer"]))
	s.expect(s.withInput(file, "restore", "-"), exitExists, "another name")
	s.expectPool("p", values)

	flipped := func(at int) []byte { return slices.Concat(file[:at], []byte{file[at] ^ 4}, file[at+1:]) }
	for _, c := range []struct {
		input     []byte
		complaint string
	}{
		{nil, "cut short"}, {file[:15*mib], "cut short"}, {file[:len(file)-1], "cut short"},
		{[]byte("hello"), "not a dump"}, {flipped(8), "has version 5, and this mcas reads version 1"},
		{flipped(15 * mib), "fails its checksum"}, {flipped(len(file) - 1), "fails its checksum"},
		{slices.Concat(file, []byte{0}), "follow its end"},
	} {
		status := exitDamaged
		if c.complaint == "not a dump" || strings.HasPrefix(c.complaint, "has version") {
			status = exitFailure
		}
		s.expect(s.withInput(c.input, "restore", "-", "copy"), status, c.complaint)
		if s.hasCopy() {
			t.Fatalf("a dump that is %q left a pool", c.complaint)
		}
	}
	s.fails("is a directory", "restore", t.TempDir())
}

func TestAnInterruptedRestoreLeavesNoPool(t *testing.T) {
	s := newShell(t, inMemory)
	s.fill("p", 32*mib, assortment())
	restoring := s.command("restore", "-", "copy")
	pipe, err := restoring.StdinPipe()
	must(t, err)
	must(t, restoring.Start())
	_, err = pipe.Write([]byte(s.ok("dump", "p", "-"))[:15*mib])
	must(t, err)
	await(t, "the pool exists", s.hasCopy)
	must(t, restoring.Process.Signal(syscall.SIGTERM))
	if err := restoring.Wait(); restoring.ProcessState.ExitCode() != exitInterrupted || s.hasCopy() {
		t.Errorf("got %v, and the pools\n%s", err, s.ok("pool", "list"))
	}
}

func TestAFailedDumpLeavesTheOldFile(t *testing.T) {
	s := newShell(t, inMemory)
	t.Chdir(t.TempDir())
	s.fill("p", 32*mib, assortment())
	must(t, os.WriteFile("p.dump", []byte("old"), 0o600))
	s.exits(exitNotFound, `"absent"`, "dump", "absent", "p.dump")
	s.expect(limited(t, s.command("dump", "p", "p.dump"), "-f 3000"), exitFailure, `cannot write "p.dump": file too large`)
	s.fails(`cannot write "absent/p.dump"`, "dump", "p", "absent/p.dump")
	s.fails("is a directory", "dump", "p", ".")
	expectFiles(t, "p.dump")
	old, err := os.ReadFile("p.dump")
	must(t, err)
	expectText(t, string(old), "old")
}

func TestDumpWritesThroughLinksAndPipes(t *testing.T) {
	s := newShell(t, inMemory)
	t.Chdir(t.TempDir())
	s.fill("p", 32*mib, map[string][]byte{"k": {1}})
	want := s.ok("dump", "p", "-")
	must(t, errors.Join(os.WriteFile("target", nil, 0o600), os.Symlink("target", "link"), syscall.Mkfifo("pipe", 0o600)))
	s.ok("dump", "p", "link")
	dumping := s.command("dump", "p", "pipe")
	must(t, dumping.Start())
	for _, name := range []string{"target", "pipe"} {
		got, err := os.ReadFile(name)
		must(t, err)
		expectText(t, string(got), want)
	}
	must(t, dumping.Wait())
}

func TestOnlyATerminalGetsAProgressBar(t *testing.T) {
	s := newShell(t, inMemory)
	t.Chdir(t.TempDir())
	s.fill("p", 32*mib, assortment())
	expectWords(t, s.onTerminal("dump", "p", "p.dump"), "dumping 100%")
	expectWords(t, s.onTerminal("restore", "p.dump", "copy"), "restoring 100%")
	expectWords(t, s.onTerminal("dump", "p", "-"), "not written to a terminal")
	expectWords(t, s.onTerminal("restore", "-"), "not read from a terminal")
	printed, err := s.command("dump", "p", "p.dump").CombinedOutput()
	must(t, err)
	expectText(t, string(printed), "dumped pool \"p\": 5006 keys, 20.6 MiB of values\n")
}
