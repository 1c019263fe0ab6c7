package main

// #include "bridge.h"
import "C"

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport/verbs"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

//export goConnect
func goConnect(caller *C.caller_t, address C.span_t, options *C.mcas_connect_options_t, result *C.mcas_client_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "client")
	target, settings := strings.Clone(stringOf(address, "address")), connectOptions(options)
	startPoller()
	if caller.fork_generation > 0 {
		verbs.Isolate()
	}
	client, err := mcas.Connect(contextOf(caller), target, settings...)
	if err == nil {
		*result = publish(caller, kindClient, client, client.Close)
	}
	return report(caller, err)
}

func connectOptions(given *C.mcas_connect_options_t) []mcas.Option {
	var options C.mcas_connect_options_t
	if given != nil {
		options = optionsOf(given, given.struct_size, C.sizeof_mcas_connect_options_t, "mcas_connect_options_t")
	}
	settings := []mcas.Option{mcas.WithCredentials(credentialsOf(options.credentials))}
	if options.timeout_ms != 0 {
		settings = append(settings, mcas.WithTimeout(durationOf(options.timeout_ms)))
	}
	return settings
}

var pollerStarted atomic.Bool

// startPoller makes the Go runtime open its two descriptors at a moment when there is room. It would
// otherwise do so at its first timer, and end the process if that failed. Doing it at load would break
// a daemon that begins by closing every descriptor.
func startPoller() {
	if pollerStarted.Load() {
		return
	}
	var room [2]int
	if err := unix.Pipe2(room[:], unix.O_CLOEXEC); err != nil {
		refuse(mcas.ErrMaxReached, "cannot open a descriptor: %v; close some or raise `ulimit -n`", err)
	}
	_ = unix.Close(room[0])
	_ = unix.Close(room[1])
	time.Sleep(time.Nanosecond)
	pollerStarted.Store(true)
}

//export goDisconnect
func goDisconnect(caller *C.caller_t, client C.mcas_client_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	c := withdraw[mcas.Client](client, kindClient)
	if caller.checks_running > 0 { // Close may wait for the very call that is running the check.
		go c.Close()
		return C.MCAS_OK
	}
	return report(caller, c.Close())
}

// The names lie in the library's own data, not on a heap, where a leak checker would take them for lost.
var (
	staticLock  sync.Mutex
	staticRoom  [256]byte
	staticRest  = block(staticRoom[:])
	staticTexts = map[string]C.address_t{}
)

// staticText returns one of a few names as C text, which lasts for good.
func staticText(name string) C.address_t {
	staticLock.Lock()
	defer staticLock.Unlock()
	if staticTexts[name] == 0 {
		staticTexts[name] = addressOf(staticRest.text(name))
	}
	return staticTexts[name]
}

//export goGetTransport
func goGetTransport(caller *C.caller_t, client C.mcas_client_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "transport")
	*result = staticText(clientOf(client).Transport())
	return C.MCAS_OK
}

//export goGetStatistics
func goGetStatistics(caller *C.caller_t, client C.mcas_client_t, result *C.address_t, count *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "counters")
	need(count, "count")
	values, err := clientOf(client).Statistics(contextOf(caller))
	if err != nil {
		return report(caller, err)
	}
	names := slices.Sorted(maps.Keys(values))
	b := allocate(roomFor[C.mcas_counter_t](len(names)) + roomForText(names...))
	*result, *count = b.address(), C.uint64_t(len(names))
	counters := carve[C.mcas_counter_t](&b, len(names))
	for i, name := range names {
		counters[i] = C.mcas_counter_t{name: b.text(name), value: C.uint64_t(values[name])}
	}
	return C.MCAS_OK
}
