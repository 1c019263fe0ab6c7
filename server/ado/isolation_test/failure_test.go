package isolation_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// locked is a second key, which the plugin locks before it fails.
const locked = "locked"

// An ending is an attempt that the host does not survive.
type ending struct {
	attempt
	status mcas.Status
	text   string // part of the error
}

var endings = []ending{
	{attempt{"crash", 0, locked}, mcas.ErrPluginCrashed, "SIGSEGV"},
	{attempt{"exit", 0, locked}, mcas.ErrPluginCrashed, "exit status 0"},
	{attempt{"exit", 7, locked}, mcas.ErrPluginCrashed, "exit status 7"},
	{attempt{"hang", 0, locked}, mcas.ErrTimeout, ""},
	{attempt{"hang", int(unix.SIGSTOP), locked}, mcas.ErrTimeout, ""},
	{attempt{"scribble", 0, locked}, mcas.ErrPluginCrashed, "plugin host"},
	{attempt{"scribble", 1, locked}, mcas.ErrPluginCrashed, "plugin host"},
	{attempt{"scribble", 2, locked}, mcas.ErrPluginCrashed, "plugin host"},
}

func endingOf(verb string) ending {
	return endings[slices.IndexFunc(endings, func(e ending) bool { return e.verb == verb })]
}

// check makes the attempt, which must harm nothing but its own call.
func (e ending) check(t *testing.T, r *rig) {
	t.Helper()
	must(t, r.pool.Put(t.Context(), locked, []byte("before")))
	host, ctx := r.hostPID(t), t.Context()
	if e.status == mcas.ErrTimeout {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, testserver.Scale(500*time.Millisecond))
		defer cancel()
	}
	if answer, err := e.send(ctx, r.pool); !errors.Is(err, e.status) || !strings.Contains(err.Error(), e.text) {
		t.Fatalf("got %d and %v, want %v with %q", answer, err, e.status, e.text)
	}

	expectValue(t, r.pool, target, r.value)
	expectValue(t, r.pool, locked, []byte("before"))
	must(t, r.pool.Put(t.Context(), target, r.value))
	must(t, r.pool.Erase(t.Context(), locked))
	if r.hostPID(t) == host {
		t.Error("the host was not replaced")
	}
	testserver.Eventually(t, "the old host has gone", func() bool { return unix.Kill(host, 0) != nil })
}

func TestAFailureHarmsOnlyItsCall(t *testing.T) {
	eachBackend(t, func(t *testing.T, r *rig) {
		other := r.createPool(t, "other")
		othersHost := ask(t, other, attempt{verb: "pid"})
		for _, e := range endings {
			t.Run(fmt.Sprint(e.verb, e.number), func(t *testing.T) { e.check(t, r) })
		}
		if ask(t, other, attempt{verb: "pid"}) != othersHost {
			t.Error("another pool's host was replaced")
		}
		counts, err := r.client.Statistics(t.Context())
		if must(t, err); counts["ado_host_crash_count"] != uint64(len(endings)) {
			t.Errorf("%d crashes are counted, of %d", counts["ado_host_crash_count"], len(endings))
		}
		expectValue(t, other, target, r.value)
		r.stopAndCheck(t)
	})
}

func processState(pid int) string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // It has no state once it has gone.
	_, after, _ := strings.Cut(string(status), "State:\t")
	return after[:min(1, len(after))]
}

func TestAHungHostHoldsNothingElseUpAndDiesWithTheServer(t *testing.T) {
	r := start(t, nil)
	other := r.createPool(t, "other")
	must(t, r.pool.Put(t.Context(), locked, nil))
	host := r.hostPID(t)
	call := r.pool.AsyncInvokeADO(t.Context(), target, []byte(attempt{"hang", int(unix.SIGSTOP), locked}.String()), 0)
	testserver.Eventually(t, "the plugin hangs", func() bool { return processState(host) == "T" })

	must(t, r.pool.Put(t.Context(), "free", r.value))
	expectValue(t, r.pool, "free", r.value)
	ask(t, other, attempt{verb: "pid"})
	if call.CheckAsyncCompletion() {
		t.Error("other calls had to wait for the end of the hung one")
	}
	r.Kill()
	testserver.Eventually(t, "the host has ended", func() bool { return slices.Contains([]string{"", "Z", "X"}, processState(host)) })
}

func TestLimitsOfMemoryAndThreads(t *testing.T) {
	const limitMiB = 128
	r := start(t, settings{"ado_memory_bytes": limitMiB << 20})
	r.expect(t, worked, attempt{verb: "use-memory", number: limitMiB / 4})
	r.expect(t, unix.ENOMEM, attempt{verb: "use-memory", number: 2 * limitMiB})
	for _, e := range []ending{
		{attempt{"hoard-memory", 2 * limitMiB, ""}, mcas.ErrPluginCrashed, "ado_memory_bytes"},
		{attempt{"hoard-memory", 2 * limitMiB, "-unwatched"}, mcas.ErrPluginCrashed, "first thread"},
		{attempt{"hoard-threads", 1100, ""}, mcas.ErrPluginCrashed, "1024 threads"},
	} {
		t.Run(e.verb+e.attempt.text, func(t *testing.T) { e.check(t, r) })
	}
	r.stopAndCheck(t)
}

func TestPluginsStayOnTheirCores(t *testing.T) {
	var ours unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &ours))
	last := 0
	for core := range 1024 {
		if ours.IsSet(core) {
			last = core
		}
	}
	r := start(t, settings{"ado_cores": []int{last}})
	r.expect(t, refused, attempt{verb: "leave-cores"})
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", r.hostPID(t)))
	if must(t, err); len(threads) == 0 {
		t.Fatal("the host has no threads")
	}
	for _, thread := range threads {
		status, err := os.ReadFile(thread)
		if must(t, err); !strings.Contains(string(status), fmt.Sprintf("Cpus_allowed_list:\t%d\n", last)) {
			t.Errorf("a thread may leave core %d:\n%s", last, status)
		}
	}
}
