package native_test

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(repository, path))
	ok(t, err)
	return string(text)
}

// buildOutside builds a Go plugin in a module of its own, as a user would.
func buildOutside(t *testing.T, source string) string {
	t.Helper()
	const module = "github.com/mcas-go/mcas"
	folder := t.TempDir()
	write(t, filepath.Join(folder, "main.go"), source)
	write(t, filepath.Join(folder, "go.sum"), read(t, "go.sum")) // That needs no network.
	ok(t, execute(folder, "go", "mod", "init", "example.com/plugin"))
	ok(t, execute(folder, "go", "mod", "edit", "-require", module+"@v0.0.0", "-replace", module+"="+repository))
	ok(t, execute(folder, append(goBuild, "-mod=mod", "-o", "plugin.so")...))
	return filepath.Join(folder, "plugin.so")
}

func TestStatsExample(t *testing.T) {
	r := start(t, compile(t, "-std=c99", "-pedantic", filepath.Join(repository, "examples/ado/c/stats.c")))
	add := func(samples string) ([]mcas.Response, error) { return r.InvokeADO(ctx, "k", []byte(samples), 4096) }
	r.same(r.texts(add("3 1.5 -2")), "count=3 min=-2 max=3 mean=0.833333")
	for _, bad := range []string{"100 x", "100 nan", "100\x001"} {
		_, err := add(bad)
		r.failed(err, mcas.ErrInvalid, "finite numbers")
	}
	r.restart()
	r.same(r.texts(add("7.5\n")), "count=4 min=-2 max=7.5 mean=2.5")
}

func TestMirrorExample(t *testing.T) {
	library := buildOutside(t, read(t, "examples/ado/go/mirror.go"))
	second := start(t, "passthru")
	_, port, err := net.SplitHostPort(second.server.Address())
	ok(t, err)
	first := start(t, library, "--ado-signals", "post-put,post-erase", "--ado-param", "mirror="+second.server.Address(), "--ado-connect-ports", port)

	large := strings.Repeat("large...", 1<<17)
	first.put("a", "small")
	first.put("b", large)
	second.holds("a", "small")
	second.holds("b", large)
	ok(t, first.Rename(ctx, "a", "c"))
	ok(t, first.Erase(ctx, "b"))
	second.holds("a", "missing")
	second.holds("b", "missing")
	second.holds("c", "small")
}

// The tests of the Python package run the tutorial's Python.
func TestTutorial(t *testing.T) {
	for language, build := range map[string]func(*testing.T, string) string{
		"c":  func(t *testing.T, source string) string { return compileText(t, source, "-Wno-unused-parameter") },
		"go": buildOutside,
	} {
		source := regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(read(t, "docs/plugins.md"))[1]
		r := start(t, build(t, source))
		for _, want := range []string{"1", "2"} {
			r.same(r.texts(r.InvokeADO(ctx, "visits", nil, 8)), want)
		}
		r.holds("visits", "\x02\x00\x00\x00\x00\x00\x00\x00")
	}
}
