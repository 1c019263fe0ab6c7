//go:build guest

package guest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	mib    = 1 << 20
	device = "/dev/dax1.0"
)

// TestMain keeps these tests from a real machine's DAX device and kernel settings.
func TestMain(m *testing.M) {
	if _, err := net.InterfaceByName("guest0"); err != nil {
		fmt.Fprintln(os.Stderr, "these tests run only in the guest; use `make test-guest`")
		os.Exit(1)
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t *testing.T, address string) *mcas.Client {
	t.Helper()
	client, err := mcas.Connect(t.Context(), address, mcas.WithTimeout(2*time.Minute))
	must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// check runs `mcas check`.
func check(t *testing.T, path string) (whole bool, output string) {
	t.Helper()
	printed, err := exec.Command(testserver.Binary(t), "check", path).CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || exit.ExitCode() != 1) {
		t.Fatalf("mcas check: %v\n%s", err, printed)
	}
	return err == nil, string(printed)
}

// value stands for the bytes that its seed and size give, so that two boots agree on them.
type value struct {
	seed uint64
	size int
}

// bytes repeats a random run, which is quick under emulation. Its length is prime, so no two pages match.
func (v value) bytes() []byte {
	run, random := make([]byte, min(v.size, 4099)), rand.NewPCG(v.seed, 0)
	for i := range run {
		run[i] = byte(random.Uint64())
	}
	return bytes.Repeat(run, v.size/max(len(run), 1)+1)[:v.size]
}

// contents reads all of a pool.
func contents(t *testing.T, pool *mcas.Pool) map[string][]byte {
	t.Helper()
	found := map[string][]byte{}
	for key, err := range pool.Keys(t.Context(), "next:") {
		must(t, err)
		found[key], err = pool.Get(t.Context(), key)
		must(t, err)
	}
	return found
}
