package gpu

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func cudaInclude(t *testing.T) string {
	if folder := os.Getenv("MCAS_TEST_CUDA_INCLUDE"); folder != "" {
		return folder
	}
	found, _ := filepath.Glob("../../build/venv/lib/python*/site-packages/nvidia/cuda_runtime/include")
	if len(found) == 0 {
		t.Skip("cuda.h is missing: `make test` installs it, or name its folder in MCAS_TEST_CUDA_INCLUDE")
	}
	return found[0]
}

func TestDeclarationsMatchNVIDIAs(t *testing.T) {
	compile := func(flags ...string) (string, error) {
		flags = append(flags, "-fsyntax-only", "-Wall", "-Wextra", "-Werror", "-O1", "-isystem", cudaInclude(t), "testdata/declarations.c")
		output, err := exec.Command("cc", flags...).CombinedOutput()
		return string(output), err
	}
	if output, err := compile(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	for mistake, complaint := range map[string]string{
		"FUNCTION(cuCtxPushCurrent, , (cu_context))": "symbol of cuCtxPushCurrent",
		"FUNCTION(cuMemFree, _v2, (unsigned))":       "type of cuMemFree",
		"CONSTANT(CU_MEMORYTYPE_HOST, 2)":            "value of CU_MEMORYTYPE_HOST",
	} {
		if output, err := compile("-DMISTAKE=" + mistake); err == nil || !strings.Contains(output, complaint) {
			t.Errorf("the check missed %s:\n%s", mistake, output)
		}
	}
}
