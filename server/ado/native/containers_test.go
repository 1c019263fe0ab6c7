package native_test

// These tests are of mcas_ccpm.hpp. testdata/containers.cpp compares it with the standard containers.

import (
	"encoding/binary"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/ccpm"
)

const heapSize = 1 << 19

var (
	le       = binary.LittleEndian
	strictCC = []string{"c++", "-std=c++17", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror",
		"-I", filepath.Join(repository, "abi/include")}
)

func buildCPlusPlus(library, source string) error {
	return execute("", append(strictCC, "-shared", "-fPIC", "-o", library, source)...)
}

func compileCPlusPlus(t *testing.T, source string) string {
	library := filepath.Join(t.TempDir(), "plugin.so")
	ok(t, buildCPlusPlus(library, source))
	return library
}

var containers = sync.OnceValues(func() (string, error) {
	library := filepath.Join(scratch, "containers.so")
	return library, buildCPlusPlus(library, "testdata/containers.cpp")
})

func startContainers(t *testing.T) rig {
	library, err := containers()
	ok(t, err)
	return start(t, library)
}

// step returns what the containers hold afterwards.
func (r rig) step(key, request string, flags ...mcas.ADOFlag) string {
	r.t.Helper()
	return r.texts(r.InvokeADO(ctx, key, []byte(request), heapSize, flags...))[0]
}

func (r rig) stepFails(request string, status mcas.Status, text string, flags ...mcas.ADOFlag) {
	r.t.Helper()
	_, err := r.InvokeADO(ctx, "k", []byte(request), 0, flags...)
	r.failed(err, status, text)
}

// fetched is a copy of a value, for Go's ccpm to read.
type fetched struct {
	ado.Value
	bytes []byte
}

func (f fetched) Len() int                            { return len(f.bytes) }
func (f fetched) ReadRange(at, n int) ([]byte, error) { return f.bytes[at:][:n], nil }
func (f fetched) EditRange(int, int) ([]byte, error)  { return nil, ado.ErrReadOnly }

func (r rig) fetchHeap() (*ccpm.Heap, []byte) {
	r.t.Helper()
	bytes, err := r.Get(ctx, "k")
	ok(r.t, err)
	heap, err := ccpm.Open(nil, fetched{bytes: bytes})
	ok(r.t, err)
	ok(r.t, heap.Check())
	return heap, bytes
}

// walk reads a map of int64 to uint32 as docs/ccpm.md describes it, and returns its height.
func walk(t *testing.T, value []byte, at uint64, text *strings.Builder) uint64 {
	if at == 0 {
		return 0
	}
	node := value[at:]
	left := walk(t, value, le.Uint64(node), text)
	fmt.Fprintf(text, "%d=%d ", int64(le.Uint64(node[36:])), le.Uint32(node[32:]))
	right := walk(t, value, le.Uint64(node[8:]), text)
	height := le.Uint64(node[16:])
	if height != 1+max(left, right) || max(left, right)-min(left, right) > 1 || le.Uint64(node[24:]) != 8 {
		t.Fatalf("the node % x has children of the heights %d and %d", node[:32], left, right)
	}
	return height
}

func TestContainersKeepTheirFormatAndLeakNothing(t *testing.T) {
	r := startContainers(t)
	empty := r.step("k", "describe")
	heap, _ := r.fetchHeap()
	available := heap.Available()

	for seed := range 3 {
		state := r.step("k", fmt.Sprint("churn ", seed))
		heap, value := r.fetchHeap()
		var text strings.Builder
		for number, err := range ccpm.VectorAt[uint64](heap, heap.Root()).All() {
			ok(t, err)
			fmt.Fprint(&text, number, " ")
		}
		text.WriteString("| ")
		for bit, err := range ccpm.BitsetAt(heap, heap.Root()+32).All() {
			ok(t, err)
			fmt.Fprint(&text, bit, " ")
		}
		text.WriteString("| ")
		tree := value[heap.Root()+64:]
		height := walk(t, value, le.Uint64(tree[24:]), &text)
		if height < 5 || string(tree[:8]) != "T\x00\x00\x93\x04\x00\x00\x00" || le.Uint64(tree[16:]) != 8 || !strings.HasPrefix(state, text.String()+"|") {
			t.Fatalf("with the map % x, Go reads %q, and C++ %q", tree[:32], text.String(), state)
		}
	}
	r.same([]string{r.step("k", "clear")}, empty)
	if heap, _ = r.fetchHeap(); heap.Available() != available {
		t.Fatalf("%d bytes were free, and now %d are", available, heap.Available())
	}
}

func TestContainersOutliveRestartsAndKilledCalls(t *testing.T) {
	r := startContainers(t)
	inMemory := r.texts(r.InvokeADO(ctx, "memory", []byte("churn 5"), 8))[0]
	state := r.step("k", "churn 6")
	unchanged := func() {
		t.Helper()
		if _, value := r.fetchHeap(); le.Uint64(value[16:]) == 0 {
			t.Fatal("the pool has no unfinished transaction")
		}
		r.same([]string{r.step("k", "describe", mcas.ADOReadOnly), r.step("k", "describe")}, state, state)
	}
	r.stepFails("abort", mcas.ErrPluginCrashed, "")
	unchanged()

	hanging := make(chan error)
	go func() {
		_, err := r.InvokeADO(ctx, "k", []byte("hang"), 0)
		hanging <- err
	}()
	r.logs("half done")
	r.server.Kill()
	r.failed(<-hanging, mcas.ErrDisconnected, "")
	r.restart()
	unchanged()
	r.same([]string{r.step("memory", "describe")}, inMemory)
	r.step("k", "churn 7")
	r.fetchHeap()
}

func TestMistakesWithContainers(t *testing.T) {
	r := startContainers(t)
	r.step("k", "churn 8")
	state := r.step("k", "resize 3")
	r.stepFails("index 3", mcas.ErrOutOfBounds, "index 3 is outside a vector of 3 elements")
	r.stepFails("index 2", mcas.ErrReadOnly, "read-only", mcas.ADOReadOnly)
	r.stepFails("resize 100000", mcas.ErrPoolFull, "use a larger value")
	r.stepFails("resize 2305843009213693952", mcas.ErrPoolFull, "so many elements")
	r.stepFails("bit 18446744073709551615", mcas.ErrPoolFull, "so many elements")
	r.stepFails("null", mcas.ErrInvalid, "null")
	r.stepFails("wild 8", mcas.ErrOutOfBounds, "offset 8")
	r.stepFails("longer-root", mcas.ErrInvalid, "1000 were asked for")
	r.stepFails("other-element", mcas.ErrCorrupt, "something other")
	r.stepFails("other-key", mcas.ErrCorrupt, "something other")
	r.stepFails("ignore-failure 100000", mcas.ErrInvalid, "must be rolled back after this failure: the heap has no piece")
	r.stepFails("throw", mcas.ErrPluginFailed, "on purpose")
	r.stepFails("throw-number", mcas.ErrPluginFailed, "no std::exception")
	r.stepFails("return", mcas.ErrKeyExists, "")
	r.same([]string{r.step("k", "describe")}, state)

	heap, value := r.fetchHeap()
	top := le.Uint64(value[heap.Root()+64+24:])
	le.PutUint64(value[top:], top)
	r.put("k", string(value))
	r.stepFails("describe", mcas.ErrCorrupt, "damaged map")
	le.PutUint64(value[heap.Root()+8:], 1<<61)
	r.put("k", string(value))
	r.stepFails("describe", mcas.ErrCorrupt, "damaged container")
	r.put("k", "short")
	r.stepFails("describe", mcas.ErrInvalid, "at least 4096 bytes")
	r.neverCrashed()
}

func TestWhatAHeapCannotHoldDoesNotCompile(t *testing.T) {
	source := write(t, filepath.Join(t.TempDir(), "refused.cpp"), `#include <mcas_ccpm.hpp>
using namespace mcas::ccpm;
struct owner { string name; };
void refused(heap &h) {
    h.root<std::string>();
    h.root<char *>();
    h.root<owner>().set({});
    h.root<vector<owner>>().clear();
}`)
	output, _ := exec.Command(strictCC[0], append(strictCC[1:], "-fsyntax-only", source)...).CombinedOutput()
	for _, want := range []string{"plain structs of them", "store a ccpm::ptr", "a container cannot be copied", "needs `static void clear"} {
		if !strings.Contains(string(output), want) {
			t.Errorf("the compiler did not say %q:\n%s", want, output)
		}
	}
}

func TestSearchExample(t *testing.T) {
	r := start(t, compileCPlusPlus(t, filepath.Join(repository, "examples/ado/cpp/search.cpp")))
	call := func(request string) ([]mcas.Response, error) { return r.InvokeADO(ctx, "k", []byte(request), 1<<20) }
	for i, text := range []string{"red fox", "lazy dog", "fog over the forest"} {
		r.same(r.texts(call("add "+text)), fmt.Sprint(i))
	}
	r.same(r.texts(call("find fo")), "red fox", "fog over the forest")
	r.same(r.texts(call("remove 0")))
	r.restart()
	r.same(r.texts(call("find fo")), "fog over the forest")
	r.same(r.texts(call("find zebra")))
	_, err := call("remove 3")
	r.failed(err, mcas.ErrOutOfBounds, "index 3")
	_, err = call("remove it")
	r.failed(err, mcas.ErrInvalid, "send add TEXT")
}

func TestTheManualsCPlusPlus(t *testing.T) {
	source := regexp.MustCompile("(?s)```cpp\n(.*?)```").FindStringSubmatch(read(t, "docs/ccpm.md"))[1]
	r := start(t, compileCPlusPlus(t, write(t, filepath.Join(t.TempDir(), "plugin.cpp"), source)))
	r.same([]string{r.step("k", "a"), r.step("k", "a"), r.step("k", "b"), r.step("k", "")}, "1 of 1", "2 of 2", "1 of 3", "1 of 4")
}
