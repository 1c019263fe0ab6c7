package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func decodeLines[T any](t *testing.T, text string, count int) (values []T) {
	t.Helper()
	for line := range strings.Lines(text) {
		values = append(values, *new(T))
		must(t, json.Unmarshal([]byte(line), &values[len(values)-1]))
	}
	if len(values) != count {
		t.Fatalf("got %q, want %d lines", text, count)
	}
	return values
}

func TestJSON(t *testing.T) {
	s := newShell(t, testserver.Options{Durability: "process"})
	t.Chdir(t.TempDir())
	pool := s.fill("p\xff", 32*mib, map[string][]byte{"é\u009b": []byte("a\n\x7f"), "\xfe": {0xff, 0}})
	expectText(t, s.ok("find", "p\xff", "--json"), `{"key":"é\u009b"}`+"\n"+`{"key_base64":"/g=="}`+"\n")
	expectText(t, s.ok("get", "p\xff", "é\u009b", "--json"), `{"key":"é\u009b","length":3,"value":"a\n\u007f"}`+"\n")
	expectText(t, s.ok("get", "p\xff", "\xfe", "--json"), `{"key_base64":"/g==","length":2,"value_base64":"/wA="}`+"\n")
	expectWords(t, s.ok("pool", "list", "--json"), `"partitions":0,"pool_base64":"cP8=","replicas":0,"size_bytes":33554432`)
	expectText(t, s.ok("dump", "p\xff", "f", "--json"), `{"keys":2,"pool_base64":"cP8=","value_bytes":5}`+"\n")
	expectText(t, s.ok("restore", "f", "q", "--json"), `{"keys":2,"pool":"q","value_bytes":5}`+"\n")
	expectText(t, s.exits(exitNotFound, `"exit_status":3,"reason":"not_found"}`, "erase", "q", "\xfe", "x", "--json"),
		`{"erased":true,"key_base64":"/g=="}`+"\n"+`{"erased":false,"key":"x"}`+"\n")
	s.exits(exitBusy, `"reason":"busy"`, "pool", "delete", pool.Name(), "--json")
	s.exits(exitUsage, `"reason":"usage"`, "get", "--json")
	expectWords(t, s.ok("doctor", "--json"), `{"name":"tcp://","section":"Server \"`+s.address+`\"","value":"works"}`)
	s.server.Stop()
	expectWords(t, s.ok("check", s.server.Data, "--json"), `"keys":1,"ok":true,"pool":"q"`)
}

func FuzzValueJSON(f *testing.F) {
	f.Add([]byte("\u202e\U000e0001\"\\"))
	f.Add([]byte("\xff"))
	f.Fuzz(func(t *testing.T, value []byte) {
		var out bytes.Buffer
		must(t, printValueJSON(&out, object{"key": "k"}, value))
		got := decodeLines[struct {
			Text  string `json:"value"`
			Bytes []byte `json:"value_base64"`
		}](t, out.String(), 1)[0]
		expectText(t, got.Text+string(got.Bytes), string(value))
		if strings.ContainsFunc(strings.TrimSpace(out.String()), func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Errorf("%q is not printable", &out)
		}
	})
}

func TestASilentServerIsATimeout(t *testing.T) {
	s := newShell(t, inMemory)
	s.server.Pause()
	s.exits(exitTimeout, "", "pool", "list", "--timeout", "100ms")
	s.address += " --timeout=100ms"
	expectText(t, s.completions("get", ""), "")
}

func TestAnUnansweredWriteHasItsOwnStatus(t *testing.T) {
	s := newShell(t, inMemory)
	s.ok("pool", "create", "p", "32M")
	put := s.over("tcp").command("put", "p", "k", "--timeout", testserver.Scale(2*time.Second).String())
	input, err := put.StdinPipe()
	must(t, err)
	must(t, put.Start())
	_, err = input.Write(make([]byte, 70_000)) // More than a pipe holds, so the command has opened its pool.
	must(t, err)
	s.server.Pause()
	must(t, input.Close())
	if err := put.Wait(); put.ProcessState.ExitCode() != exitOutcomeUnknown {
		t.Errorf("got %v", err)
	}
}

func TestWatchingStatistics(t *testing.T) {
	s := newShell(t, inMemory)
	s.ok("pool", "create", "p", "32M")
	expectWords(t, s.ok("stats", "--watch", "--interval=10ms", "--count=2"), "op_put_count 0 0.0/s")
	watch := s.command("stats", "--watch", "--interval=20ms", "--json")
	output, err := watch.StdoutPipe()
	must(t, err)
	must(t, watch.Start())
	lines := bufio.NewScanner(output)
	var last sample
	for first := true; last.Counters["op_put_count"] == 0 && lines.Scan(); first = false {
		if last = decodeLines[sample](t, lines.Text(), 1)[0]; first {
			s.ok("put", "p", "k", "v")
		}
	}
	if _, isRate := last.Rates["pool_count"]; isRate || last.Rates["op_put_count"] <= 0 || last.Rates["op_put_count"] > 50 {
		t.Errorf("one put in 20 ms or more gave %v", last.Rates)
	}
	must(t, watch.Process.Signal(os.Interrupt))
	must(t, watch.Wait())
	if got := rates(last, sample{Time: time.Now(), Counters: map[string]uint64{"op_put_count": 0}}); got != nil {
		t.Errorf("a restart gave %v", got)
	}
}

// completions returns what a shell is offered for the last word.
func (s shell) completions(args ...string) string {
	s.t.Helper()
	last := len(args) - 1
	line := append(append([]string{cobra.ShellCompNoDescRequestCmd}, args[:last]...), strings.Fields("--server="+s.address)...)
	output := s.expect(exec.Command(testserver.Binary(s.t), append(line, args[last])...), 0, "")
	return strings.Join(strings.Fields(output[:strings.LastIndex(output, ":")]), " ")
}

func TestCompletion(t *testing.T) {
	s, values := newShell(t, inMemory), map[string][]byte{}
	for _, key := range []string{"a.1", "a/é", "a b", "a$(b)", "a`b`", "a\nb", "a\tb", "a\x1b", "a\xff", "a*", "-a"} {
		values[key] = nil
	}
	for i := range 2 * maxCompletions {
		values[fmt.Sprint("many", i)] = nil
	}
	s.fill("plain", 32*mib, values)
	s.fill("p;q", 32*mib, nil)
	expectText(t, s.completions("get", "p"), "plain")
	expectText(t, s.completions("pool", "delete", ""), "plain")
	expectText(t, s.completions("pool", "create", ""), "")
	expectText(t, s.completions("erase", "plain", "k", "a"), "a.1 a/é")
	expectText(t, s.completions("put", "plain", "k", ""), "")
	expectText(t, s.completions("get", "absent", ""), "")
	expectText(t, s.completions("find", "plain", "p"), "prefix:")
	expectText(t, s.completions("bench", "--workload="), strings.Join(workloadNames(), " "))
	if got := len(strings.Fields(s.completions("get", "plain", "many"))); got != maxCompletions {
		t.Errorf("got %d completions", got)
	}
}

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.Example == "" {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		if cmd.Name() == "completion" {
			return
		}
		for line := range strings.Lines(cmd.Example) {
			for _, part := range strings.Split(line, " | ") {
				part, _, _ = strings.Cut(strings.TrimSuffix(strings.TrimSpace(part), "&"), "<")
				if words := strings.Fields(part); len(words) > 0 && words[0] == "mcas" && !strings.Contains(part, "{") {
					example, args, err := newRootCommand().Find(words[1:])
					must(t, err)
					must(t, example.ParseFlags(args))
					must(t, example.ValidateArgs(example.Flags().Args()))
				}
			}
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(newRootCommand())
}

func TestEveryExitStatusIsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/commands.md")
	must(t, err)
	for _, reason := range exitReasons {
		if row := fmt.Sprintf("| %d | `%s` |", reason.status, reason.name); !bytes.Contains(manual, []byte(row)) {
			t.Errorf("the manual lacks %s", row)
		}
	}
}

func TestAMissingKeyHidesNoOtherFailure(t *testing.T) {
	missing := fmt.Errorf("a: %w", &mcas.Error{Status: mcas.ErrKeyNotFound})
	for want, other := range map[int]error{
		exitNotFound:       missing,
		exitFailure:        &mcas.Error{Status: mcas.ErrIO},
		exitUnreachable:    &mcas.Error{Status: mcas.ErrUnreachable},
		exitOutcomeUnknown: &mcas.Error{Status: mcas.ErrTimeout, MayHaveBeenApplied: true},
	} {
		if got := reasonFor(newEraseCommand(), errors.Join(missing, fmt.Errorf("b: %w", other))).status; got != want {
			t.Errorf("beside %#v the status is %d, want %d", other, got, want)
		}
	}
}
