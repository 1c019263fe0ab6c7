package tests

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	root    = "../.."
	include = "../include"
	soname  = "libmcasclient.so.1"
)

var strictC = []string{"-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-I", include}

var libraryFolder string

func TestMain(m *testing.M) {
	var err error
	if libraryFolder, err = os.MkdirTemp("", "mcas abi "); err != nil {
		panic(err)
	}
	defer os.RemoveAll(libraryFolder)
	m.Run()
}

var buildLibrary = sync.OnceValue(func() error {
	// Go's test cache sees only the files that this process looks at, not those that a compiler reads.
	for _, folder := range []string{"abi", "internal", "sdk/go", "sdk/c", "examples/c", "examples/cpp", "server"} {
		if err := filepath.WalkDir(filepath.Join(root, folder), func(_ string, _ fs.DirEntry, err error) error { return err }); err != nil {
			return err
		}
	}
	if output, err := exec.Command("../build.sh", libraryFolder).CombinedOutput(); err != nil {
		return fmt.Errorf("build.sh: %w\n%s", err, output)
	}
	return nil
})

// library returns the path of the library, which is built once.
func library(t *testing.T) string {
	t.Helper()
	if err := buildLibrary(); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(libraryFolder, soname)
}

func testSource(name string) string { return filepath.Join(root, "sdk/c/tests", name+".c") }

// compile builds a C program. It is linked with the library only if it refers to it.
func compile(t *testing.T, source string, flags ...string) string {
	t.Helper()
	program := filepath.Join(t.TempDir(), "program")
	link := []string{source, "-O1", "-o", program, "-pthread", "-Wl,--as-needed", "-L", filepath.Dir(library(t)), "-lmcasclient", "-ldl"}
	output(t, exec.Command("cc", slices.Concat(strictC, flags, link)...))
	return program
}

// command prepares a run of a program with its own link to the library, which it may delete.
func command(t *testing.T, program string, args ...string) *exec.Cmd {
	t.Helper()
	folder := t.TempDir()
	own := filepath.Join(folder, soname)
	if err := os.Link(library(t), own); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = []string{"LD_LIBRARY_PATH=" + folder, "MCAS_TEST_LIBRARY=" + own}
	cmd.WaitDelay = time.Second
	return cmd
}

// output runs cmd, which must succeed, and returns all that it printed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	text, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(cmd.Args, " "), err, text)
	}
	return string(text)
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}
