package gpu

import (
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
)

const (
	chunkBytes = 1 << 20
	// Transfers beyond this many at once go through pageable memory, which is slower but never waits.
	maxKeptStagings = 16
)

// staging is two chunks of host memory. They are mapped here and only pinned by the driver, because
// memory from cuMemHostAlloc would vanish when the application destroyed or reset the context.
type staging struct {
	memory []byte
	kept   bool
}

var stagings struct {
	sync.Mutex
	idle []*staging
	kept int
}

func takeStaging(o owner) (*staging, error) {
	stagings.Lock()
	defer stagings.Unlock()
	if last := len(stagings.idle) - 1; last >= 0 {
		s := stagings.idle[last]
		stagings.idle = stagings.idle[:last]
		return s, nil
	}
	memory, err := unix.Mmap(-1, 0, 2*chunkBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, status.Errorf(status.MaxReached, "cannot map %d bytes to stage a GPU copy: %v", 2*chunkBytes, err)
	}
	// Copy-on-write after a fork would part this process from the pages that the GPU knows.
	kept := stagings.kept < maxKeptStagings && unix.Madvise(memory, unix.MADV_DONTFORK) == nil && o.pin(memory) == nil
	if kept {
		stagings.kept++
	}
	return &staging{memory: memory, kept: kept}, nil
}

func (s *staging) release() {
	if !s.kept {
		_ = unix.Munmap(s.memory) // It fails only for a range that is not a mapping.
		return
	}
	stagings.Lock()
	defer stagings.Unlock()
	stagings.idle = append(stagings.idle, s)
}
