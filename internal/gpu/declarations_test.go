package gpu

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/gpu/gputest"
)

func TestDeclarationsMatchNVIDIAs(t *testing.T) {
	compile := func(flags ...string) (string, error) {
		flags = append(flags, "-fsyntax-only", "-Wall", "-Wextra", "-Werror", "-O1", "-isystem", gputest.CUDAInclude(t, "../.."), "testdata/declarations.c")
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
