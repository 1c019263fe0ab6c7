package compatibility

import (
	"bytes"
	"context"
	"errors"
	"os"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const poolSize = 32 << 20

var (
	ctx = context.Background()

	matrix   = mcas.TensorInfo{DType: "uint8", Shape: []int64{2, 3}}
	elements = []byte{1, 2, 3, 4, 5, 6}
	// streamed is the shortest value that follows its frame as raw bytes.
	streamed = append(bytes.Repeat([]byte("streamed"), 2<<10), '.')
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// get is for get(call())(t), which returns the result of a call that must succeed.
func get[T any](result T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return result
	}
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func wantEqual[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %.200v, want %.200v", got, want)
	}
}

// start serves a folder, or a new one if that is empty.
func start(t testing.TB, data string) *testserver.Server {
	return testserver.Start(t, testserver.Options{
		Data: data, Backend: "hstore-cc", Durability: "process", Flags: []string{"--ado", "tensor,versioning"},
	})
}

func connect(t testing.TB, address string) *mcas.Client {
	client := get(mcas.Connect(ctx, address))(t)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// keep writes a new fixture, if a flag gave it a path.
func keep(t testing.TB, path string, contents []byte) {
	if path == "" {
		return
	}
	file := get(os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))(t)
	check(t, errors.Join(errorOf(file.Write(contents)), file.Close()))
}
