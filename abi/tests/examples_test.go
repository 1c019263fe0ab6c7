package tests

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

const roundtripOutput = "8 MiB came back unchanged\n"

var strictCPlusPlus = []string{
	"-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow", "-Wold-style-cast", "-I", include, "-I", root + "/sdk/c/include",
}

// sanitized builds a C or C++ program under AddressSanitizer, which also finds leaks.
func sanitized(t *testing.T, source string) string {
	if filepath.Ext(source) == ".c" {
		return compile(t, source, sanitizers...)
	}
	program := filepath.Join(t.TempDir(), "program")
	link := []string{"-std=c++17", "-fsanitize=address", source, "-o", program, "-L", filepath.Dir(library(t)), "-lmcasclient"}
	output(t, exec.Command("c++", slices.Concat(strictCPlusPlus, link)...))
	return program
}

func TestExamples(t *testing.T) {
	for source, want := range map[string]string{
		"c/hello.c":         "hello, world\n",
		"c/async.c":         "10 writes are durable\n",
		"c/roundtrip.c":     roundtripOutput,
		"cpp/roundtrip.cpp": roundtripOutput,
		"cpp/tour.cpp":      "apple\nstored\nstored\nfruit/a: apple\nfruit/b: banana\nfruit/c: cherry\ntaken\ntag 7 read 4\n2 blocks are cached\n",
	} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			server := testserver.Start(t, testserver.Options{})
			if got := output(t, command(t, sanitized(t, filepath.Join(root, "examples", source)), server.Address())); got != want {
				t.Errorf("it printed %q", got)
			}
		})
	}
}

func TestCPlusPlusWrapper(t *testing.T) {
	t.Parallel()
	second := testserver.Start(t, testserver.Options{Durability: "process"})
	output(t, command(t, sanitized(t, root+"/sdk/c/tests/wrapper.cpp"), "shm://"+echoServer(t).Address(), second.Address(), loneNode(t).Address()))
}

func TestCPlusPlusWrapperSuitsLaterStandards(t *testing.T) {
	t.Parallel()
	output(t, exec.Command("c++", slices.Concat(strictCPlusPlus, []string{"-std=c++20", "-fsyntax-only", root + "/sdk/c/tests/wrapper.cpp"})...))
}

func TestCPlusPlusWrapperHasEveryCallAndStatus(t *testing.T) {
	var wrapper string
	for _, file := range []string{"mcas", "mcas/basics", "mcas/results", "mcas/operation", "mcas/pool"} {
		wrapper += read(t, root+"/sdk/c/include/"+file+".hpp")
	}
	used := matches(`(?i)\b(mcas_\w+)`, wrapper)
	unneeded := []string{"mcas_abi_version", "mcas_create_pool", "mcas_fork_generation", "mcas_release_view", "mcas_check_async_completion"}
	for _, name := range append(matches(`(?m)^(\w+) `, read(t, "../symbols.txt")), matches(`#define (MCAS_E_\w+)`, read(t, header))...) {
		if !slices.Contains(used, name) && !slices.Contains(unneeded, name) {
			t.Errorf("%s is not wrapped", name)
		}
	}
}

// The examples are run, so code that is cut from them is known to work.
func TestTheDocsQuoteTheExamples(t *testing.T) {
	for _, language := range []string{"c", "cpp"} {
		files, _ := filepath.Glob(filepath.Join(root, "examples", language, "*.*"))
		blocks := matches("(?s)```(?:c|cpp|cmake)\n(.*?)```", read(t, filepath.Join(root, "docs", language+".md")))
		if len(blocks) == 0 {
			t.Errorf("%s.md has no code", language)
		}
		for _, block := range blocks {
			if !slices.ContainsFunc(files, func(file string) bool { return strings.Contains(squeeze(read(t, file)), squeeze(block)) }) {
				t.Errorf("%s.md has code that is in no example:\n%s", language, block)
			}
		}
	}
}
