// Command abi is libmcasclient.so, the C face of the Go client. Build it with build.sh.
//
// include/mcas.h is its manual. The functions declared there are in exports.c, which passes the fork
// guard and calls the Go functions in this package. Those only convert arguments and results.
package main

// #cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter
// #cgo LDFLAGS: -ldl -Wl,--wrap=sigaction
// #include "bridge.h"
import "C"

import (
	"context"
	"runtime"

	"github.com/mcas-go/mcas/internal/descriptor"
)

// Calls wait inside Go, each holding one of the runtime's processors. With this many, the host's
// threads share the cores as the kernel decides, and do not queue behind each other.
const leastProcessors = 64

var background = context.Background()

func init() {
	runtime.GOMAXPROCS(max(leastProcessors, runtime.NumCPU()))
	descriptor.Track(socketTracker{})
	C.host_restore()
}

func main() {}

// goAttach is a thread's first call. It grows the stack on which the thread runs Go, which is built
// never to shrink: a signal handler that the host installs without SA_ONSTACK runs there too, and would
// overflow the few kilobytes that Go starts with.
//
//export goAttach
func goAttach() {
	var room [96 << 10]byte
	occupy(room[:])
}

//go:noinline
func occupy([]byte) {}

type socketTracker struct{}

func (socketTracker) Lock()         { C.sockets_lock() }
func (socketTracker) Unlock()       { C.sockets_unlock() }
func (socketTracker) Add(fd int)    { C.sockets_add(C.int(fd)) }
func (socketTracker) Remove(fd int) { C.sockets_remove(C.int(fd)) }
