package personality_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

var (
	ctx      = context.Background()
	backends = []string{"hstore", "hstore-cc"}
	// The signals show that each plugin ignores them.
	allPlugins = []string{"--ado", "passthru,tensor,versioning", "--ado-signals", "post-put,post-get,post-erase"}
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

func wantError(t testing.TB, err, want error, words string) {
	t.Helper()
	if !errors.Is(err, want) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want %q with %q", err, want, words)
	}
}

func wantEqual[T comparable](t testing.TB, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %.200v, want %.200v", got, want)
	}
}

type rig struct {
	*testserver.Server
	pool *mcas.Pool
}

func start(t testing.TB, options testserver.Options) rig {
	server := testserver.Start(t, options)
	client := get(mcas.Connect(ctx, server.Address()))(t)
	t.Cleanup(func() { _ = client.Close() })
	return rig{server, get(client.CreatePool(ctx, "pool", 64<<20))(t)}
}

func startInMemory(t testing.TB, flags ...string) rig {
	return start(t, testserver.Options{Backend: "mapstore", Flags: flags})
}

func eachBackend(t *testing.T, test func(*testing.T, rig)) {
	for _, backend := range backends {
		t.Run(backend, func(t *testing.T) { test(t, start(t, testserver.Options{Backend: backend, Flags: allPlugins})) })
	}
}

// restart kills the server, and waits until the client has found the new one.
func (r rig) restart(t testing.TB) {
	r.Restart()
	r.used(t)
}

func (r rig) used(t testing.TB) int64 { return get(r.pool.Info(ctx))(t).Used }

// host returns the id of the server's one child.
func (r rig) host(t testing.TB) int {
	var children []string
	for _, path := range get(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", r.PID())))(t) {
		text, _ := os.ReadFile(path) // A thread may have ended.
		children = append(children, strings.Fields(string(text))...)
	}
	wantEqual(t, len(children), 1)
	return get(strconv.Atoi(children[0]))(t)
}
