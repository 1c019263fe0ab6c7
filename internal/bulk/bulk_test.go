package bulk

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func run(j *Job) (uintptr, bool) {
	j.Share()
	for j.Step() {
		runtime.Gosched() // so that the others get pieces too
	}
	return j.End()
}

func TestEveryAlignmentAndLengthIsCopiedAndNoMore(t *testing.T) {
	from := make([]byte, 3*worthwhile)
	_, _ = rand.NewChaCha8([32]byte{}).Read(from)
	to, want := make([]byte, len(from)+1<<20), make([]byte, len(from)+1<<20)
	var j Job
	at := 0
	add := func(source []byte) {
		j.Add(to[at:], source)
		at += copy(want[at:], source) + 1
	}
	for length := range 256 {
		add(from[length:][:length])
	}
	add(from[5:])
	if _, faulted := run(&j); faulted || !bytes.Equal(to, want) {
		t.Fatalf("faulted: %v; or else the bytes differ", faulted)
	}
}

func TestMemoryThatCannotBeWrittenIsReported(t *testing.T) {
	for _, size := range []int{1 << 16, 4 * worthwhile} {
		to, err := unix.Mmap(-1, 0, size, unix.PROT_READ, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
		if err != nil {
			t.Fatal(err)
		}
		var j Job
		j.Add(to, make([]byte, size))
		if address, faulted := run(&j); !faulted || address-uintptr(unsafe.Pointer(&to[0])) >= uintptr(size) {
			t.Errorf("got %#x and %v", address, faulted)
		}
		_ = unix.Munmap(to)
	}
}
