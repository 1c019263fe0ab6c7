package native_test

// These tests show that everything crosses each bridge unchanged. The same probe is written in C, Go and Python,
// and runs the script in its request: steps with ";" between them, each an operation, a word and two numbers.
// A step works on the value that was opened last, at first the call's own. One that starts with "?" responds
// with its failure's status and text, instead of failing the call.

import (
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/native"
	"github.com/mcas-go/mcas/server/ado/python"
)

// script fills in the words and numbers that steps leave out.
func script(short string) []byte {
	var steps []string
	for step := range strings.SplitSeq(short, ";") {
		fields := append(strings.Fields(step), "0", "0", "0")
		if _, err := strconv.ParseUint(fields[1], 10, 64); err == nil {
			fields = slices.Insert(fields, 1, "-")
		}
		steps = append(steps, strings.Join(fields[:4], " "))
	}
	return []byte(strings.Join(steps, ";"))
}

func (r rig) run(key, steps string, flags ...mcas.ADOFlag) []string {
	r.t.Helper()
	return r.texts(r.InvokeADO(ctx, key, script(steps), 0, flags...))
}

func (r rig) gives(key, steps string, want ...string) {
	r.t.Helper()
	r.same(r.run(key, steps), want...)
}

func (r rig) fails(key, steps string, status mcas.Status, text string, flags ...mcas.ADOFlag) {
	r.t.Helper()
	_, err := r.InvokeADO(ctx, key, script(steps), 0, flags...)
	r.failed(err, status, text)
}

func (r rig) description() string {
	info, err := r.Info(ctx)
	ok(r.t, err)
	return fmt.Sprintf("%s %d %s %s %s", info.Name, info.Size, info.Backend, info.Medium, info.Survives)
}

func TestCallbacks(t *testing.T) {
	for language := range probes {
		t.Run(language, func(t *testing.T) {
			r := start(t, probe(t, language), "--ado-param", "b=2", "--ado-param", "a=")
			for name, test := range map[string]func(rig){
				"facts": crossFacts, "values": crossValues, "keys": crossKeys, "memory": crossMemory,
				"search": crossSearch, "errors": crossErrors, "heap": crossHeap,
			} {
				t.Run(name, func(t *testing.T) {
					own := r
					own.t = t
					own = own.withPool(name)
					test(own)
					ok(t, own.Close(ctx))
				})
			}
			r.neverCrashed()
		})
	}
}

func crossFacts(r rig) {
	r.gives("", "launched; facts", r.description()+" layer=0 a= b=2", "key= new=0 value=0 detached=0")
	r.same(r.texts(r.InvokeADO(ctx, "k", script("facts; length"), 5)), "key=k new=1 value=1 detached=0", "5")
	r.same(r.run("empty", "facts; all", mcas.ADOCreateOnDemand), "key=empty new=1 value=1 detached=0", "")
	r.same(r.texts(r.InvokePutADO(ctx, "k", script("facts; detached; all"), []byte("apart"), 0, mcas.ADODetached)),
		"key=k new=0 value=1 detached=1", "apart")
	info, err := r.Info(ctx)
	ok(r.t, err)
	r.gives("", "info", fmt.Sprintf("%s count=%d used=%d", r.description(), info.Count, info.Used))
}

func crossValues(r rig) {
	r.put("k", "abcdef")
	r.gives("k", "length; all; read 2 3; read 6 0; id", "6", "abcdef", "cde", "", "0")
	r.gives("k", "write XY 1; all; resize 8; length", "aXYdef", "8")
	r.holds("k", "aXYdef\x00\x00")
	r.gives("k", "resize 3; replace new")
	r.holds("k", "new")
	r.fails("k", "read 2 2", mcas.ErrOutOfBounds, `"k"`)
	r.fails("k", "write x 0", mcas.ErrReadOnly, "read-only", mcas.ADOReadOnly)
	r.fails("k", "erase-target", mcas.ErrReadOnly, "read-only", mcas.ADOReadOnly)

	large := strings.Repeat("large...", 1<<17) // It is read in place, and edited through a window.
	r.put("large", large)
	r.gives("large", "write edit 500000; all", large[:500000]+"edit"+large[500004:])
	r.holds("large", large[:500000]+"edit"+large[500004:])

	r.gives("k", "erase-target; all", "new")
	r.holds("k", "missing")
}

func crossKeys(r rig) {
	r.gives("", "create a 3; write abc 0; create b 1 4; open a 1; all", "abc")
	r.holds("a", "abc")
	r.fails("", "create a 3 4", mcas.ErrKeyExists, "")
	r.fails("", "open a 1; write x 0", mcas.ErrReadOnly, `"a"`)
	r.fails("", "open a; unlock a; read 0 1", mcas.ErrInvalid, "unlocked")

	r.fails("", "unlock a", mcas.ErrInvalid, "not locked")
	r.gives("", "open a 8; create c 1 8")
	r.gives("", "unlock a; unlock c")

	r.gives("b", "erase b; facts; create b 2; facts", "key=b new=0 value=0 detached=0", "key=b new=0 value=1 detached=0")
	r.gives("", "erase a")
	r.holds("a", "missing")
}

func crossMemory(r rig) {
	id := r.run("", "allocate 4; write pool 0; id")[0]
	r.gives("", "open-memory "+id+"; all; id", "pool", id)
	r.fails("", "open-memory "+id+" 1; write x 0", mcas.ErrReadOnly, "")
	r.gives("", "free "+id)
	r.fails("", "open-memory "+id, mcas.ErrKeyNotFound, "not allocated")
}

func crossSearch(r rig) {
	r.gives("", "iterate; references")
	var all []string
	var times []int64
	for _, key := range []string{"a", "b", "c"} {
		r.put(key, key+key)
		info, err := r.Stat(ctx, key)
		ok(r.t, err)
		times = append(times, info.Written.UnixNano())
		all = append(all, fmt.Sprintf("%s=%[1]s%[1]s@%d", key, info.Written.UnixNano()))
	}
	for _, period := range [][2]int64{{0, 0}, {times[1], 0}, {0, times[1]}, {times[1], times[1]}, {times[2] + 1, 0}, {0, times[0] - 1}} {
		var want []string
		for i, written := range times {
			if written >= period[0] && (written <= period[1] || period[1] == 0) {
				want = append(want, all[i])
			}
		}
		for _, op := range []string{"iterate", "references"} {
			r.same(slices.Sorted(slices.Values(r.run("", fmt.Sprintf("%s %d %d", op, period[0], period[1])))), want...)
		}
	}
	if first := r.run("", "first"); len(first) != 1 || !slices.Contains(all, first[0]) {
		r.t.Fatalf("an iteration that stops at once gave %q", first)
	}
	r.gives("", "find next: 0; find regex:[ac] 1", "a@0", "c@2")
	r.fails("", "find prefix:z 0", mcas.ErrKeyNotFound, "")
	r.fails("", "find regex:( 0", mcas.ErrInvalid, "")
}

func crossErrors(r rig) {
	r.gives("", "?open nowhere; facts", `-52 there is no key "nowhere"`, "key= new=0 value=0 detached=0")
	r.fails("", "open nowhere", mcas.ErrKeyNotFound, `there is no key "nowhere"`)
	r.put("k", "old")
	r.fails("k", "write new 0; ?open nowhere; erase-target; fail señor", mcas.ErrPluginFailed, "señor")
	r.holds("k", "old")
	r.fails("k", "write one 0; commit; write two 0; fail late", mcas.ErrPluginFailed, "late")
	r.holds("k", "one")
}

func crossHeap(r rig) {
	r.put("h", strings.Repeat("\x00", 1<<16))
	made := r.run("h", "heap; heap-root; heap-allocate-root 16; heap-allocate 16; heap-commit")
	root, block := made[1], made[2]
	if made[0] != "0" || root == "0" || block == "0" || root == block {
		r.t.Fatalf("no root, the root and a block are at %q", made)
	}
	r.gives("h", "heap; heap-ensure-root 16", root)
	r.fails("h", "heap; heap-ensure-root 17", mcas.ErrInvalid, "17 were asked for")
	r.put("fresh", strings.Repeat("\x00", 1<<16))
	r.gives("fresh", "heap; heap-ensure-root 16; heap-root", root, root)
	read := "; heap-read " + root + " 4"
	r.gives("h", "heap; heap-root; heap-write kept "+root+"; heap-commit", root)
	r.gives("h", "heap; heap-write gone "+root+read+"; heap-rollback"+read, "gone", "kept")
	r.gives("h", "heap; heap-write open "+root) // The transaction is never committed.
	r.same(r.run("h", "heap"+read, mcas.ADOReadOnly), "kept")
	r.gives("h", "heap"+read+"; heap-free "+block+"; heap-commit", "kept")
	r.fails("h", "heap; heap-free "+block, mcas.ErrInvalid, "")
	r.fails("h", "heap; heap-allocate 70000", mcas.ErrPoolFull, "")
	r.put("text", strings.Repeat("no heap ", 1024))
	r.fails("text", "heap", mcas.ErrCorrupt, "")
}

func TestLayersOfEveryLanguage(t *testing.T) {
	languages := []string{"go", "python", "c", "python", "go", "c-1.0"}
	var names []string
	for _, language := range languages {
		names = append(names, probe(t, language))
	}
	r := start(t, strings.Join(names, ","), "--ado-signals", "post-put,post-get,post-erase")
	description := r.description()

	// Each layer sees what the one before it wrote.
	r.put("k", "first")
	responses, err := r.InvokeADO(ctx, "k", script("launched; all; write later 0"), 0)
	var want []string
	for layer := range languages {
		want = append(want, fmt.Sprintf("%s layer=%d", description, layer), "later")
	}
	want[1] = "first"
	r.same(r.texts(responses, err), want...)
	for i, response := range responses {
		if response.Layer != i/2 {
			t.Errorf("response %d is from layer %d", i, response.Layer)
		}
	}

	r.holds("k", "later")
	ok(t, r.Erase(ctx, "k"))
	ok(t, r.Close(ctx))
	ok(t, r.client.DeletePool(ctx, "pool"))
	for layer, language := range languages {
		language = strings.TrimSuffix(language, "-1.0")
		r.logs(language + ": signal 1 ADO::Signal::post-put k value=1")
		r.logs(language + ": signal 2 ADO::Signal::post-get k value=1")
		r.logs(language + ": signal 3 ADO::Signal::post-erase k value=0")
		r.logs(fmt.Sprintf("%s: deleted %s layer=%d", language, description, layer))
		r.logs(fmt.Sprintf("%s: shutdown %s layer=%d", language, description, layer))
	}
	r.neverCrashed()
}

func TestALaunchThatFails(t *testing.T) {
	for _, language := range slices.Sorted(maps.Keys(probes)) {
		r := start(t, probe(t, language)).withPool("refused")
		r.fails("", "facts", mcas.ErrPluginCrashed, "not this pool")
	}
}

// asking is a call with no key, which keeps its responses.
type asking struct {
	ado.Work
	request   []byte
	responses []string
}

func (*asking) Key() string         { return "" }
func (*asking) Signal() ado.Signal  { return ado.NoSignal }
func (*asking) Value() ado.Value    { return nil }
func (*asking) Detached() ado.Value { return nil }
func (*asking) NewRoot() bool       { return false }
func (a *asking) Request() []byte   { return a.request }

func (a *asking) Respond(data []byte) error {
	a.responses = append(a.responses, string(data))
	return nil
}

// A server that is alone has no cluster events, so here the test is the host.
func TestClusterEvents(t *testing.T) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	interpreter, err := python.Find()
	ok(t, err)
	for language, load := range map[string]func(string) (ado.Launcher, error){
		"c": native.Load, "c-1.0": native.Load, "go": native.Load, "python": interpreter.Load,
	} {
		launcher, err := load(probe(t, language))
		ok(t, err)
		plugin, err := launcher(ado.Launch{})
		ok(t, err)
		plugin.(ado.ClusterListener).ClusterEvent("north", "join", "grüß")
		work := &asking{request: script("event")}
		ok(t, plugin.DoWork(work))
		rig{t: t}.same(work.responses, "north,join,grüß")
	}
}
