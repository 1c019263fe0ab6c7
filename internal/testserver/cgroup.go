package testserver

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// MemoryGroup makes a cgroup below this process's own, and returns its folder. Where it cannot, the test skips.
func MemoryGroup(t testing.TB, limit int64) string {
	t.Helper()
	memberships, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		t.Fatal(err)
	}
	var own, limitFile string
	for line := range strings.Lines(string(memberships)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if fields[1] == "memory" {
			own, limitFile = "/sys/fs/cgroup/memory"+fields[2], "memory.limit_in_bytes"
		} else if fields[1] == "" && own == "" {
			own, limitFile = "/sys/fs/cgroup"+fields[2], "memory.max"
		}
	}
	group, err := os.MkdirTemp(own, "mcas-test-")
	if err != nil {
		t.Skipf("cannot make a cgroup: %v", err)
	}
	t.Cleanup(func() {
		Eventually(t, "the cgroup is removed", func() bool { return os.Remove(group) == nil })
	})
	file, err := os.OpenFile(filepath.Join(group, limitFile), os.O_WRONLY, 0)
	if err != nil {
		t.Skipf("this cgroup does not hand the memory controller down: %v", err)
	}
	defer file.Close()
	_, err = fmt.Fprint(file, limit)
	if err != nil {
		t.Fatal(err)
	}
	return group
}

// InGroup returns a Wrapper that runs the server in a cgroup.
func InGroup(folder string) []string {
	return []string{"sh", "-c", `echo $$ >"$0/cgroup.procs" && exec "$@"`, folder}
}
