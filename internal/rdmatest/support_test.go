//go:build guest

package rdmatest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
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
	poolName = "pool"
)

var ctx = context.Background()

// inMemory is quick to start, and its pools can be pinned.
var inMemory = testserver.Options{Backend: "mapstore"}

func TestMain(m *testing.M) {
	if role := os.Getenv(roleVariable); role != "" {
		if err := roles[role](os.Args[1]); err != nil {
			fmt.Println("failed:", err)
			os.Exit(1)
		}
		os.Exit(0)
	}
	for _, name := range []string{"MCAS_TEST_HOST", "MCAS_TEST_MEDIA", "MCAS_TEST_BUILD"} {
		if os.Getenv(name) == "" {
			fmt.Fprintln(os.Stderr, name, "is not set; use `make test-guest` or `make test-hardware`")
			os.Exit(1)
		}
	}
	os.Exit(m.Run())
}

// onEachMedium runs test with the options for mapstore, and for each place in MCAS_TEST_MEDIA.
func onEachMedium(t *testing.T, test func(*testing.T, testserver.Options)) {
	t.Run("mapstore", func(t *testing.T) { test(t, inMemory) })
	for place := range strings.SplitSeq(os.Getenv("MCAS_TEST_MEDIA"), ":") {
		t.Run(strings.ReplaceAll(place, "/", "_"), func(t *testing.T) {
			test(t, testserver.Options{Data: testserver.FolderIn(t, place)})
		})
	}
}

// rig is a server of a test's own, a client on RDMA, and a pool.
type rig struct {
	*testing.T
	server *testserver.Server
	client *mcas.Client
	pool   *mcas.Pool
}

func newRig(t *testing.T, options testserver.Options) *rig {
	t.Helper()
	return connectRig(t, testserver.Start(t, options), "rdma://")
}

func connectRig(t *testing.T, server *testserver.Server, scheme string) *rig {
	t.Helper()
	r := &rig{T: t, server: server}
	var err error
	r.client, r.pool, err = open(scheme + server.Address())
	r.ok(err)
	t.Cleanup(func() { _ = r.client.Close() })
	return r
}

func open(address string) (*mcas.Client, *mcas.Pool, error) {
	client, err := mcas.Connect(ctx, address, mcas.WithTimeout(testserver.Scale(20*time.Second)))
	if err != nil {
		return nil, nil, err
	}
	pool, err := client.CreatePool(ctx, poolName, poolUnit)
	return client, pool, err
}

func (r *rig) address() string { return "rdma://" + r.server.Address() }

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) mentions(text string, words ...string) {
	r.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			r.Fatalf("%q is not in:\n%s", word, text)
		}
	}
}

func (r *rig) fails(err error, want mcas.Status, words ...string) {
	r.Helper()
	if !errors.Is(err, want) {
		r.Fatalf("got %v, want %v", err, want)
	}
	r.mentions(err.Error(), words...)
}

func equal[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (r *rig) register(memory []byte) *mcas.Registration {
	r.Helper()
	registration, err := r.client.RegisterDirectMemory(memory)
	r.ok(err)
	equal(r, "route", registration.Route(), "pinned")
	return registration
}

func (r *rig) info() mcas.PoolInfo {
	r.Helper()
	info, err := r.pool.Info(ctx)
	r.ok(err)
	return info
}

func (r *rig) statistics() map[string]uint64 {
	r.Helper()
	counters, err := r.client.Statistics(ctx)
	r.ok(err)
	return counters
}

// ways is how many bytes of large values the server has moved in each way.
type ways struct{ pinned, onDemand, staged, streamed uint64 }

func (r *rig) waysOf(work func()) ways {
	r.Helper()
	before := r.statistics()
	work()
	after := r.statistics()
	growth := func(name string) uint64 { return after[name] - before[name] }
	return ways{growth("rdma_pinned_bytes"), growth("rdma_on_demand_bytes"), growth("rdma_staged_bytes"), growth("streamed_bytes")}
}

func (r *rig) roundTrip(key string, size int) {
	r.Helper()
	r.ok(roundTrip(r.pool, key, noise(size), make([]byte, size)))
}

func roundTrip(pool *mcas.Pool, key string, value, buffer []byte) error {
	if err := pool.PutDirect(ctx, key, value); err != nil {
		return err
	}
	n, err := pool.GetDirect(ctx, key, buffer)
	if err == nil && !bytes.Equal(buffer[:n], value) {
		return fmt.Errorf("a value of %d bytes did not read back", len(value))
	}
	return err
}

// noise repeats a random run, which is quick under emulation. Its length is prime, so no two pages match.
func noise(size int) []byte {
	run := make([]byte, 4099)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8), byte(size >> 16)}).Read(run)
	return slices.Clip(bytes.Repeat(run, size/len(run)+1)[:size])
}

func filled(size int, b byte) []byte { return bytes.Repeat([]byte{b}, size) }

func uniform(b []byte) bool { return bytes.Equal(b[1:], b[:len(b)-1]) }

func errOf[T any](_ T, err error) error { return err }
