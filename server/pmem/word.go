package pmem

import (
	"crypto/rand"
	"encoding/binary"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Publish stores value in the aligned word at the start of b, in one piece. It returns the word.
func Publish(b []byte, value uint64) []byte {
	word := b[:8]
	atomic.StoreUint64((*uint64)(unsafe.Pointer(unsafe.SliceData(word))), value)
	return word
}

// onPages makes a system call such as msync or madvise on the pages that b touches.
func onPages(call uintptr, b []byte, argument uintptr) error {
	start := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
	slack := start % uintptr(os.Getpagesize())
	if _, _, errno := unix.Syscall(call, start-slack, uintptr(len(b))+slack, argument); errno != 0 {
		return errno
	}
	return nil
}

// Random returns a number that nobody can guess.
func Random() uint64 {
	var b [8]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return binary.LittleEndian.Uint64(b[:])
}
