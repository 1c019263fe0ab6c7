package main

import (
	"bytes"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

func (s shell) counter(name string) int64 {
	return int64(decodeLines[sample](s.t, s.ok("stats", "--json"), 1)[0].Counters[name])
}

func TestBenchCountsWhatTheShardsCount(t *testing.T) {
	options := testserver.Options{Backend: "mapstore", Flags: []string{"--ado", "passthru"}}
	a, b := newShell(t, options), newShell(t, options)
	reports := decodeLines[benchReport](t, a.ok("bench", "--server", "tcp://"+b.address, "--json", "--clients=2", "--keys=20", "--duration=20ms",
		"--pool-size=32MiB", "--size=16,128KiB", "--workload=put,get-direct,put-direct,invoke,invoke-same"), 10)
	calls := map[string]int64{}
	for _, r := range reports {
		var binned, shared int64
		for _, bin := range r.Histogram {
			binned += bin.Count
		}
		for _, client := range r.Clients {
			shared += client.Calls
		}
		if calls[string(r.Workload)] += r.Calls; binned != r.Calls || shared != r.Calls || len(r.Clients) != 4 ||
			r.Clients[0].Transport != "tcp" || r.Clients[3].Transport != "shm" || r.Latency["p50"] <= 0 || r.Latency["p50"] > r.Latency["max"] {
			t.Errorf("got %+v", r)
		}
	}
	const warmUps = 4 * 4 // one for each client of each run
	for name, want := range map[string]int64{"op_put_direct_count": calls["put-direct"], "op_ado_count": calls["invoke"] + calls["invoke-same"] + warmUps} {
		if got := a.counter(name) + b.counter(name); got != want {
			t.Errorf("%s is %d, want %d", name, got, want)
		}
	}
	expectText(t, a.ok("pool", "list", "--json")+b.ok("pool", "list", "--json"), "")
}

func TestBenchPrintsAReport(t *testing.T) {
	s := newShell(t, inMemory)
	reportSays(t, s.ok("bench", "--duration=20ms", "--keys=100", "--clients=1"),
		"put of 16 B: 1 shard, 1 client over shm, 100 keys", "get of 16 B", "calls/s", "fairness 1.000", "p99.9", "#")
	s.fails("--ado", "bench", "--workload=invoke")
	expectText(t, s.ok("pool", "list", "--json"), "")
}

// startBench returns once a run of gets is being measured.
func (s shell) startBench() (*exec.Cmd, *bytes.Buffer) {
	bench, stderr := s.command("bench", "--workload=get", "--keys=2", "--clients=2", "--duration=100s", "--pool-size=32M"), new(bytes.Buffer)
	bench.Stderr = stderr
	before := s.counter("op_get_count")
	must(s.t, bench.Start())
	await(s.t, "the run has begun", func() bool { return s.counter("op_get_count") > before })
	return bench, stderr
}

func TestBenchDeletesItsPoolWhenItIsCutShort(t *testing.T) {
	s := newShell(t, inMemory)
	expectEnd := func(bench *exec.Cmd, stderr *bytes.Buffer, status int) {
		t.Helper()
		if err := bench.Wait(); bench.ProcessState.ExitCode() != status {
			t.Errorf("got %v and %q, want status %d", err, stderr, status)
		}
	}
	bench, stderr := s.startBench()
	must(t, bench.Process.Signal(os.Interrupt))
	expectEnd(bench, stderr, exitInterrupted)
	expectText(t, s.ok("pool", "list", "--json"), "")

	bench, stderr = s.startBench()
	name := decodeLines[struct{ Pool string }](t, s.ok("pool", "list", "--json"), 1)[0].Pool
	pool, err := s.client().OpenPool(t.Context(), name)
	must(t, err)
	testserver.Pause(t, bench.Process.Pid) // so that the pool is closed here before it is deleted there
	must(t, pool.Put(t.Context(), "00000001", make([]byte, 16)))
	must(t, pool.Close(t.Context()))
	must(t, bench.Process.Signal(syscall.SIGCONT))
	expectEnd(bench, stderr, exitDamaged)
	expectText(t, s.ok("pool", "list", "--json"), "")
}

func TestParseValueSizes(t *testing.T) {
	got, err := parseValueSizes([]string{"16..100", "1KiB", "2K..4K"})
	if want := []int64{16, 32, 64, 100, 1024, 2048, 4096}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v, want %v", got, err, want)
	}
}

func FuzzParseValueSizes(f *testing.F) {
	f.Add("16..128KiB")
	f.Fuzz(func(t *testing.T, text string) {
		sizes, err := parseValueSizes([]string{text})
		if err == nil && (!slices.IsSorted(sizes) || sizes[0] < 1 || slices.Max(sizes) > maxBenchValue) {
			t.Errorf("%q gave %v", text, sizes)
		}
	})
}
