package native_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const poolSize = 32 << 20

var (
	ctx        = context.Background()
	repository = absolute("../../..")
	scratch    string
)

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "mcas-plugins-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	// mcas.ado has no compiled part, so it runs from the checkout.
	if err := os.Setenv("PYTHONPATH", filepath.Join(repository, "sdk/python/src")); err != nil {
		panic(err)
	}
	m.Run()
}

func absolute(path string) string {
	path, err := filepath.Abs(path)
	if err != nil {
		panic(err)
	}
	return path
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func execute(folder string, command ...string) error {
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir = folder
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w\n%s", command, err, output)
	}
	return nil
}

func buildC(library string, arguments ...string) error {
	return execute("", append([]string{"cc", "-shared", "-fPIC", "-Wall", "-Wextra", "-Werror",
		"-I", filepath.Join(repository, "abi/include"), "-o", library}, arguments...)...)
}

// compile returns a new library.
func compile(t testing.TB, arguments ...string) string {
	t.Helper()
	library := filepath.Join(t.TempDir(), "plugin.so")
	ok(t, buildC(library, arguments...))
	return library
}

func write(t testing.TB, path, text string) string {
	t.Helper()
	ok(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// With -trimpath it shares Go's cache with the build of libmcasclient.
var goBuild = []string{"go", "build", "-buildmode=c-shared", "-trimpath", "-buildvcs=false", "-ldflags=-w"}

// probes has the same plugin in each language.
var probes = map[string]func() (string, error){
	"c": sync.OnceValues(func() (string, error) {
		library := filepath.Join(scratch, "c.so")
		return library, buildC(library, "testdata/probe.c")
	}),
	// With the headers as they were in version 1.0, which are never changed.
	"c-1.0": sync.OnceValues(func() (string, error) {
		library := filepath.Join(scratch, "c-1.0.so")
		return library, execute("", "cc", "-shared", "-fPIC", "-o", library, "testdata/probe.c",
			"-I", "testdata/abi-1.0", "-I", filepath.Join(repository, "abi/tests/testdata/abi-1.0"))
	}),
	"go": sync.OnceValues(func() (string, error) {
		library := filepath.Join(scratch, "go.so")
		return library, execute("testdata/probe", append(goBuild, "-o", library)...)
	}),
	"python": func() (string, error) { return absolute("testdata/probe.py") + ":Probe", nil },
}

func probe(t testing.TB, language string) string {
	t.Helper()
	name, err := probes[language]()
	ok(t, err)
	return name
}

// rig is a server with plugins, and a pool on it.
type rig struct {
	*mcas.Pool
	t      testing.TB
	server *testserver.Server
	client *mcas.Client
}

func start(t testing.TB, plugins string, flags ...string) rig {
	t.Helper()
	r := rig{t: t, server: testserver.Start(t, testserver.Options{Durability: "process", Flags: append(flags, "--ado", plugins)})}
	var err error
	r.client, err = mcas.Connect(ctx, r.server.Address())
	ok(t, err)
	t.Cleanup(func() { _ = r.client.Close() })
	return r.withPool("pool")
}

func (r rig) withPool(name string) rig {
	r.t.Helper()
	var err error
	r.Pool, err = r.client.CreatePool(ctx, name, poolSize)
	ok(r.t, err)
	return r
}

func (r rig) restart() {
	r.t.Helper()
	r.server.Restart()
	_, err := r.Count(ctx) // A read reconnects, where a write could have an unknown outcome.
	ok(r.t, err)
}

func (r rig) put(key, value string) {
	r.t.Helper()
	ok(r.t, r.Put(ctx, key, []byte(value)))
}

// holds checks a key's value. "missing" stands for none.
func (r rig) holds(key, want string) {
	r.t.Helper()
	got, err := r.Get(ctx, key)
	if errors.Is(err, mcas.ErrKeyNotFound) {
		got, err = []byte("missing"), nil
	}
	if ok(r.t, err); string(got) != want {
		r.t.Fatalf("key %q holds %q, not %q", key, got, want)
	}
}

func (r rig) texts(responses []mcas.Response, err error) (texts []string) {
	r.t.Helper()
	ok(r.t, err)
	for _, response := range responses {
		texts = append(texts, string(response.Data))
	}
	return texts
}

func (r rig) same(got []string, want ...string) {
	r.t.Helper()
	if !slices.Equal(got, want) {
		r.t.Fatalf("got %q, want %q", got, want)
	}
}

func (r rig) failed(err error, status mcas.Status, text string) {
	r.t.Helper()
	if !errors.Is(err, status) || !strings.Contains(err.Error(), text) {
		r.t.Fatalf("got %#v, want %q with %q", err, status, text)
	}
}

// logs waits for text in the server's log.
func (r rig) logs(text string) {
	r.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !strings.Contains(r.server.Log(), text); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("the log lacks %q", text)
		}
	}
}

func (r rig) neverCrashed() {
	r.t.Helper()
	counters, err := r.client.Statistics(ctx)
	if ok(r.t, err); counters["ado_host_crash_count"] != 0 {
		r.t.Fatalf("hosts crashed %d times", counters["ado_host_crash_count"])
	}
}
