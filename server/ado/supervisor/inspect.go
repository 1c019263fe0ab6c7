package supervisor

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
)

const maxThreads = 1024

// checkUse enforces what resource limits cannot: the limit on threads is for a whole user, and the one on
// memory does not count pages that were copied from the pool.
func (p *process) checkUse() error {
	pid, memoryLimit := p.pid, p.setup.MemoryLimit
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // It may have just ended.
	field := func(name string) (number uint64) {
		_, after, _ := strings.Cut(string(text), "\n"+name+":")
		_, _ = fmt.Sscan(after, &number)
		return number
	}
	// The figures vanish with the first thread. That is brief when the whole process ends, unless it is huge.
	if p.headless++; !strings.Contains(string(text), "\nState:\tZ") || field("Threads") < 2 {
		p.headless = 0
	}
	switch {
	case p.headless > int(time.Second/watchEvery):
		return errors.New("the plugin host was ended, since a plugin ended its first thread")
	case (field("RssAnon")+field("VmSwap")+field("VmPTE"))<<10 > memoryLimit:
		return fmt.Errorf("the plugin host was ended, since it passed its limit of %d MiB of memory; raise ado_memory_bytes", memoryLimit>>20)
	case field("Threads") > maxThreads:
		return fmt.Errorf("the plugin host was ended, since it passed its limit of %d threads", maxThreads)
	}
	return nil
}

// checkUnmapped asks the kernel, not the process, whether run is gone from its windows. It has no way to map the
// pool again, or to move what it has, so the answer stays true.
func checkUnmapped(pid int, windows []uint64, run pmem.Run) error {
	maps, err := os.Open(fmt.Sprintf("/proc/%d/maps", pid))
	if err != nil {
		return err
	}
	defer maps.Close()
	lines, count := bufio.NewScanner(maps), 0
	for ; lines.Scan(); count++ {
		var start, end, inode uint64
		var skipped string
		if _, err := fmt.Sscanf(lines.Text(), "%x-%x %s %s %s %d", &start, &end, &skipped, &skipped, &skipped, &inode); err != nil {
			return err
		}
		for _, window := range windows {
			if inode != 0 && link.Intersect(pmem.Run{Offset: start, Size: end - start}, pmem.Run{Offset: window + run.Offset, Size: run.Size}).Size > 0 {
				return errors.New("it is still mapped")
			}
		}
	}
	if count == 0 { // as when its first thread has ended, and the others go on
		return errors.New("its mappings cannot be read")
	}
	return lines.Err()
}

func hasEnded(pid int) bool {
	var info unix.Siginfo
	return unix.Waitid(unix.P_PID, pid, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil) != nil || info.Signo != 0
}
