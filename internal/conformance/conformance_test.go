//go:build slow

package conformance

import (
	"cmp"
	"context"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const defaultLength = 3000

var (
	seed   = flag.Uint64("seed", 1, "the seed of the list")
	length = flag.Int("length", defaultLength, "the number of instructions")
	built  = flag.Bool("built", false, "use the runners that an earlier run has built")

	root = must(filepath.Abs("../.."))
)

// carryOut returns a runner's line for each step.
type carryOut func(t *testing.T, address string, steps []Step) []string

func TestSDKs(t *testing.T) {
	steps := Generate(*seed, *length)
	for _, language := range []struct {
		name    string
		prepare func(*testing.T) carryOut
	}{
		{"go", func(*testing.T) carryOut { return inGo }},
		{"c", func(t *testing.T) carryOut { return compiled(t, "cc", "-std=c99", "conformance.c") }},
		{"cpp", func(t *testing.T) carryOut { return compiled(t, "c++", "-std=c++17", "conformance.cpp") }},
		{"python", inPython},
		{"rust", inRust},
	} {
		t.Run(language.name, func(t *testing.T) {
			run := language.prepare(t)
			for _, transport := range testserver.Transports() {
				t.Run(transport, func(t *testing.T) {
					options := testserver.Defaults()
					options.Durability, options.Flags = cmp.Or(options.Durability, "process"), []string{"--ado", "passthru"}
					compare(t, steps, run(t, transport+"://"+testserver.Start(t, options).Address(), steps))
				})
			}
		})
	}
}

// compare stops at the first difference, since those after it may only follow from it.
func compare(t *testing.T, steps []Step, lines []string) {
	for i, step := range steps[:min(len(steps), len(lines))] {
		if lines[i] != step.Result {
			t.Fatalf("seed %d, instruction %d: %.400s\n   got: %s\nwanted: %s", *seed, i+1, step.Instruction, lines[i], step.Result)
		}
	}
	if len(lines) != len(steps) {
		t.Fatalf("%d lines came for %d instructions", len(lines), len(steps))
	}
}

// The list would prove little if some call never succeeded in it, or some error never came up.
func TestTheListHasEveryCallAndError(t *testing.T) {
	succeeded, statuses := map[string]bool{}, map[string]bool{}
	for _, step := range Generate(1, defaultLength) {
		name, async, _ := parse(step.Instruction)
		if async {
			name = "async " + name
		}
		code, _, _ := strings.Cut(step.Result, " ")
		succeeded[name], statuses[code] = succeeded[name] || code == "0", true
	}
	wanted := strings.Fields("create open close delete grow pools size count exists stat view find scan stat_tensor evicts retention")
	for name := range strings.FieldsSeq(`put put_direct put_gather put_range put_tensor erase rename get get_direct get_scatter get_range
		get_tensor invoke invoke_put put_many get_many exists_many erase_many get_direct_many invoke_many
		set_ttl pin unpin count_leading`) {
		wanted = append(wanted, name, "async "+name)
	}
	if missing := slices.DeleteFunc(wanted, func(name string) bool { return succeeded[name] }); len(missing) > 0 {
		t.Errorf("these never succeed: %q", missing)
	}
	for code := range strings.FieldsSeq("-2 -7 -15 -16 -23 -28 -51 -52 -53 -55 -56 -108 -109") {
		if !statuses[code] {
			t.Errorf("nothing fails with %s", code)
		}
	}
}

func inGo(t *testing.T, address string, steps []Step) (lines []string) {
	r := runner{ctx: t.Context(), client: must(mcas.Connect(t.Context(), address))}
	defer r.client.Close()
	for _, step := range steps {
		lines = append(lines, r.run(step.Instruction))
	}
	return lines
}

func build(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	if *built {
		return
	}
	if text, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, text)
	}
}

// library brings the C library in the build folder up to date, and returns its path. Cargo's own tests use the
// same one, so neither makes the other build anew.
func library(t *testing.T) string {
	const path = "build/lib/libmcasclient.so.1"
	build(t, exec.Command("make", "-C", root, path))
	return filepath.Join(root, path)
}

func compiled(t *testing.T, compiler, standard, source string) carryOut {
	program, folder := filepath.Join(root, "build/conformance", strings.TrimPrefix(filepath.Ext(source), ".")), filepath.Dir(library(t))
	build(t, exec.Command("mkdir", "-p", filepath.Dir(program)))
	build(t, exec.Command(compiler, standard, "-Wall", "-Wextra", "-Werror", "-pedantic", "-fsanitize=address",
		"-I", root+"/abi/include", "-I", root+"/sdk/c/include", root+"/sdk/c/tests/"+source, "-o", program,
		"-L", folder, "-lmcasclient", "-Xlinker", "-rpath="+folder))
	return external(program)
}

func inPython(t *testing.T) carryOut {
	python := cmp.Or(os.Getenv("MCAS_TEST_PYTHON"), root+"/build/venv/bin/python")
	if _, err := exec.LookPath(python); err != nil {
		t.Fatalf("%v; run `make test-sdks`, or name a Python that has the mcas package in MCAS_TEST_PYTHON", err)
	}
	return external(python, root+"/sdk/python/tests/conformance_runner.py")
}

func inRust(t *testing.T) carryOut {
	target := cmp.Or(os.Getenv("CARGO_TARGET_DIR"), root+"/build/rust")
	cargo := exec.Command("cargo", "build", "--quiet", "--locked", "--target-dir", target, "--example", "conformance")
	cargo.Dir, cargo.Env = root+"/sdk/rust", append(os.Environ(), "MCAS_LIBRARY="+library(t))
	build(t, cargo)
	return external(target + "/debug/examples/conformance")
}

func external(program string, arguments ...string) carryOut {
	return func(t *testing.T, address string, steps []Step) []string {
		ctx, cancel := context.WithTimeout(t.Context(), testserver.Scale(time.Minute+time.Duration(len(steps))*20*time.Millisecond))
		defer cancel()
		var input, complaints strings.Builder
		for _, step := range steps {
			input.WriteString(step.Instruction + "\n")
		}
		cmd := exec.CommandContext(ctx, program, append(slices.Clone(arguments), address)...)
		cmd.Stdin, cmd.Stderr = strings.NewReader(input.String()), &complaints
		text, err := cmd.Output()
		if err != nil {
			t.Errorf("%s: %v\n%s", cmd, err, &complaints)
		}
		return strings.Split(strings.TrimSuffix(string(text), "\n"), "\n")
	}
}
