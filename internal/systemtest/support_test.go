//go:build slow

package systemtest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

var (
	ctx     = context.Background()
	engines = []string{"hstore", "hstore-cc"}
)

// effort picks a count for an ordinary run, or for MCAS_TEST_LONG.
func effort(usual, long int) int {
	if os.Getenv("MCAS_TEST_LONG") != "" {
		return long
	}
	return usual
}

// onEachStorage runs test with each persistent engine in each mode.
func onEachStorage(t *testing.T, test func(*testing.T, *testserver.Server)) {
	for _, engine := range engines {
		for _, durability := range []string{"power", "process"} {
			t.Run(engine+"-"+durability, func(t *testing.T) {
				test(t, testserver.Start(t, testserver.Options{Backend: engine, Durability: durability}))
			})
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want mcas.Status) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %#v, want %q", err, want)
	}
}

func errOf[T any](_ T, err error) error { return err }

// transport returns the transports in turn.
func transport(n int) string { return testserver.Transports()[n%len(testserver.Transports())] }

func connect(t *testing.T, transport, address string) *mcas.Client {
	t.Helper()
	client, err := mcas.Connect(ctx, transport+"://"+address, mcas.WithTimeout(testserver.Scale(2*time.Minute)))
	check(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// createPool creates or opens a pool through a client of its own.
func createPool(t *testing.T, transport, address, name string, size int64) *mcas.Pool {
	t.Helper()
	pool, err := connect(t, transport, address).CreatePool(ctx, name, size)
	check(t, err)
	return pool
}

func describe(t *testing.T, pool *mcas.Pool) mcas.PoolInfo {
	t.Helper()
	info, err := pool.Info(ctx)
	check(t, err)
	return info
}

func holds(t *testing.T, pool *mcas.Pool, key string, want []byte) {
	t.Helper()
	if got, err := pool.Get(ctx, key); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("key %s has %d bytes (%.16x), not the %d that were put: %v", key, len(got), got, len(want), err)
	}
}

// noise returns bytes that depend only on the seed.
func noise(size, seed int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], uint64(seed))
	b := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(b)
	return b
}

// stopAndCheck stops the server, and has the product's checker verify its storage.
func stopAndCheck(t *testing.T, server *testserver.Server) {
	t.Helper()
	server.Stop()
	if output, err := exec.Command(testserver.Binary(t), "check", server.Data).CombinedOutput(); err != nil {
		t.Fatalf("mcas check: %v\n%s", err, output)
	}
}

func outcomeUnknown(err error) bool {
	failure, ok := errors.AsType[*mcas.Error](err)
	return ok && failure.MayHaveBeenApplied
}
