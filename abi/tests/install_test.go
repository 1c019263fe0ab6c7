//go:build slow

package tests

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/version"
)

// install stages an installation as a packager would, and then moves it to the prefix that it returns.
func install(t *testing.T) string {
	stage, prefix := filepath.Join(t.TempDir(), "a stage"), filepath.Join(t.TempDir(), "a prefix")
	output(t, exec.Command("make", "-C", root, "install", "DESTDIR="+stage, "PREFIX=/opt/first place"))
	if err := os.Rename(stage+"/opt/first place", prefix); err != nil {
		t.Fatal(err)
	}
	return prefix
}

func TestInstallation(t *testing.T) {
	prefix := install(t)
	server := testserver.Start(t, testserver.Options{})
	// shell runs a script in a copy of a folder of examples, outside the checkout.
	shell := func(t *testing.T, examples, script string, variables ...string) string {
		folder := filepath.Join(t.TempDir(), "a project")
		if err := os.CopyFS(folder, os.DirFS(filepath.Join(root, "examples", examples))); err != nil {
			t.Fatal(err)
		}
		cmd := exec.Command("sh", "-ec", strings.ReplaceAll(script, "127.0.0.1:11911", server.Address()))
		cmd.Dir, cmd.Env = folder, append(os.Environ(), variables...)
		return output(t, cmd)
	}

	for _, language := range []string{"c", "cpp"} {
		scripts := matches("(?s)```sh\n(.*?)```", read(t, filepath.Join(root, "docs", language+".md")))
		for _, tool := range []string{"pkg-config", "cmake"} {
			t.Run(language+"/"+tool, func(t *testing.T) {
				t.Parallel()
				var got string
				for _, script := range scripts {
					if strings.Contains(script, tool+" ") {
						got += shell(t, language, script, "PREFIX="+prefix)
					}
				}
				if !strings.HasSuffix(got, roundtripOutput) {
					t.Errorf("the commands in the docs printed:\n%s", got)
				}
			})
		}
	}

	t.Run("the rest", func(t *testing.T) {
		got := shell(t, "c", `pkg-config --modversion mcas; "$PREFIX/bin/mcas" --help >/dev/null
			printf '#include <mcas_ado.h>\n#include <mcas.h>\n' | cc -I "$PREFIX/include" -fsyntax-only -x c -
			echo '#include <mcas_ccpm.hpp>' | c++ -std=c++17 -I "$PREFIX/include" -fsyntax-only -x c++ -`,
			"PREFIX="+prefix, "PKG_CONFIG_PATH="+prefix+"/lib/pkgconfig")
		if got != version.Version+"\n" {
			t.Errorf("it printed %q", got)
		}
	})
	t.Run("a later version is not found", func(t *testing.T) {
		got := shell(t, "c", `printf 'cmake_minimum_required(VERSION 3.16)\nproject(p NONE)\nfind_package(mcas 999)\n' >CMakeLists.txt
			cmake -B out -DCMAKE_PREFIX_PATH="$PREFIX"`, "PREFIX="+prefix)
		if !strings.Contains(got, "version: "+version.Version) {
			t.Errorf("it printed:\n%s", got)
		}
	})
}
