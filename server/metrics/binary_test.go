package metrics

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/version"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const poolBytes = 32 << 20

// process is `mcas serve` with a JSON log.
type process struct {
	endpoint
	shards  []string
	command *exec.Cmd
	log     strings.Builder // whole once it has stopped
}

func startProcess(t *testing.T, args ...string) *process {
	t.Helper()
	args = append([]string{"serve", "--metrics", "127.0.0.1:0", "--log-format", "json", "--exit-with", strconv.Itoa(os.Getpid())}, args...)
	p := &process{command: exec.CommandContext(t.Context(), testserver.Binary(t), args...)}
	p.command.Stderr = &p.log
	lines := bufio.NewScanner(must(p.command.StdoutPipe()))
	check(t, p.command.Start())
	t.Cleanup(func() { _ = p.command.Wait() }) // The test's context has killed it.
	for lines.Scan() {
		if address, last := strings.CutPrefix(lines.Text(), "metrics on "); last {
			p.endpoint = endpoint(address)
			return p
		}
		p.shards = append(p.shards, strings.TrimPrefix(lines.Text(), "listening on "))
	}
	t.Fatalf("the server did not start: %v\n%s", p.command.Wait(), &p.log)
	return nil
}

func (p *process) stop(t *testing.T) {
	t.Helper()
	check(t, p.command.Process.Signal(syscall.SIGTERM))
	check(t, p.command.Wait())
}

func connect(t *testing.T, address string, options ...mcas.Option) *mcas.Client {
	client := must(mcas.Connect(t.Context(), address, options...))
	t.Cleanup(func() { _ = client.Close() }) // The server may be gone.
	return client
}

func TestTheNumbersAreWhatClientsDid(t *testing.T) {
	ctx := t.Context()
	p := startProcess(t, "--config", fmt.Sprintf(`{"limits": {"value_bytes": "1KiB"}, "shards": [
		{"addr": "127.0.0.1", "port": 0, "dax_config": [{"path": %q}]}, {"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}]}`, t.TempDir()))
	pool := must(connect(t, "tcp://"+p.shards[0]).CreatePool(ctx, "weights", poolBytes))
	for i := range 20 {
		check(t, pool.Put(ctx, strconv.Itoa(i), make([]byte, 1000)))
	}
	for i := 13; i < 23; i++ {
		if _, err := pool.Get(ctx, strconv.Itoa(i)); (err == nil) != (i < 20) {
			t.Fatalf("get %d: %v", i, err)
		}
	}
	check(t, pool.Erase(ctx, "0"))
	if err := pool.Put(ctx, "large", make([]byte, 1025)); !errors.Is(err, mcas.ErrTooLarge) {
		t.Fatalf("a value past the limit: %v", err)
	}
	info := must(pool.Info(ctx))

	s := p.scrape(t)
	for operation, count := range map[string]float64{"put": 21, "get": 10, "erase": 1, "rename": 0} {
		s.expect(count, "mcas_requests_total", "shard", "0", "operation", operation)
		s.expect(0, "mcas_requests_total", "shard", "1", "operation", operation)
	}
	for name, count := range map[string]float64{"key_not_found": 3, "too_large": 1, "pool_full": 0} {
		s.expect(count, "mcas_errors_total", "shard", "0", "status", name)
	}
	for name, value := range map[string]float64{"size_bytes": poolBytes, "used_bytes": float64(info.Used), "keys": 19, "faulted": 0, "evicts": 0} {
		s.expect(value, "mcas_pool_"+name, "shard", "0", "pool", "weights")
	}
	for _, name := range []string{"mcas_clients", "mcas_pools", "mcas_shard_up"} {
		s.expect(1, name, "shard", "0")
	}
	s.expect(1, "mcas_ready")
	s.expect(1, "mcas_build_info", "version", version.Version, "goversion", runtime.Version())
	s.expect(0, "mcas_sent_bytes_total", "shard", "0", "transport", "shm")
	for name, values := range map[string]float64{"mcas_received_bytes_total": 21025, "mcas_sent_bytes_total": 7000} {
		const framing = 5000
		if got := s.value(name, "shard", "0", "transport", "tcp"); got < values || got > values+framing {
			t.Errorf("%s is %v, for values of %v bytes", name, got, values)
		}
	}
	puts := s.find("mcas_request_duration_seconds", "shard", "0", "operation", "put").GetHistogram()
	if count := puts.GetSampleCount(); count < 1 || count > 21 || puts.GetSampleSum() <= 0 {
		t.Errorf("the puts' durations: %v", puts)
	}
	if syncs := s.find("mcas_sync_duration_seconds", "shard", "0").GetHistogram(); info.Medium == "file" && syncs.GetSampleCount() == 0 {
		t.Error("no sync was timed")
	}
	if s.value("process_resident_memory_bytes") <= 0 || s.value("go_goroutines") <= 0 {
		t.Error("the process's own figures are missing")
	}
	p.expect(t, "/debug/pprof/", http.StatusNotFound, "")
	expectDocumented(t, s)
}

func expectDocumented(t *testing.T, s scrape) {
	// This server is in no cluster. The tests of the alert rules hold the rest of the page against the source.
	manual, _, _ := strings.Cut(string(must(os.ReadFile("../../docs/operating.md"))), "### Metrics of a cluster")
	documented := map[string]bool{}
	for _, name := range regexp.MustCompile(`mcas_[a-z_]+`).FindAllString(manual, -1) {
		if documented[name] = true; s.families[name] == nil {
			t.Errorf("the manual names %s, which is not served", name)
		}
	}
	for name := range s.families {
		if strings.HasPrefix(name, "mcas_") && !documented[name] {
			t.Errorf("the manual lacks %s", name)
		}
	}
}

func TestOddAndDamagedPoolsKeepTheirOwnSeries(t *testing.T) {
	data := t.TempDir()
	args := []string{"--listen", "127.0.0.1:0", "--data", data, "--durability", "process"}
	p := startProcess(t, args...)
	client := connect(t, p.shards[0])
	labels := map[string]string{"\xff": "%FF", "%FF": "%25FF", "é\"}\n<b>": "é%22}%0A%3Cb%3E"}
	for name := range labels {
		must(client.CreatePool(t.Context(), name, poolBytes))
	}
	s := p.scrape(t)
	for _, label := range labels {
		s.expect(poolBytes, "mcas_pool_size_bytes", "shard", "0", "pool", label)
	}
	p.stop(t)

	for _, file := range must(filepath.Glob(data + "/*.pool")) {
		check(t, os.Truncate(file, 10))
	}
	p = startProcess(t, args...)
	faulted := 0.0
	for _, series := range p.scrape(t).families["mcas_pool_faulted"].GetMetric() {
		faulted += series.GetGauge().GetValue()
	}
	if faulted != 3 {
		t.Errorf("%v pools are reported as faulted, want 3", faulted)
	}
	p.expect(t, "/readyz", http.StatusOK, "serving")
}

func TestADamagedTableCountsAsAFault(t *testing.T) {
	data, key := t.TempDir(), "a key that will be damaged"
	p := startProcess(t, "--listen", "127.0.0.1:0", "--data", data, "--durability", "process")
	pool := must(connect(t, p.shards[0]).CreatePool(t.Context(), "pool", poolBytes))
	check(t, pool.Put(t.Context(), key, nil))
	path := must(filepath.Glob(data + "/*.pool"))[0]
	file := must(os.OpenFile(path, os.O_WRONLY, 0))
	defer file.Close()
	must(file.WriteAt([]byte("A"), int64(strings.LastIndex(string(must(os.ReadFile(path))), key))))
	_, err := pool.Get(t.Context(), key)
	if !errors.Is(err, mcas.ErrCorrupt) {
		t.Fatalf("a get of the damaged key gave %v", err)
	}
	p.scrape(t).expect(1, "mcas_pool_faulted", "shard", "0", "pool", "pool")
}

func TestASecuredServerCountsRefusalsAndKeepsItsSecrets(t *testing.T) {
	const token, wrong = "0123456789-right-token", "0123456789-wrong-token"
	authority, tokenFile := testserver.NewAuthority(t), filepath.Join(t.TempDir(), "token")
	check(t, errors.Join(os.WriteFile(tokenFile, []byte(token+"\n"), 0o600), os.Chmod(tokenFile, 0o644)))
	cert, key := authority.Issue("server")
	p := startProcess(t, "--listen", "127.0.0.1:0", "--backend", "mapstore", "--ado", "passthru", "--pprof",
		"--token-file", tokenFile, "--tls-cert", cert, "--tls-key", key)
	as := func(token string) mcas.Option {
		return mcas.WithCredentials(mcas.Credentials{Token: token, CAFile: authority.CAFile})
	}
	if _, err := mcas.Connect(t.Context(), p.shards[0], as(wrong)); !errors.Is(err, mcas.ErrUnauthenticated) {
		t.Fatalf("a wrong token: %v", err)
	}
	pool := must(connect(t, "tcp://"+p.shards[0], as(token)).CreatePool(t.Context(), "p", poolBytes))
	must(pool.InvokeADO(t.Context(), "k", make([]byte, 5000), 8))

	s := p.scrape(t)
	s.expect(1, "mcas_refused_clients_total", "shard", "0")
	s.expect(1, "mcas_ado_host_starts_total", "shard", "0")
	s.expect(0, "mcas_ado_host_crashes_total", "shard", "0")
	if got := s.value("mcas_received_bytes_total", "shard", "0", "transport", "tls"); got < 5000 {
		t.Errorf("%v bytes came by TLS", got)
	}
	p.expect(t, "/debug/pprof/goroutine?debug=1", http.StatusOK, "goroutine profile")
	p.expect(t, "/debug/pprof/cmdline", http.StatusNotFound, "")
	p.stop(t)

	log := p.log.String()
	for line := range strings.Lines(log) {
		var event struct{ Time, Level, Msg string }
		if err := json.Unmarshal([]byte(line), &event); err != nil || event.Msg == "" || strings.Contains(line, "0123456789-") {
			t.Errorf("this line is no JSON event, or shows a token: %s", line)
		}
	}
	if at := strings.Index(log, `"msg":"metrics"`); at < 0 || at > strings.Index(log, `"msg":"storage"`) || !strings.Contains(log, "chmod o-r") {
		t.Errorf("want a warning of the token's file, and the metrics before the storage:\n%s", log)
	}
}

func TestSystemdHearsOfStartAndStop(t *testing.T) {
	name := fmt.Sprintf("@mcas-test-notify-%d-%d", os.Getpid(), time.Now().UnixNano())
	manager := must(net.ListenPacket("unixgram", name))
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", name)
	hear := func(want string) {
		t.Helper()
		check(t, manager.SetDeadline(time.Now().Add(time.Minute)))
		buffer := make([]byte, 100)
		if n, _, err := manager.ReadFrom(buffer); string(buffer[:n]) != want {
			t.Fatalf("got %q and error %v, want %q", buffer[:n], err, want)
		}
	}
	p := startProcess(t, "--listen", "127.0.0.1:0", "--backend", "mapstore")
	hear("READY=1")
	p.expect(t, "/readyz", http.StatusOK, "serving")
	p.stop(t)
	hear("STOPPING=1")
}
