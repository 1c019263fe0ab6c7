//go:build slow

package systemtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestPoolAboveTheMemoryLimitIsRefused(t *testing.T) {
	const limit = 256 * mib
	var shm, temporary unix.Statfs_t
	check(t, errors.Join(unix.Statfs("/dev/shm", &shm), unix.Statfs(os.TempDir(), &temporary)))
	if shm.Bavail*uint64(shm.Bsize) < 2*limit || temporary.Type == unix.TMPFS_MAGIC {
		t.Skip("it needs a /dev/shm that is larger than the limit, and temporary files on a disk")
	}
	for medium, options := range map[string]testserver.Options{"dram": {Backend: "mapstore"}, "tmpfs": {Data: testserver.FolderIn(t, "/dev/shm")}} {
		t.Run(medium, func(t *testing.T) {
			// The limit is on an ancestor of the server's cgroup, as a pod's is.
			own := filepath.Join(testserver.MemoryGroup(t, limit), "server")
			check(t, os.Mkdir(own, 0o700))
			t.Cleanup(func() {
				testserver.Eventually(t, "the cgroup is removed", func() bool { return os.Remove(own) == nil })
			})
			options.Wrapper = testserver.InGroup(own)
			inGroup := func(command ...string) string {
				output, err := exec.Command(options.Wrapper[0], append(options.Wrapper[1:], command...)...).CombinedOutput()
				if err != nil {
					t.Fatalf("%q: %v: %s", command, err, output)
				}
				return string(output)
			}
			refused := func(err error) {
				t.Helper()
				if !errors.Is(err, mcas.ErrDiskFull) || !strings.Contains(err.Error(), "memory limit of 256 MiB") {
					t.Fatalf("got %v", err)
				}
			}
			// Cached files fill most of the cgroup, and must give way.
			inGroup("dd", "if=/dev/zero", "of="+filepath.Join(t.TempDir(), "cached"), "bs=1M", "count=160", "conv=fsync")

			server := testserver.Start(t, options)
			client, err := mcas.Connect(ctx, server.Address())
			check(t, err)
			defer client.Close()
			refused(errOf(client.CreatePool(ctx, "large", limit)))
			refused(errOf(client.CreatePool(ctx, "each part fits", 6*64*mib, mcas.Partitions(6))))
			pool, err := client.CreatePool(ctx, "pool", limit/2)
			check(t, err)
			refused(pool.Grow(ctx, limit))
			for n := range 30 {
				check(t, pool.Put(ctx, fmt.Sprint(n), noise(4*mib, n)))
			}
			report := inGroup(testserver.Binary(t), "doctor")
			if !strings.Contains(report, "limit of 256 MiB") {
				t.Errorf("the doctor does not name the limit:\n%s", report)
			}
			server.Stop()
		})
	}
}
