//go:build cgo

package gputest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const mib = 1 << 20

var (
	onHardware = os.Getenv("MCAS_TEST_HARDWARE") == "1"
	standin    = os.Getenv("MCAS_TEST_STANDIN")
)

func TestMain(m *testing.M) {
	if standin == "" && !onHardware {
		folder, err := os.MkdirTemp("", "mcas-standin-")
		if err != nil {
			panic(err)
		}
		defer os.RemoveAll(folder)
		if output, err := exec.Command("../standin/build.sh", folder).CombinedOutput(); err != nil {
			panic(fmt.Sprintf("cannot build the stand-in driver: %v\n%s", err, output))
		}
		standin = filepath.Join(folder, "libcuda.so.1")
	}
	m.Run()
}

var loadDriver = sync.OnceValue(func() error {
	if onHardware {
		return errors.Join(load("libcuda.so.1"), gpu.Describe().Err)
	}
	return load(standin)
})

// firstGPU returns the primary context of device 0.
func firstGPU(t testing.TB) cuda {
	t.Helper()
	if err := loadDriver(); err != nil && onHardware {
		t.Skipf("this machine has no GPU: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	return primaryContext(t, 0)
}

func needStandin(t testing.TB) {
	if onHardware {
		t.Skip("only the stand-in driver can be made to do this")
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error, words ...string) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not mention %q", err, word)
		}
	}
}

func same(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	t.Fatalf("%s: %d bytes differ from the %d expected at offset %d", what, len(got), len(want), at)
}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// way is a transport, and the switches that leave the stand-in one route over it.
type way struct{ transport, route, switches string }

func ways() (all []way) {
	for _, transport := range testserver.Transports() {
		switch {
		case transport != "rdma":
			all = append(all, way{transport, "copy", ""})
		case onHardware:
			all = append(all, way{transport, "best", ""})
		default:
			all = append(all, way{transport, "dma-buf", "no-peermem"}, way{transport, "peermem", "no-dma-buf"},
				way{transport, "copy", "no-dma-buf,no-peermem"})
		}
	}
	return all
}

// rig is a GPU and a pool, with one way between them.
type rig struct {
	way
	cuda
	server *testserver.Server
	client *mcas.Client
	pool   *mcas.Pool
}

func newRig(t testing.TB, w way, server *testserver.Server, timeout time.Duration) *rig {
	t.Setenv("MCAS_STANDIN", w.switches)
	r := &rig{way: w, cuda: firstGPU(t), server: server}
	r.client = must(mcas.Connect(t.Context(), w.transport+"://"+server.Address(), mcas.WithTimeout(testserver.Scale(timeout))))
	t.Cleanup(func() { _ = r.client.Close() })
	r.pool = must(r.client.CreatePool(t.Context(), "gpu", 64*mib))
	if w.route == "best" {
		probe := must(r.client.RegisterDirectMemory(r.allocate(mib)))
		r.route = probe.Route()
		t.Logf("this machine's route is %s", r.route)
		ok(t, probe.Close())
	}
	return r
}

func startServer(t testing.TB) *testserver.Server {
	return testserver.Start(t, testserver.Options{Durability: "process"})
}

func eachWay(t *testing.T, test func(*testing.T, *rig)) {
	firstGPU(t)
	server := startServer(t)
	for _, w := range ways() {
		t.Run(w.transport+"/"+w.route, func(t *testing.T) {
			test(t, newRig(t, w, server, 30*time.Second))
			if !onHardware && standinCount("open_streams") != 0 {
				t.Errorf("%d streams were left open", standinCount("open_streams"))
			}
		})
	}
}

func (r *rig) isDirect() bool { return r.route != "copy" }

func (r *rig) addSwitch(name string) { r.t.Setenv("MCAS_STANDIN", r.switches+","+name) }

// register insists on the rig's route, so that even the smallest transfer takes it.
func (r *rig) register(memory []byte) *mcas.Registration {
	r.t.Helper()
	var options []mcas.RegisterOption
	if r.isDirect() {
		options = append(options, mcas.RequireDirect())
	}
	registration, err := r.client.RegisterDirectMemory(memory, options...)
	ok(r.t, err)
	r.t.Cleanup(func() { _ = registration.Close() })
	if registration.Route() != r.route {
		r.t.Fatalf("the route is %s, want %s", registration.Route(), r.route)
	}
	return registration
}

// roundTrip gets a value into block[from:to] and puts it back. The rest of the block must not change.
func (r *rig) roundTrip(block []byte, from, to int) {
	r.t.Helper()
	ctx, what := r.t.Context(), fmt.Sprintf("bytes %d to %d", from, to)
	want, value := noise(1, len(block)), noise(2, to-from)
	r.write(block, want)
	copy(want[from:], value)
	ok(r.t, r.pool.Put(ctx, "in", value))
	length, err := r.pool.GetDirect(ctx, "in", block[from:to])
	if ok(r.t, err); length != len(value) {
		r.t.Fatalf("%s: the length is %d", what, length)
	}
	same(r.t, "the block after a get of "+what, r.read(block), want)
	ok(r.t, r.pool.PutDirect(ctx, "out", block[from:to]))
	same(r.t, "a put of "+what, r.stored("out"), value)
}

func (r *rig) stored(key string) []byte { return must(r.pool.Get(r.t.Context(), key)) }

// oneSidedBytes returns how much the server has moved by RDMA reads and writes.
func (r *rig) oneSidedBytes() int {
	counters := must(r.client.Statistics(r.t.Context()))
	return int(counters["rdma_pinned_bytes"] + counters["rdma_on_demand_bytes"] + counters["rdma_staged_bytes"])
}
