package main

import (
	"bytes"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
)

func expectFile(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	if must(t, err); !bytes.Equal(got, want) {
		t.Errorf("%s has %d bytes, and differs from the %d expected", path, len(got), len(want))
	}
}

func TestFilesAndPipesOfEverySize(t *testing.T) {
	server := newShell(t, inMemory)
	server.ok("pool", "create", "p", "128M")
	t.Chdir(t.TempDir())
	for _, transport := range []string{"shm", "tcp"} {
		s := server.over(transport)
		for i, size := range []int{0, 100_000, heapBytes + 1} {
			value := randomBytes(byte(i), size)
			must(t, os.WriteFile("in", value, 0o600))
			s.ok("put", "p", "file", "--file", "in")
			s.expect(s.withInput(value, "put", "p", "pipe"), 0, "")
			expectText(t, s.ok("get", "p", "file"), string(value))
			expectText(t, s.ok("get", "p", "pipe", "--output", "out"), "")
			expectFile(t, "out", value)
		}
		expectWords(t, s.onTerminal("put", "p", "file", "-f", "in"), "storing 0%")
		expectWords(t, s.onTerminal("get", "p", "file", "-o", "out"), either(transport == "shm", "writing", "receiving")+" 0%")
	}
}

func TestPutTakesTheRestOfASharedFile(t *testing.T) {
	s, value := newShell(t, inMemory), randomBytes(1, heapBytes+100)
	s.ok("pool", "create", "p", "32M")
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("in", value, 0o600))
	file, err := os.Open("in")
	must(t, err)
	defer file.Close()
	_, err = file.Seek(7, io.SeekStart)
	must(t, err)
	put := s.command("put", "p", "k")
	put.Stdin = file
	s.expect(put, 0, "")
	expectText(t, s.ok("get", "p", "k"), string(value[7:]))
	if left, _ := io.ReadAll(file); len(left) > 0 {
		t.Errorf("%d bytes are left to read", len(left))
	}
}

func TestPutAndGetOfMoreThanTheCommandsMemory(t *testing.T) {
	// In KiB, which includes what Go's runtime sets aside. Each thread's stack counts too, and their number varies.
	const privateMemory = "-d 180000 -s 1024"
	s, value := newShell(t, inMemory), bytes.Repeat(randomBytes(1, mib+1), 180)
	s.ok("pool", "create", "p", "400M")
	t.Chdir(t.TempDir())
	s.expect(limited(t, s.withInput(value, "put", "p", "k"), privateMemory), 0, "")
	s.expect(limited(t, s.over("tcp").command("get", "p", "k", "-o", "out"), privateMemory), 0, "")
	s.expect(limited(t, s.command("put", "p", "k", "-f", "out"), privateMemory), 0, "")
	if s.expect(limited(t, s.command("get", "p", "k"), privateMemory), 0, "") != string(value) {
		t.Error("the value has changed")
	}
}

func TestAFailedTransferChangesNothing(t *testing.T) {
	s, value := newShell(t, inMemory), randomBytes(1, heapBytes+1)
	s.fill("p", 32*mib, map[string][]byte{"k": value})
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("out", []byte("old"), 0o600))
	s.exits(exitNotFound, "key not found", "get", "p", "absent", "-o", "out")
	for _, transport := range []string{"shm", "tcp"} {
		s.expect(limited(t, s.over(transport).command("get", "p", "k", "-o", "out"), "-f 3000"), exitFailure, "file too large")
	}
	expectFiles(t, "out")
	expectFile(t, "out", []byte("old"))

	s.fails("no such file", "put", "p", "k", "-f", "absent")
	s.fails("is a directory", "put", "p", "k", "-f", ".")
	s.expect(s.withInput(randomBytes(2, 31*mib), "put", "p", "k"), exitFull, "")
	s.expect(limited(t, s.withInput(value, "put", "p", "k"), "-f 3000"), exitFailure, "set TMPDIR")
	expectText(t, s.ok("get", "p", "k"), string(value))
}

func TestAFileThatShrinksDuringAPut(t *testing.T) {
	server := newShell(t, inMemory)
	server.fill("p", 256*mib, map[string][]byte{"k": []byte("old")})
	t.Chdir(t.TempDir())
	for _, transport := range testserver.Transports() {
		file, err := os.Create("in")
		must(t, err)
		defer file.Close()
		must(t, file.Truncate(64*mib))
		memory, err := unix.Mmap(int(file.Fd()), 0, 64*mib, unix.PROT_READ, unix.MAP_SHARED)
		must(t, err)
		must(t, file.Truncate(20*mib))
		// A real process offers no moment at which to shrink the file, so this enters after the mapping.
		s := server.over(transport)
		c := &call{Command: newPutCommand(), ctx: t.Context(), args: []string{"p", "k"}, client: s.client()}
		pool, err := c.client.OpenPool(t.Context(), "p")
		must(t, err)
		if err := (&putter{call: c, pool: pool}).putMapped(memory); err == nil {
			t.Errorf("%s: the put succeeded", transport)
		}
		must(t, unix.Munmap(memory))
		expectText(t, s.ok("get", "p", "k"), "old")
	}
}

func TestProgressFollowsTouchedPages(t *testing.T) {
	pages, err := os.Open("/proc/self/pagemap")
	must(t, err)
	defer pages.Close()
	memory, err := unix.Mmap(-1, 0, 100*mib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	must(t, err)
	memory[40*mib] = 1
	if got := touchedUpTo(pages, memory) / mib; got < 40 || got > 42 { // A huge page reaches a little further.
		t.Errorf("got %d MiB, want 40", got)
	}
	must(t, unix.Munmap(memory))
}

func TestLongValuesAreNotCutWithinACharacter(t *testing.T) {
	value := strings.Repeat("€", pieceBytes/2)
	var quoted, encoded bytes.Buffer
	must(t, printQuoted(&quoted, []byte(value)))
	must(t, printValueJSON(&encoded, object{"key": "k"}, []byte(value)))
	expectText(t, quoted.String(), `"`+value+"\"\n")
	expectText(t, encoded.String(), `{"key":"k","value":"`+value+"\"}\n")
}

func TestOutputToADescriptorKeepsWhatItsFileHolds(t *testing.T) {
	s := newShell(t, inMemory)
	t.Chdir(t.TempDir())
	s.fill("p", 32*mib, map[string][]byte{"k": []byte("new")})
	log, err := os.Create("log")
	must(t, err)
	defer log.Close()
	for _, name := range []string{"/dev/stdout", "/dev/fd/3", "/proc/self/fd/3"} {
		_, err = log.WriteString("-")
		must(t, err)
		get := s.command("get", "p", "k", "-o", name)
		get.Stdout, get.ExtraFiles = log, []*os.File{log}
		must(t, get.Run())
	}
	expectFile(t, "log", []byte("-new-new-new"))
	s.fails("bad file descriptor", "get", "p", "k", "-o", "/dev/fd/4")
	s.exits(exitUsage, "--json needs standard output", "dump", "p", "/dev/stdout", "--json")
}
