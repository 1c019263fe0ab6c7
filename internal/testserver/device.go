package testserver

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// IsDevice reports whether path names a DAX device, as the server would judge it.
func IsDevice(path string) bool { return strings.HasPrefix(path, "/dev/dax") }

var deviceTurn sync.Mutex

// takeDevice waits until no other test has the device, and makes it forget its pools.
func takeDevice(t testing.TB, path string) {
	t.Helper()
	deviceTurn.Lock()
	t.Cleanup(deviceTurn.Unlock)
	const headerSize = 2 << 20
	clear(MapDevice(t, path, headerSize))
}

// MapDevice maps the start of a DAX device, which cannot be read or written otherwise, until the test ends.
func MapDevice(t testing.TB, path string, size int) []byte {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	mapping, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Munmap(mapping) })
	return mapping
}

// DeviceSize returns the size of a DAX device in bytes.
func DeviceSize(t testing.TB, path string) int64 {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/sys/bus/dax/devices/%s/size", strings.TrimPrefix(path, "/dev/")))
	if err != nil {
		t.Fatal(err)
	}
	size, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	return size
}
