package testserver

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Transports returns the transports to test: those in MCAS_TEST_TRANSPORTS, separated by commas.
func Transports() []string {
	return strings.Split(cmp.Or(os.Getenv("MCAS_TEST_TRANSPORTS"), "shm,tcp"), ",")
}

// Host returns the address that servers listen on: loopback, or the one in MCAS_TEST_HOST. RDMA needs one that
// an RDMA device of this machine has.
func Host() string { return cmp.Or(os.Getenv("MCAS_TEST_HOST"), "127.0.0.1") }

// Defaults returns the options for a test that suits any persistent server: the engine in
// MCAS_TEST_BACKEND and the mode in MCAS_TEST_DURABILITY, or else the server's own defaults.
func Defaults() Options {
	return Options{Backend: os.Getenv("MCAS_TEST_BACKEND"), Durability: os.Getenv("MCAS_TEST_DURABILITY")}
}

// Scale stretches a wait by the factor in MCAS_TEST_TIME_SCALE, for a slow machine.
func Scale(d time.Duration) time.Duration {
	text := cmp.Or(os.Getenv("MCAS_TEST_TIME_SCALE"), "1")
	factor, err := strconv.ParseFloat(text, 64)
	if err != nil || factor <= 0 {
		panic(fmt.Sprintf("MCAS_TEST_TIME_SCALE must be a number above 0, not %q", text))
	}
	return time.Duration(float64(d) * factor)
}

// Folder returns the name of a data folder that does not exist yet, and is removed when the test ends. It
// lies below the directory in MCAS_TEST_STORAGE, or else among the temporary files.
func Folder(t testing.TB) string {
	t.Helper()
	return FolderIn(t, os.Getenv("MCAS_TEST_STORAGE"))
}

// FolderIn is Folder below storage. If that is a DAX device, the test gets all of it, and its pools are lost.
// Then other tests wait, and the same test must not ask again.
func FolderIn(t testing.TB, storage string) string {
	t.Helper()
	if IsDevice(storage) {
		takeDevice(t, storage)
		return storage
	}
	parent, err := os.MkdirTemp(storage, "mcas-test-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := os.RemoveAll(parent); err != nil {
			t.Error(err)
		}
	})
	return filepath.Join(parent, "data")
}

// Eventually waits until holds returns true, and fails the test if that takes unreasonably long.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(Scale(15 * time.Second)); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
