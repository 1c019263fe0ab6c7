package native_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/native"
)

const echo = `#include <mcas_ado.h>
static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    (void)state;
    return mcas_ado_respond(work, work->request.data, work->request.length);
}
`

func compileText(t testing.TB, text string, flags ...string) string {
	t.Helper()
	return compile(t, append(flags, write(t, filepath.Join(t.TempDir(), "plugin.c"), text))...)
}

func TestTheHeaderIsStrictCAndCPlusPlus(t *testing.T) {
	for _, language := range [][]string{{"-xc", "-std=c99"}, {"-xc++", "-std=c++11"}, {"-xc++", "-std=c++20"}} {
		flags := slices.Concat(language, []string{"-pedantic", "-Wpadded", "-Wconversion", "-fvisibility=hidden"})
		_, err := native.Load(compileText(t, echo+"MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }\n", flags...))
		ok(t, err)
	}
}

// A plugin that was built against version 1.0 has these numbers in it.
func TestTheInterfaceIsPinned(t *testing.T) {
	compile(t, "testdata/version1.c")
}

// C refuses a second definition of a constant that differs from the first, and here a function that has another type.
func TestDeclarationsOfTheFirstVersionStand(t *testing.T) {
	old, checks := read(t, "server/ado/native/testdata/abi-1.0/mcas_ado.h"), "#include <mcas_ado.h>\n"
	constants := regexp.MustCompile(`(?m)^#define MCAS_ADO_\w+ .*`).FindAllString(old, -1)
	functions := regexp.MustCompile(`(?m)^static inline (.*?)(mcas_ado_\w+)(\([^)]*\))`).FindAllStringSubmatch(old, -1)
	if len(constants) != 12 || len(functions) != 32 {
		t.Fatalf("the frozen header has %d constants and %d functions", len(constants), len(functions))
	}
	for _, constant := range constants {
		if !strings.HasPrefix(constant, "#define MCAS_ADO_ABI_MINOR") {
			checks += constant + "\n"
		}
	}
	for _, f := range functions {
		checks += fmt.Sprintf("%s (*old_%s)%s = %[2]s;\n", f[1], f[2], f[3])
	}
	compileText(t, checks)
}

func TestFilesThatAreNoPlugin(t *testing.T) {
	folder := t.TempDir()
	pipe := filepath.Join(folder, "pipe.so")
	ok(t, unix.Mkfifo(pipe, 0o600))
	whole, err := os.ReadFile(probe(t, "c"))
	ok(t, err)
	described := func(settings string) string {
		return compileText(t, echo+"MCAS_ADO_PLUGIN(p) { p->do_work = do_work; "+settings+"; }")
	}
	for path, want := range map[string]string{
		filepath.Join(folder, "absent.so"): "no such file",
		folder:                             "not a file",
		pipe:                               "not a file",

		write(t, filepath.Join(folder, "text.so"), "hello"):                     "not a whole shared library",
		write(t, filepath.Join(folder, "cut.so"), string(whole[:len(whole)/4])): "not a whole shared library",

		compileText(t, "int other;"):                                    "does not export mcas_ado_plugin",
		compileText(t, "void *mcas_ado_plugin(void) { return 0; }"):     "returned null",
		compileText(t, "void absent(void); void f(void) { absent(); }"): "undefined symbol: absent",

		described("p->do_work = 0"):         "no do_work",
		described("p->struct_size = 8"):     "struct_size is 8",
		described("p->abi_version += 1"):    "version 1.1 of the plugin interface, and this server has version 1.0",
		described("p->abi_version = 2<<16"): "version 2.0 of the plugin interface, and this server has version 1.0",
	} {
		if _, err := native.Load(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestMistakesInC(t *testing.T) {
	r := start(t, compile(t, "testdata/misuse.c", "-pthread"))
	call := func(key, request string) ([]mcas.Response, error) {
		return r.InvokeADO(ctx, key, []byte(request), 4096)
	}
	fails := func(request string, status mcas.Status, text string) {
		t.Helper()
		_, err := call("k", request)
		r.failed(err, status, text)
	}
	r.same(r.texts(call("k", "nulls")), "")
	for _, request := range []string{"huge numbers", "keep handles", "bad handles"} {
		r.same(r.texts(call("k", request)))
	}
	r.same(r.texts(call("k", "threads")), slices.Repeat([]string{"thread"}, 400)...)
	fails("positive number", mcas.ErrPluginFailed, "returned 70000, which is no status")
	fails("status alone", mcas.ErrKeyExists, "returned the status -51")

	ok(t, r.PutTensor(ctx, "t", mcas.TensorInfo{DType: "int16", Shape: []int64{1, 2}}, []byte("abcd")))
	r.same(r.texts(call("t", "describe")), "int16", "\x01\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x00\x00\x00\x00", "abcd")
	fails("describe", mcas.ErrTensorMismatch, "no tensor header")
	tensor, err := r.Get(ctx, "t")
	ok(t, err)
	r.put("k", string(tensor[:len(tensor)-1]))
	fails("describe", mcas.ErrTensorMismatch, "takes 4 bytes, and it has 3")
	r.neverCrashed()

	fails("crash", mcas.ErrPluginCrashed, "SIGSEGV")
	r.same(r.texts(call("other", "keep the work")))
	ok(t, r.Close(ctx))
	r.logs("between calls: -2")
}

func TestMistakesInGo(t *testing.T) {
	r := start(t, probe(t, "go"))
	large := strings.Repeat("x", 1<<20)
	r.put("k", large)
	r.fails("k", "write y 0; nil", mcas.ErrPluginFailed, "nil pointer dereference (probe.go:")
	r.logs("main.(*run).goStep")
	r.fails("k", "scribble", mcas.ErrPluginFailed, "invalid memory address")
	r.holds("k", large)
	r.put("k", "small")
	r.fails("", "panic-in-loop oops", mcas.ErrPluginFailed, "panic: oops")
	r.fails("", "earlier", mcas.ErrInvalid, "the call has ended")
	r.same(r.run("", "goroutine"), r.run("", "iterate")...)
	r.neverCrashed()
}

// BenchmarkCrossing is an upcall with one callback, and no server.
func BenchmarkCrossing(b *testing.B) {
	launcher, err := native.Load(compileText(b, echo+"MCAS_ADO_PLUGIN(p) { p->do_work = do_work; }", "-O2"))
	ok(b, err)
	plugin, err := launcher(ado.Launch{})
	ok(b, err)
	b.ReportAllocs()
	for work := new(asking); b.Loop(); work.responses = work.responses[:0] {
		if err := plugin.DoWork(work); err != nil {
			b.Fatal(err)
		}
	}
}
