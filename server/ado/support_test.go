package ado_test

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/store/storetest"
)

const poolSize = 32 << 20

var (
	ctx = context.Background()
	// probe is testdata/probe, built here unless MCAS_TEST_PLUGIN names it.
	probe = os.Getenv("MCAS_TEST_PLUGIN")
)

func TestMain(m *testing.M) {
	if probe != "" {
		os.Exit(m.Run())
	}
	folder := must(os.MkdirTemp("", "mcas-probe-"))
	defer os.RemoveAll(folder)
	probe = filepath.Join(folder, "probe.so")
	// With -trimpath it shares Go's cache with the build of libmcasclient.
	if output, err := exec.Command("go", "build", "-buildmode=c-shared", "-trimpath", "-o", probe, "./testdata/probe").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v\n%s", err, output))
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, kind error, texts ...string) {
	t.Helper()
	if !errors.Is(err, kind) || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(err.Error(), text) }) {
		t.Fatalf("got the error %v, and wanted %q with %q", err, kind, texts)
	}
}

func sum(b []byte) string { return fmt.Sprintf("%d/%x", len(b), crc32.ChecksumIEEE(b)) }

func zeros(n int) string { return sum(make([]byte, n)) }

var data = storetest.Bytes

// rig is a server with the probe, and a client with a pool.
type rig struct {
	*mcas.Pool
	t      *testing.T
	server *testserver.Server
	client *mcas.Client
}

func start(t *testing.T, flags ...string) *rig {
	options := testserver.Defaults()
	options.Flags = append([]string{"--ado", probe}, flags...)
	return connect(t, testserver.Start(t, options), "")
}

func connect(t *testing.T, server *testserver.Server, scheme string, options ...mcas.Option) *rig {
	client := must(mcas.Connect(ctx, scheme+server.Address(), options...))
	t.Cleanup(func() { _ = client.Close() })
	return &rig{must(client.CreatePool(ctx, "pool", poolSize)), t, server, client}
}

func texts(responses []mcas.Response, err error) ([]string, error) {
	var all []string
	for _, response := range responses {
		all = append(all, string(response.Data))
	}
	return all, err
}

func (r *rig) call(key, script string, size int64, flags ...mcas.ADOFlag) ([]string, error) {
	return texts(r.InvokeADO(ctx, key, []byte(script), size, flags...))
}

func (r *rig) fails(key, script string, size int64, flags ...mcas.ADOFlag) error {
	_, err := r.call(key, script, size, flags...)
	return err
}

// play runs lines of "command", which must give "ok", or "command -> response".
func (r *rig) play(key string, size int64, lines ...string) {
	r.t.Helper()
	var script strings.Builder
	var want []string
	for _, line := range lines {
		command, response, given := strings.Cut(line, " -> ")
		if script.WriteString(command + "\n"); !given {
			response = "ok"
		}
		want = append(want, response)
	}
	got, err := r.call(key, script.String(), size)
	if err != nil || len(got) != len(want) {
		r.t.Fatalf("%q gave %q, %v", lines, got, err)
	}
	for i := range want {
		if got[i] != want[i] {
			r.t.Fatalf("line %d of %q gave %q", i, lines, got[i])
		}
	}
}

func (r *rig) want(got []string, err error) func(...string) {
	return func(want ...string) {
		r.t.Helper()
		if err != nil || !slices.Equal(got, want) {
			r.t.Fatalf("got %q, %v, and wanted %q", got, err, want)
		}
	}
}

// holds checks a value, or for nil that the key is missing.
func (r *rig) holds(key string, want []byte) {
	r.t.Helper()
	got, err := r.Get(ctx, key)
	if want == nil {
		wantError(r.t, err, mcas.ErrKeyNotFound)
	} else if err != nil || sum(got) != sum(want) {
		r.t.Fatalf("key %q holds %s, %v, instead of %s", key, sum(got), err, sum(want))
	}
}

func (r *rig) awaitLog(text string) {
	r.t.Helper()
	testserver.Eventually(r.t, "the server logs "+text, func() bool { return strings.Contains(r.server.Log(), text) })
}

// verify stops the server, and has `mcas check` look at its store.
func (r *rig) verify() {
	r.t.Helper()
	r.server.Stop()
	if r.server.Data == "" {
		return
	}
	if output, err := exec.Command(testserver.Binary(r.t), "check", r.server.Data).CombinedOutput(); err != nil {
		r.t.Fatalf("%v: %s", err, output)
	}
}
