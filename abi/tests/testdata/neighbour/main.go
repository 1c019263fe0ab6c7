// Command neighbour is somebody else's Go shared library, built with Go's defaults.
package main

import "C"

import (
	"runtime"
	"sync/atomic"
)

var nowhere *int

// neighbour_work returns 1 once it has collected garbage beside a loop that only a signal can preempt, and has
// recovered from a fault. So it needs both SIGURG and SIGSEGV to reach its runtime.
//
//export neighbour_work
func neighbour_work() (result C.int) {
	var spinning, stop atomic.Bool
	go func() {
		for spinning.Store(true); !stop.Load(); {
		}
	}()
	for !spinning.Load() {
		runtime.Gosched()
	}
	runtime.GC()
	stop.Store(true)
	defer func() {
		if recover() != nil {
			result = 1
		}
	}()
	return C.int(*nowhere)
}

func main() {}
