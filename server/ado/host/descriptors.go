package host

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/ado/link"
)

// dropInherited keeps from the plugins whatever the server's own parent left open in it.
func dropInherited() error {
	entries, err := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		if fd, _ := strconv.Atoi(entry.Name()); fd > link.PoolFD {
			unix.CloseOnExec(fd)
		}
	}
	return err
}
