package python_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/server/ado/python"
)

func TestFind(t *testing.T) {
	source, err := filepath.Abs("../../../sdk/python/src")
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("PYTHONPATH", source)
	t.Chdir(t.TempDir())
	if err := os.WriteFile("json.py", []byte("raise SystemExit('the working folder was searched')"), 0o600); err != nil {
		t.Fatal(err)
	}
	found, err := python.Find()
	if err != nil {
		t.Fatal(err)
	}
	here, _ := os.Getwd()
	if readable := found.Readable(); !slices.Contains(readable, found.Library) || !slices.Contains(readable, source) || slices.Contains(readable, here) {
		t.Errorf("it may read %q", readable)
	}
	var sent python.Interpreter
	if text, _ := json.Marshal(found); json.Unmarshal(text, &sent) != nil || !reflect.DeepEqual(sent, found) {
		t.Errorf("%+v arrives as %+v", found, sent)
	}
}

func TestFindNamesTheRemedy(t *testing.T) {
	t.Setenv("PYTHONPATH", "")
	bare := t.TempDir()
	if output, err := exec.Command("python3", "-m", "venv", "--without-pip", bare).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	// This Python believes that it is a release whose library is not installed.
	static := filepath.Join(bare, "static")
	script := "#!/bin/sh\nexec python3 -c \"import sysconfig; sysconfig.get_config_vars()['LDVERSION'] = '3.99'\n$2\"\n"
	if err := os.WriteFile(static, []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		filepath.Join(bare, "absent"):     "no such file",
		"true":                            "does not answer like a Python",
		filepath.Join(bare, "bin/python"): "mcas package; install that with its pip",
		static:                            "the package libpython3.99",
	} {
		t.Setenv("MCAS_PYTHON", name)
		if _, err := python.Find(); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "set MCAS_PYTHON") {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}
