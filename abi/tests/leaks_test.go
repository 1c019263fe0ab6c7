//go:build slow

package tests

import (
	"slices"
	"strconv"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

// Beside other tests, its round trips would each wait for a core.
func TestAMillionCallsLeakNothing(t *testing.T) {
	server := testserver.Start(t, testserver.Options{Durability: "process"})
	cmd := command(t, compile(t, testSource("leaks")), "a_million_calls", server.Address())
	cmd.Env = append(cmd.Env, "GODEBUG=gctrace=1")
	live := matches(`->\d+->(\d+) MB`, output(t, cmd))
	if len(live) < 10 {
		t.Fatalf("there were only %d garbage collections", len(live))
	}
	// Whatever is allocated during a collection counts as live, so the least of the last few is nearest the truth.
	if !slices.ContainsFunc(live[len(live)-5:], func(text string) bool {
		mib, err := strconv.Atoi(text)
		return err == nil && mib < 2
	}) {
		t.Errorf("Go's live heap has grown; in MiB: %v", live)
	}
}
