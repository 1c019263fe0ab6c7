package mcas_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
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

	// A range write changes a value of this size where it lies, so it has to wait for pins.
	changedInPlace = 65 * kib
)

var ctx = context.Background()

// rig is a server of a test's own, a client on one transport, and a pool.
type rig struct {
	*testing.T
	transport string
	server    *testserver.Server
	client    *mcas.Client
	pool      *mcas.Pool
}

func newRig(t *testing.T, transport string, options testserver.Options) *rig {
	t.Helper()
	r := &rig{T: t, transport: transport, server: testserver.Start(t, options)}
	r.client = r.connect()
	r.pool = r.create(poolName, poolUnit)
	return r
}

// onEachTransport runs test once for each transport, beside other tests.
func onEachTransport(t *testing.T, test func(*rig)) {
	t.Parallel()
	aloneOnEachTransport(t, test)
}

// aloneOnEachTransport is for a test that measures the whole process.
func aloneOnEachTransport(t *testing.T, test func(*rig)) {
	for _, transport := range testserver.Transports() {
		t.Run(transport, func(t *testing.T) { test(newRig(t, transport, testserver.Defaults())) })
	}
}

func (r *rig) address() string { return r.transport + "://" + r.server.Address() }

// mapsPools reports whether the client reads the pool's own memory.
func (r *rig) mapsPools() bool { return r.transport == "shm" }

func (r *rig) connect(options ...mcas.Option) *mcas.Client {
	r.Helper()
	options = append([]mcas.Option{mcas.WithTimeout(testserver.Scale(20 * time.Second))}, options...)
	client, err := mcas.Connect(ctx, r.address(), options...)
	r.ok(err)
	r.Cleanup(func() { _ = client.Close() })
	return client
}

func (r *rig) create(name string, size int64, options ...mcas.PoolOption) *mcas.Pool {
	r.Helper()
	pool, err := r.client.CreatePool(ctx, name, size, options...)
	r.ok(err)
	return pool
}

// open opens the rig's pool through client.
func (r *rig) open(client *mcas.Client, options ...mcas.PoolOption) *mcas.Pool {
	r.Helper()
	pool, err := client.OpenPool(ctx, poolName, options...)
	r.ok(err)
	return pool
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) fails(err error, want mcas.Status, words ...string) mcas.Error {
	r.Helper()
	return wantError(r.T, err, want, words...)
}

// wantError checks err's status, and that its text has all the words.
func wantError(t *testing.T, err error, want mcas.Status, words ...string) mcas.Error {
	t.Helper()
	failure, isOurs := errors.AsType[*mcas.Error](err)
	if !isOurs || !errors.Is(err, want) {
		t.Fatalf("got %#v, want status %d (%v)", err, want, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q does not mention %q", err, word)
		}
	}
	return *failure
}

func (r *rig) put(key string, value []byte) {
	r.Helper()
	r.ok(r.pool.Put(ctx, key, value))
}

func (r *rig) holds(key string, want []byte) {
	r.Helper()
	got, err := r.pool.Get(ctx, key)
	r.ok(err)
	r.same(got, want)
}

func (r *rig) lacks(key string) {
	r.Helper()
	r.fails(errOf(r.pool.Get(ctx, key)), mcas.ErrKeyNotFound)
}

func (r *rig) same(got, want []byte) {
	r.Helper()
	if !bytes.Equal(got, want) {
		r.Fatalf("got %d bytes (%.16x...), want %d (%.16x...)", len(got), got, len(want), want)
	}
}

func (r *rig) info() mcas.PoolInfo {
	r.Helper()
	info, err := r.pool.Info(ctx)
	r.ok(err)
	return info
}

func (r *rig) view(key string) *mcas.View {
	r.Helper()
	view, err := r.pool.View(ctx, key)
	r.ok(err)
	return view
}

func (r *rig) statistics() map[string]uint64 {
	r.Helper()
	counters, err := r.client.Statistics(ctx)
	r.ok(err)
	return counters
}

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	testserver.Eventually(r.T, what, holds)
}

// within returns a context that ends after d, on a machine of ordinary speed.
func (r *rig) within(d time.Duration) context.Context {
	limited, cancel := context.WithTimeout(ctx, testserver.Scale(d))
	r.Cleanup(cancel)
	return limited
}

// inBackground starts call, and returns where its result arrives.
func inBackground(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

// stillWaiting gives a call time to reach the server, and checks that it has not ended.
func (r *rig) stillWaiting(result <-chan error) {
	r.Helper()
	select {
	case err := <-result:
		r.Fatalf("the call did not wait, and returned %v", err)
	case <-time.After(testserver.Scale(100 * time.Millisecond)):
	}
}

func equal[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// effort picks a count for -short, which an emulated machine uses, or for an ordinary run.
func effort(short, usual int) int {
	if testing.Short() {
		return short
	}
	return usual
}

func errOf[T any](_ T, err error) error { return err }

// noise returns bytes that depend only on their number and the seed.
func noise(size, seed int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], uint64(seed))
	binary.LittleEndian.PutUint64(key[8:], uint64(size))
	// Repeating a run is far quicker under emulation. Its length is prime, so no two pages match.
	run := make([]byte, min(size, effort(4099, size)))
	_, _ = rand.NewChaCha8(key).Read(run)
	if len(run) == size {
		return run
	}
	return bytes.Repeat(run, size/len(run)+1)[:size:size]
}

func filled(size int, b byte) []byte { return bytes.Repeat([]byte{b}, size) }

// uniform reports whether all bytes are the same, as they are in one writer's whole value.
func uniform(b []byte) bool { return len(b) == 0 || bytes.Equal(b[1:], b[:len(b)-1]) }

// thresholdSizes lie on both sides of each size at which a value takes another path: in the table's entry,
// in a slab, in the frame, in one ring message, in the output buffer, in the log, and in one turn.
func thresholdSizes() []int {
	sizes := []int{0, 1, effort(1, 3)*mib + 5}
	for _, threshold := range []int{20, 40, 4 * kib, 16 * kib, 32 * kib, 64 * kib, 256 * kib, 512 * kib} {
		sizes = append(sizes, []int{threshold - 1, threshold, threshold + 1}[effort(1, 0):]...)
	}
	return sizes
}

// pathSizes has one size for each main path.
var pathSizes = []int{8, 1000, 10 * kib, 100 * kib, mib}
