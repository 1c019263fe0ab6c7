package pmem

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func TestEachFlushInstructionOfThisProcessor(t *testing.T) {
	text, err := os.ReadFile("/proc/cpuinfo")
	if err != nil {
		t.Fatal(err)
	}
	best := ""
	for kind, name := range []string{useCLFLUSH: "clflush", useCLFLUSHOPT: "clflushopt", useCLWB: "clwb"} {
		if slices.Contains(strings.Fields(string(text)), name) {
			best = name
			t.Run(name, func(t *testing.T) { checkFlush(t, func(b []byte) { flushWith(kind, &b[0], len(b)) }) })
		}
	}
	if FlushInstruction() != best {
		t.Fatalf("%s was chosen, and the kernel says that the best is %s", FlushInstruction(), best)
	}
}
