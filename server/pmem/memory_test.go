package pmem

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// fenced returns a page between two that cannot be touched.
func fenced(t *testing.T) []byte {
	size := os.Getpagesize()
	pages, err := unix.Mmap(-1, 0, 3*size, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err == nil {
		t.Cleanup(func() { _ = unix.Munmap(pages) })
		err = unix.Mprotect(pages[size:2*size], unix.PROT_READ|unix.PROT_WRITE)
	}
	if err != nil {
		t.Fatal(err)
	}
	_, _ = rand.NewChaCha8([32]byte{}).Read(pages[size : 2*size])
	return pages[size : 2*size]
}

// A flush faults as a read does, which shows the lines that it covers.
func checkFlush(t *testing.T, flush func(b []byte)) {
	page := fenced(t)
	want := bytes.Clone(page)
	for size := 1; size <= 3*LineSize; size++ {
		for _, b := range [][]byte{page[:size], page[len(page)-size:]} {
			if err := Guard(func() error { flush(b); fence(); return nil }); err != nil {
				t.Fatalf("a flush of %d bytes went outside them", size)
			}
		}
	}
	if !bytes.Equal(page, want) {
		t.Fatal("a flush changed memory")
	}
}

func TestFlushStaysWithinItsRange(t *testing.T) {
	persistent{}.Flush(nil)
	checkFlush(t, persistent{}.Flush)
}

func TestPersistentCopyAtEveryAlignment(t *testing.T) {
	source, target := fenced(t), fenced(t)
	want := make([]byte, 10*LineSize)
	for shift := range LineSize {
		for size := range 8 * LineSize {
			clear(target[:len(want)])
			clear(want)
			from := source[len(source)-size:]
			persistent{}.Copy(target[shift:], from)
			persistent{}.Fence()
			if copy(want[shift:], from); !bytes.Equal(target[:len(want)], want) {
				t.Fatalf("a copy of %d bytes to offset %d is wrong", size, shift)
			}
		}
	}
}

func TestZeroCoversMoreThanItsBuffer(t *testing.T) {
	b := bytes.Repeat([]byte{1}, 2*len(zeros)+7)
	if Zero(persistent{}, b[1:len(b)-1]); bytes.Count(b, []byte{1}) != 2 || b[0] != 1 || b[len(b)-1] != 1 {
		t.Fatal("the wrong bytes are zero")
	}
}

func TestMapRunsJoinsScatteredRuns(t *testing.T) {
	const unit = 64 << 10
	fd, err := unix.MemfdCreate("test", unix.MFD_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	file := os.NewFile(uintptr(fd), "test")
	defer file.Close()
	err = file.Truncate(4 * unit)
	mapping, mapErr := MapRuns(fd, []Run{{3 * unit, unit}, {0, 2 * unit}}, unix.PROT_READ|unix.PROT_WRITE)
	if err = errors.Join(err, mapErr); err != nil {
		t.Fatal(err)
	}
	defer UnmapRuns(mapping)
	copy(mapping[unit-1:], "ab")
	got := make([]byte, 4*unit)
	if _, err := file.ReadAt(got, 0); err != nil || len(mapping) != 3*unit || got[4*unit-1] != 'a' || got[0] != 'b' {
		t.Fatalf("the bytes went elsewhere (%v)", err)
	}
}
