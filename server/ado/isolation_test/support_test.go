// Package isolation_test checks what plugins cannot do. Each test starts a server of its own with the plugin
// in testdata/rogue.c, and aims that at the server's files, process and ports.
package isolation_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/ado/sandbox"
)

const (
	poolSize = 32 << 20
	target   = "target" // the key that calls are about
)

var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "mcas-rogue-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// rogueLibrary returns the plugin in MCAS_TEST_ROGUE, or else one built from this tree.
var rogueLibrary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("MCAS_TEST_ROGUE"); path != "" {
		return filepath.Abs(path)
	}
	path := filepath.Join(scratch, "rogue.so")
	output, err := exec.Command(cmp.Or(os.Getenv("CC"), "cc"), "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC", "-pthread",
		"-I../../../abi/include", "-o", path, "testdata/rogue.c").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("cannot build the plugin: %w\n%s", err, output)
	}
	return path, nil
})

type settings map[string]any

// rig is a server with the plugin, and a pool that has the key target.
type rig struct {
	*testserver.Server
	client *mcas.Client
	pool   *mcas.Pool
	data   string // empty for mapstore
	value  []byte // of target
}

// start takes keys of a shard. The key "data" stands for dax_config.
func start(t *testing.T, given settings, wrapper ...string) *rig {
	t.Helper()
	library, err := rogueLibrary()
	must(t, err)
	shard := settings{"addr": "127.0.0.1", "port": 0, "ado_plugins": []string{library}}
	maps.Copy(shard, given)
	data, _ := shard["data"].(string)
	delete(shard, "data")
	if shard["default_backend"] != "mapstore" {
		if data == "" {
			data = testserver.Folder(t)
		}
		shard["dax_config"] = []settings{{"path": data}}
	}
	r := startShards(t, []settings{shard}, wrapper...)
	r.data = data
	return r
}

// startShards makes the pool in the first shard.
func startShards(t *testing.T, shards []settings, wrapper ...string) *rig {
	t.Helper()
	if missing := sandbox.Missing(); len(missing) > 0 {
		t.Skipf("this kernel cannot isolate plugins: %s", missing)
	}
	config, err := json.Marshal(settings{"shards": shards})
	must(t, err)
	r := &rig{value: noise(1 << 20)}
	r.Server = testserver.Start(t, testserver.Options{Config: string(config), Wrapper: wrapper})
	r.client, err = mcas.Connect(t.Context(), r.Address())
	must(t, err)
	t.Cleanup(func() { _ = r.client.Close() })
	r.pool = r.createPool(t, "own")
	return r
}

func (r *rig) createPool(t *testing.T, name string) *mcas.Pool {
	t.Helper()
	pool, err := r.client.CreatePool(t.Context(), name, poolSize)
	must(t, err)
	must(t, pool.Put(t.Context(), target, r.value))
	return pool
}

// attempt is a request to the plugin.
type attempt struct {
	verb   string
	number int
	text   string
}

func (a attempt) String() string { return fmt.Sprintf("%s %d %s", a.verb, a.number, a.text) }

func (a attempt) send(ctx context.Context, pool *mcas.Pool) (int, error) {
	responses, err := pool.InvokeADO(ctx, target, []byte(a.String()), 0)
	if err != nil {
		return 0, err
	}
	if len(responses) != 1 {
		return 0, fmt.Errorf("%d responses", len(responses))
	}
	return strconv.Atoi(string(responses[0].Data))
}

func ask(t *testing.T, pool *mcas.Pool, a attempt) int {
	t.Helper()
	answer, err := a.send(t.Context(), pool)
	if err != nil {
		t.Fatalf("%v: %v", a, err)
	}
	return answer
}

const (
	worked  = unix.Errno(0)
	refused = unix.EPERM  // by seccomp
	denied  = unix.EACCES // by Landlock, or by the mode of a descriptor
)

func (r *rig) expect(t *testing.T, want unix.Errno, attempts ...attempt) {
	t.Helper()
	for _, a := range attempts {
		if got := unix.Errno(ask(t, r.pool, a)); got != want {
			t.Errorf("%v: got %q, want %q", a, got, want)
		}
	}
}

func (r *rig) hostPID(t *testing.T) int {
	t.Helper()
	return ask(t, r.pool, attempt{verb: "pid"})
}

// sees reports whether a pool's plugin finds marker anywhere in its memory.
func sees(t *testing.T, pool *mcas.Pool, marker string) bool {
	t.Helper()
	reversed := []byte(marker)
	slices.Reverse(reversed)
	return ask(t, pool, attempt{verb: "search", text: string(reversed)}) > 0
}

func expectValue(t *testing.T, pool *mcas.Pool, key string, want []byte) {
	t.Helper()
	got, err := pool.Get(t.Context(), key)
	must(t, err)
	if !bytes.Equal(got, want) {
		t.Errorf("the value of %q has changed", key)
	}
}

// stopAndCheck ends the server, which must still be the first one, and verifies its store.
func (r *rig) stopAndCheck(t *testing.T) {
	t.Helper()
	expectValue(t, r.pool, target, r.value)
	r.Stop()
	if r.data == "" {
		return
	}
	if output, err := exec.Command(testserver.Binary(t), "check", r.data).CombinedOutput(); err != nil {
		t.Errorf("mcas check: %v\n%s", err, output)
	}
}

func eachBackend(t *testing.T, test func(*testing.T, *rig)) {
	t.Parallel()
	for _, backend := range []string{"hstore", "hstore-cc", "mapstore"} {
		t.Run(backend, func(t *testing.T) {
			t.Parallel()
			test(t, start(t, settings{"default_backend": backend}))
		})
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // It never fails.
	return data
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
