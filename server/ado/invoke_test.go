package ado_test

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestCreationAndFlags(t *testing.T) {
	r := start(t)
	wantError(t, r.fails("k", "facts", 0), mcas.ErrKeyNotFound, `"k"`)
	wantError(t, r.fails("k", "facts", 8, mcas.ADOReadOnly), mcas.ErrKeyNotFound)
	r.want(r.call("k", "facts\nwrite @ 0 8 1", 8, mcas.ADOZeroNewValue))(`"k" true `+zeros(8)+" none", "ok")
	r.want(r.call("k", "facts", 99))(`"k" false ` + sum(data(1, 8)) + " none")
	r.want(r.call("", "facts", 8))(`"" false none none`)
	r.want(r.call("empty", "facts", 0, mcas.ADOCreateOnDemand))(`"empty" true 0/0 none`)
	r.holds("empty", []byte{})

	r.want(r.call("only", "fail", 5000, mcas.ADOCreateOnly))()
	r.holds("only", make([]byte, 5000))
	wantError(t, r.fails("only", "", 1, mcas.ADOCreateOnly), mcas.ErrKeyExists)

	const readOnly = "pool is open read-only"
	r.want(r.call("k", "write @ 0 1\nresize @ 1\nerase k\ncreate other 1", 0, mcas.ADOReadOnly))(readOnly, readOnly, readOnly, "ok")
	wantError(t, r.fails("k", "erase-target", 0, mcas.ADOReadOnly), mcas.ErrReadOnly)
	r.want(r.call("k", "sleep 20\nwrite @ 0 8 2", 0, mcas.ADOAsync))()
	r.holds("k", data(2, 8))
	r.want(r.call("k", "fail", 0, mcas.ADOAsync))()
	r.awaitLog("nobody waits for")
	r.play("k", 0, "erase-target", "show @ -> "+sum(data(2, 8)))
	r.holds("k", nil)

	wantError(t, r.fails("k", "", 1, 128), mcas.ErrInvalid, "flags")
	wantError(t, r.fails("k", "", 1, mcas.ADODetached), mcas.ErrInvalid)
	wantError(t, r.fails("k", "", -1), mcas.ErrInvalid)
	wantError(t, r.fails("k", "", 1<<40), mcas.ErrPoolFull)
	wantError(t, r.fails("k", strings.Repeat(" ", mcas.MaxADORequestLength+1), 1), mcas.ErrTooLarge)

	r.Pool = must(r.client.OpenPool(ctx, "pool", mcas.ReadOnly()))
	wantError(t, r.fails("only", "", 0), mcas.ErrReadOnly)
	r.want(r.call("only", "create x 1\nallocate m 1\nopen empty 0\nopen empty 1", 0, mcas.ADOReadOnly))(readOnly, readOnly, readOnly, "ok")
}

func TestPutsAndLargeMessagesOnEachTransport(t *testing.T) {
	server := start(t).server
	for _, transport := range testserver.Transports() {
		r := connect(t, server, transport+"://")
		put := func(key, script string, value []byte, root int64, flags ...mcas.ADOFlag) ([]string, error) {
			return texts(r.InvokePutADO(ctx, key, []byte(script), value, root, flags...))
		}
		for _, size := range []int{0, 9, 5000, 16<<10 - 5, 16<<10 - 4, 70_000, 1 << 20} {
			key, first, second := fmt.Sprint(transport, size), data(1, size), data(2, size)
			facts := func(fresh bool, value, detached string) string {
				return fmt.Sprintf("%q %t %s %s", key, fresh, value, detached)
			}
			r.want(put(key, "facts", first, 0))(facts(true, sum(first), "none"))
			r.want(put(key, "facts", second, 0, mcas.ADONoOverwrite))(facts(false, sum(first), "none"))
			_, err := put(key, "fail", second, 0)
			if wantError(t, err, mcas.ErrPluginFailed); !strings.Contains(err.Error(), "may or may not") {
				t.Fatalf("%v does not say that the put was made", err)
			}
			r.holds(key, second)
			check(t, r.Erase(ctx, key))

			used := must(r.Info(ctx)).Used
			_, err = put(key, "fail", first, 64, mcas.ADODetached)
			wantError(t, err, mcas.ErrPluginFailed)
			r.holds(key, nil)
			r.want(put(key, "facts\nadopt m", first, 16, mcas.ADODetached))(facts(true, zeros(16), sum(first)), "ok")
			r.want(put(key, fmt.Sprintf("adopt n\nwrite n 0 %d 2", size), first, 16, mcas.ADODetached))("ok", "ok")
			r.want(put("", "adopt gone\nfree gone", first, 0, mcas.ADODetached))("ok", "ok")
			r.play(key, 0, "open-memory m", "show m -> "+sum(first), "open-memory n", "show n -> "+sum(second),
				"open-memory gone -> key not found", "free m", "free n", "erase-target")
			testserver.Eventually(t, "the memory is free", func() bool { return must(r.Info(ctx)).Used == used })

			script := fmt.Sprintf("request\nbytes %d\n%s", size, strings.Repeat(" ", size))
			r.want(r.call("", script, 0))(sum([]byte(script)), string(first))
		}
	}
}

func TestLayersAndErrors(t *testing.T) {
	r := start(t, "--ado", probe+",passthru", "--ado-param", "colour=blue, or=green")
	responses := must(r.InvokeADO(ctx, "k", []byte("1:show @\nwrite @ 0 4 1\nlaunch"), 4))
	if got, want := fmt.Sprint(responses), fmt.Sprint([]mcas.Response{
		{Data: []byte("ok")}, {Data: fmt.Appendf(nil, "pool %d map[colour:blue, or=green]", poolSize)}, {Layer: 1, Data: []byte(sum(data(1, 4)))},
	}); got != want {
		t.Fatalf("got %s, and wanted %s", got, want)
	}
	wantError(t, r.fails("k", "write @ 0 4 2\ncreate other 1\n1:fail", 0), mcas.ErrPluginFailed, "probe.so", "told to fail\ufffd")
	wantError(t, r.fails("k", "fail-with -16\n1:exit", 0), mcas.ErrOutOfBounds, "told so")
	wantError(t, r.fails("k", "fail-with -101", 0), mcas.ErrPluginFailed)
	r.holds("k", data(1, 4))
	r.holds("other", nil)
	wantError(t, r.fails("k", "write @ 0 4 2\ncommit\nwrite @ 0 4 3\nexit", 0), mcas.ErrPluginCrashed, "exit status 3", "may or may not")
	r.holds("k", data(2, 4))

	r.Pool = must(r.client.CreatePool(ctx, "refused", poolSize))
	wantError(t, r.fails("k", "", 1), mcas.ErrPluginCrashed, "this pool is not for me")
}

func TestBatchSurvivesACrashAndCallbacks(t *testing.T) {
	r := start(t)
	calls := make([]mcas.Invocation, 600)
	for i := range calls {
		// Every third call writes the key of the next, which the host may have been given already.
		script := []string{fmt.Sprintf("show @\ncreate k%d 4\nwrite k%[1]d 0 4 %d", (i+1)%6, i), "show @", "show @"}[i%3]
		calls[i] = mcas.Invocation{Key: fmt.Sprint("k", i%6), Request: []byte(script), ValueSize: 4}
	}
	calls[302].Request = []byte("exit")
	check(t, r.InvokeADOMany(ctx, calls))
	for i, call := range calls {
		want := zeros(4)
		if i%3 == 1 {
			want = sum(data(uint64(i-1), 4))
		}
		if i == 302 {
			wantError(t, call.Err, mcas.ErrPluginCrashed)
		} else if call.Err != nil || string(call.Responses[0].Data) != want {
			t.Fatalf("call %d gave %v, %v", i, call.Responses, call.Err)
		}
	}
	if counters := must(r.client.Statistics(ctx)); counters["op_ado_count"] != 600 || counters["ado_host_start_count"] != 2 || counters["ado_host_crash_count"] != 1 {
		t.Fatal(counters)
	}
}

func TestCallsKeepTheirOrder(t *testing.T) {
	r := start(t)
	for i := range 10 {
		key := fmt.Sprint("k", i)
		calls := []mcas.Invocation{{Request: []byte("create " + key + " 1")}, {Request: []byte("find exact:" + key + " 0\niterate")}}
		check(t, r.InvokeADOMany(ctx, calls))
		if seen := must(texts(calls[1].Responses, calls[1].Err)); !strings.HasPrefix(seen[0], key) || !strings.Contains(seen[1], key) {
			t.Fatalf("after the creation of %s, the next call saw %q", key, seen)
		}
	}
	must(r.call("", "sleep 50\nopen k0\nresize k0 1", 0, mcas.ADOAsync))
	must(r.InvokePutADO(ctx, "k0", nil, []byte("newer"), 0))
	r.holds("k0", []byte("newer"))
}

func TestAHostThatDiesInACallbackWithCallsAhead(t *testing.T) {
	r := start(t)
	calls := []mcas.Invocation{{Request: []byte("sleep 50\ncallback-and-exit")}, {Request: []byte("request\n" + strings.Repeat(" ", 48<<20))}}
	check(t, r.InvokeADOMany(ctx, calls))
	r.want(texts(calls[1].Responses, calls[1].Err))(sum(calls[1].Request))
	r.play("k", 1)
}

func TestAFailedCallDoesNotKeepItsHost(t *testing.T) {
	r := start(t)
	must(r.call("missing", "", 0, mcas.ADOAsync))
	check(t, r.Close(ctx))
	check(t, r.client.DeletePool(ctx, "pool"))
}

func briefly(work func(context.Context) error) error {
	brief, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	return work(brief)
}

func (r *rig) waits(key string, reading, writing bool) {
	r.t.Helper()
	for blocked, call := range map[*bool]func(context.Context) error{
		&reading: func(ctx context.Context) error { _, err := r.Get(ctx, key); return err },
		&writing: func(ctx context.Context) error { return r.PutDirectOffset(ctx, key, 0, nil) },
	} {
		if *blocked {
			wantError(r.t, briefly(call), mcas.ErrTimeout)
		} else {
			check(r.t, call(ctx))
		}
	}
}

func TestLocks(t *testing.T) {
	r := start(t)
	other := connect(t, r.server, "")
	for _, key := range []string{"target", "read", "written", "unlocked", "free"} {
		check(t, r.Put(ctx, key, data(1, 4)))
	}
	busy := r.AsyncInvokeADO(ctx, "target", []byte("open read 1\nopen written 0\nopen unlocked 0\nunlock unlocked\nsleep 600000 one"), 0)
	r.awaitLog("asleep one")
	other.waits("target", true, true)
	other.waits("read", false, true)
	other.waits("written", true, true)
	other.waits("unlocked", false, false)
	other.waits("free", false, false)
	wantError(t, briefly(func(ctx context.Context) error { return other.Rename(ctx, "free", "read") }), mcas.ErrTimeout)
	wantError(t, briefly(func(ctx context.Context) error { return other.Put(ctx, "read", make([]byte, 1<<20)) }), mcas.ErrTimeout)
	busy.Cancel()
	other.waits("written", false, false)

	r.play("", 0, "open read 9", "create written 0 8")
	other.waits("read", false, true)
	other.waits("written", true, true)
	r.play("", 0, "unlock written", "unlock written -> invalid argument")
	other.waits("written", false, false)
	wantError(t, r.fails("", "exit", 0), mcas.ErrPluginCrashed)
	other.waits("read", false, false)
}

func TestAWriteIsNotStarvedByCalls(t *testing.T) {
	r := start(t)
	check(t, r.Put(ctx, "k", nil))
	stop, stopped := make(chan struct{}), make(chan error)
	for range 3 {
		go func() {
			for {
				select {
				case <-stop:
					stopped <- nil
					return
				default:
				}
				if err := r.fails("k", "sleep 2 two", 0, mcas.ADOReadOnly); err != nil {
					stopped <- err
					return
				}
			}
		}()
	}
	r.awaitLog("asleep two")
	err := r.Put(ctx, "k", []byte("through"))
	close(stop)
	for range 3 {
		check(t, <-stopped)
	}
	check(t, err)
}

func TestALateCallChangesNothing(t *testing.T) {
	r := start(t)
	r.play("k", 4, "write @ 0 4 1")
	pid := must(r.call("", "pid", 0))[0]
	hasty := connect(t, r.server, "", mcas.WithTimeout(testserver.Scale(2*time.Second)))
	wantError(t, briefly(func(ctx context.Context) error {
		_, err := hasty.InvokeADO(ctx, "k", []byte("write @ 0 4 2\nsleep 150\ncommit"), 0)
		return err
	}), mcas.ErrTimeout)
	r.holds("k", data(1, 4))
	wantError(t, hasty.fails("k", "write @ 0 4 2\nsleep 600000", 0), mcas.ErrTimeout)
	r.holds("k", data(1, 4))
	if must(r.call("", "pid", 0))[0] == pid {
		t.Fatal("the host that hung is still there")
	}
}

func TestAViewHoldsBackAChangeInPlace(t *testing.T) {
	r := start(t)
	value := data(1, 100_000)
	check(t, r.Put(ctx, "k", value))
	view := must(r.View(ctx, "k"))
	change := r.AsyncInvokeADO(ctx, "k", []byte("write @ 0 100000 2\nsleep 0 three"), 0)
	r.awaitLog("asleep three")
	if time.Sleep(50 * time.Millisecond); sum(view.Bytes()) != sum(value) {
		t.Fatal("the view has changed")
	}
	check(t, view.Close(ctx))
	must(change.Wait())
	r.holds("k", data(2, 100_000))
}

func TestAShardWithoutPlugins(t *testing.T) {
	r := connect(t, testserver.Start(t, testserver.Options{Backend: "mapstore"}), "")
	wantError(t, r.fails("k", strings.Repeat(" ", 1<<20), 1), mcas.ErrNotSupported, "--ado")
	r.holds("k", nil)
}

func TestABadPluginStopsTheStart(t *testing.T) {
	for want, flags := range map[string][]string{
		"no such file":     {"--ado", "missing.so"},
		"name its class":   {"--ado", "plugin.py"},
		"cannot be loaded": {"--ado", "/etc/passwd"},
		"versioning_depth": {"--ado", "versioning", "--ado-param", "versioning_depth=none"},
		"NAME=VALUE":       {"--ado", "passthru", "--ado-param", "x"},
		"post-put":         {"--ado", "passthru", "--ado-signals", "post-pot"},
		"need --ado":       {"--ado-signals", "post-put"},
		"from 1 to 65535":  {"--ado", "passthru", "--ado-connect-ports", "0"},
	} {
		limited, cancel := context.WithTimeout(ctx, testserver.Scale(20*time.Second))
		arguments := append([]string{"serve", "--backend", "mapstore", "--listen", "127.0.0.1:0"}, flags...)
		output, err := exec.CommandContext(limited, testserver.Binary(t), arguments...).CombinedOutput()
		if cancel(); err == nil || !strings.Contains(string(output), want) || strings.Contains(string(output), "listening") {
			t.Errorf("%q gave %v: %s", flags, err, output)
		}
	}
}

func TestTheInvokeCommand(t *testing.T) {
	r := start(t)
	for want, arguments := range map[string][]string{
		`"a" true ` + zeros(1024) + " none":             {"a", "--size", "1K"},
		`"b" true ` + sum([]byte("v")) + " none":        {"b", "facts", "--put", "v", "--read-only"},
		`"c" true ` + zeros(2) + " " + sum([]byte("v")): {"c", "facts", "--put", "v", "--detached", "--size", "2"},
	} {
		command := exec.Command(testserver.Binary(t), append([]string{"invoke", "--server", r.server.Address(), "pool"}, arguments...)...)
		command.Stdin = strings.NewReader("facts")
		if output, err := command.CombinedOutput(); err != nil || string(output) != want {
			t.Errorf("%q gave %v: %s", arguments, err, output)
		}
	}
}
