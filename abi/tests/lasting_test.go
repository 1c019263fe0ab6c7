package tests

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

const frozen = "testdata/abi-1.0"

var sanitizers = []string{"-fsanitize=address,undefined", "-fno-sanitize-recover=all"}

func TestAProgramOfTheFirstABIRuns(t *testing.T) {
	output(t, command(t, compile(t, frozen+"/program.c", sanitizers...), loneNode(t).Address()))
}

// C refuses a second declaration or definition that differs from the first.
func TestDeclarationsOfTheFirstABIStand(t *testing.T) {
	old := read(t, frozen+"/mcas.h")
	functions, constants := matches(`(?m)^((?:const )?\w+ \*?mcas_\w+\([^;]*;|typedef [^{;]*;)`, old), matches(`(?m)^(#define MCAS_\w+[ (].*)`, old)
	constants = slices.DeleteFunc(constants, func(line string) bool { return strings.Contains(line, "MCAS_ABI_MINOR") })
	if len(functions) == 0 || len(constants) == 0 {
		t.Fatal("the frozen header was not understood")
	}
	cmd := exec.Command("cc", append(slices.Clone(strictC), "-std=c11", "-fsyntax-only", "-x", "c", "-")...)
	cmd.Stdin = strings.NewReader("#include <mcas.h>\n" + strings.Join(append(functions, constants...), "\n") + "\n")
	output(t, cmd)
}

func TestStructsOfTheFirstABIStand(t *testing.T) {
	old, current := structsOf(read(t, frozen+"/mcas.h")), structsOf(read(t, header))
	if len(old) == 0 {
		t.Fatal("the frozen header was not understood")
	}
	for name, fields := range old {
		mayGrow := strings.HasPrefix(fields, "uint64_t struct_size;")
		if now := current[name]; now != fields && (!mayGrow || !strings.HasPrefix(now, fields)) {
			t.Errorf("%s was {%s} and is {%s}", name, fields, now)
		}
	}
}

func TestAnAdditionRaisesTheMinorVersion(t *testing.T) {
	old, current := squeeze(withoutComments(read(t, frozen+"/mcas.h"))), squeeze(withoutComments(read(t, header)))
	if strings.Contains(current, "#define MCAS_ABI_MINOR 0 ") && current != old {
		t.Errorf("mcas.h declares something else than %s/mcas.h, but still says that it is version 1.0", frozen)
	}
}

func TestBesideAnotherGoLibrary(t *testing.T) {
	neighbour := filepath.Join(t.TempDir(), "libneighbour.so")
	output(t, exec.Command("go", "build", "-buildmode=c-shared", "-trimpath", "-buildvcs=false", "-o", neighbour, "./testdata/neighbour"))
	program, server := compile(t, testSource("neighbour")), testserver.Start(t, testserver.Options{Durability: "process"})
	for _, name := range strings.Fields(output(t, command(t, program))) {
		t.Run(name, func(t *testing.T) {
			cmd := command(t, program, name, "shm://"+server.Address())
			cmd.Env = append(cmd.Env, "MCAS_TEST_NEIGHBOUR="+neighbour)
			output(t, cmd)
		})
	}
}
