//go:build guest

package guest

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestPoolFourTimesTheMemoryLimit(t *testing.T) {
	const limit, poolSize = 64 * mib, 256 * mib
	group, err := os.MkdirTemp("/sys/fs/cgroup", "mcas")
	must(t, err)
	must(t, os.WriteFile(filepath.Join(group, "memory.max"), []byte(strconv.Itoa(limit)), 0))
	server := testserver.Start(t, testserver.Options{
		Data:    filepath.Join("/run/disk", filepath.Base(group)),
		Wrapper: []string{"sh", "-c", `echo $$ >"$0/cgroup.procs" && exec "$@"`, group},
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
