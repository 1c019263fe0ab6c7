package mcastest_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// The manual's commands and code run as they stand, in a module outside this one.
func TestTheManualFromAnotherModule(t *testing.T) {
	root, err := filepath.Abs("../../..")
	if err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile(filepath.Join(root, "docs/go.md"))
	if err != nil {
		t.Fatal(err)
	}
	blocks := map[string]string{}
	for _, block := range regexp.MustCompile("(?s)```(\\w+)\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		blocks[block[1]] += block[2]
	}
	module := t.TempDir()
	if err := os.WriteFile(filepath.Join(module, "manual_test.go"), []byte(blocks["go"]), 0o600); err != nil {
		t.Fatal(err)
	}
	script := "go mod init example.com/user\n" + strings.ReplaceAll(blocks["sh"], "/path/to/mcas", `"$CLONE"`) + "go test -v ."
	command := exec.Command("sh", "-ec", script)
	command.Dir = module
	command.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MCAS_TEST_") }), "CLONE="+root)
	output, err := command.CombinedOutput()
	if passed := strings.Count(string(output), "--- PASS"); err != nil || passed == 0 || passed != strings.Count(blocks["go"], "\nfunc Test") {
		t.Fatalf("%v\n%s", err, output)
	}
}
