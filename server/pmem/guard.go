package pmem

import (
	"runtime/debug"

	"github.com/mcas-go/mcas/internal/status"
)

// Guard runs work, and turns a fault in a mapping into an error. The kernel has no other way to report a
// file that was truncated under us, or a medium that cannot be read.
func Guard(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			if _, isFault := cause.(interface{ Addr() uintptr }); !isFault {
				panic(cause)
			}
			err = ErrFault
		}
	}()
	return work()
}

// ErrFault is the error for a mapping that cannot be read or written.
var ErrFault = status.Errorf(status.Corrupt, "its file was cut short while it was open, or its medium has failed")
