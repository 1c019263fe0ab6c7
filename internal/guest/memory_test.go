//go:build guest

package guest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// The guest has version 2 of cgroups, which the machine that runs `make test-system` may lack.
func TestFirstBootRefusesAPoolAboveTheMemoryLimit(t *testing.T) {
	server := testserver.Start(t, testserver.Options{Backend: "mapstore", Wrapper: testserver.InGroup(testserver.MemoryGroup(t, 192*mib))})
	client := connect(t, server.Address())
	_, err := client.CreatePool(t.Context(), "fits", 96*mib)
	must(t, err)
	_, err = client.CreatePool(t.Context(), "too much", 96*mib)
	if !errors.Is(err, mcas.ErrDiskFull) || !strings.Contains(err.Error(), "memory limit of 192 MiB") {
		t.Fatalf("got %v", err)
	}
}

func TestPoolFourTimesTheMemoryLimit(t *testing.T) {
	const limit, poolSize = 64 * mib, 256 * mib
	group := testserver.MemoryGroup(t, limit)
	server := testserver.Start(t, testserver.Options{
		Data:    filepath.Join("/run/disk", filepath.Base(group)),
		Wrapper: testserver.InGroup(group),
	})
	// Over TCP the server is the only one to touch the pool's pages, and so is charged for all of them.
	pool, err := connect(t, "tcp://"+server.Address()).CreatePool(t.Context(), "large", poolSize, mcas.CreateOnly())
	must(t, err)

	var values []value
	for total, sizes := 0, []int{100, 30_000, 500_000, 3 * mib}; total < poolSize*9/10; {
		v := value{uint64(len(values)), sizes[len(values)%len(sizes)]}
		must(t, pool.Put(t.Context(), fmt.Sprint(v.seed), v.bytes()))
		values, total = append(values, v), total+v.size
	}
	server.Restart()
	for _, v := range values {
		if got, err := pool.Get(t.Context(), fmt.Sprint(v.seed)); err != nil || !bytes.Equal(got, v.bytes()) {
			t.Fatalf("value %d reads back as %d other bytes, %v", v.seed, len(got), err)
		}
	}
	server.Stop()

	events, err := os.ReadFile(filepath.Join(group, "memory.events"))
	must(t, err)
	if !regexp.MustCompile(`(?ms)^max [1-9].*^oom_kill 0$`).Match(events) {
		t.Errorf("the server should have met its limit and never been killed for it:\n%s", events)
	}
}
