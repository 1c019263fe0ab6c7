package dump

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/spool"
)

const (
	// batchBytes and batchKeys bound what travels in one batch. A larger value travels alone.
	batchBytes = 8 << 20
	batchKeys  = 4096
	// heapLimit is the largest value that is held in the process's own memory.
	heapLimit = 64 << 20
)

// inParallel calls work with each number below count, until one fails. It is for calls that have no batch.
func inParallel(count int, work func(int) error) error {
	const callsAtOnce = 16
	var taken atomic.Int64
	var workers sync.WaitGroup
	errs := make([]error, min(count, callsAtOnce))
	for worker := range errs {
		workers.Go(func() {
			for i := int(taken.Add(1)); i <= count; i = int(taken.Add(1)) {
				if errs[worker] = work(i - 1); errs[worker] != nil {
					taken.Store(int64(count))
					return
				}
			}
		})
	}
	workers.Wait()
	return cmp.Or(errs...)
}

// buffer is memory that is used again and again for values in transit.
type buffer []byte

// lend calls use with size bytes. Above heapLimit they are a temporary file.
func (b *buffer) lend(size int, use func([]byte) error) error {
	if size <= heapLimit {
		if size > len(*b) {
			*b = make([]byte, min(max(size, 2*len(*b)), heapLimit))
		}
		return use((*b)[:size])
	}
	memory, err := mapTemporaryFile(size)
	if err != nil {
		return fmt.Errorf("cannot hold a value of %d bytes in %q: %w; set TMPDIR to a folder with room", size, os.TempDir(), cmp.Or(errors.Unwrap(err), err))
	}
	defer func() { _ = unix.Munmap(memory) }()
	return use(memory)
}

func mapTemporaryFile(size int) ([]byte, error) {
	file, err := spool.New()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return spool.Map(file, size)
}
