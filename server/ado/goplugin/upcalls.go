package goplugin

/*
#cgo CFLAGS: -I${SRCDIR}/../../../abi/include
#include "bridge.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/cgo"
	"runtime/debug"
	"strings"
	"unsafe"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

//export gopluginIsRegistered
func gopluginIsRegistered() bool { return len(registered) == 1 && registered[0] != nil }

//export gopluginLaunch
func gopluginLaunch(told *C.mcas_ado_launch_t, state *C.uintptr_t) C.mcas_status_t {
	facts := ado.Launch{Pool: poolInfo(told.pool), Params: map[string]string{}, Layer: int(told.layer)}
	for _, param := range unsafe.Slice(told.params, told.param_count) {
		facts.Params[string(view(param.name))] = string(view(param.value))
	}
	code, text := attempt(func() error {
		plugin, err := registered[0](facts)
		if err != nil {
			return err
		}
		if plugin == nil {
			return errors.New("its launcher returned no plugin")
		}
		*state = C.uintptr_t(cgo.NewHandle(plugin))
		return nil
	})
	if text != nil {
		defer C.free(unsafe.Pointer(text))
		C.mcas_ado_fail_launch(told, code, text)
	}
	return code
}

//export gopluginDoWork
func gopluginDoWork(state C.uintptr_t, shown *C.mcas_ado_work_t) C.mcas_status_t {
	w := newWork(shown)
	code, text := attempt(func() error { return cgo.Handle(state).Value().(ado.Plugin).DoWork(w) })
	w.end()
	switch {
	case text != nil:
		defer C.free(unsafe.Pointer(text))
		return C.mcas_ado_fail(shown, code, text)
	case w.eraseTarget:
		return C.MCAS_ADO_ERASE_TARGET
	}
	return C.MCAS_OK
}

//export gopluginClusterEvent
func gopluginClusterEvent(state C.uintptr_t, sender, kind, message *C.char) {
	notify(state, func(listener ado.ClusterListener) {
		listener.ClusterEvent(C.GoString(sender), C.GoString(kind), C.GoString(message))
	})
}

//export gopluginPoolDeleted
func gopluginPoolDeleted(state C.uintptr_t) { notify(state, ado.DeletionListener.PoolDeleted) }

//export gopluginShutdown
func gopluginShutdown(state C.uintptr_t) { notify(state, ado.ShutdownListener.Shutdown) }

func notify[Listener any](state C.uintptr_t, upcall func(Listener)) {
	if listener, ok := cgo.Handle(state).Value().(Listener); ok {
		_ = guard(func() { upcall(listener) }) // Nobody waits for it, and a panic is logged.
	}
}

// attempt returns an upcall's status. A failure comes with a text, which must be freed.
func attempt(upcall func() error) (code C.mcas_status_t, text *C.char) {
	describe := func(err error) {
		code = C.mcas_status_t(status.PluginFailed)
		if known, ok := errors.AsType[status.Code](err); ok && known < 0 {
			code = C.mcas_status_t(known)
		}
		text = C.CString(strings.ReplaceAll(err.Error(), "\x00", "\uFFFD"))
	}
	// An error's methods are the plugin's code too.
	if panicked := guard(func() {
		if err := upcall(); err != nil {
			describe(err)
		}
	}); panicked != nil {
		describe(panicked)
	}
	return code, text
}

// guard turns a panic into an error.
func guard(upcall func()) (err error) {
	// A write to a value that was given for reading then panics too.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			fmt.Fprintf(os.Stderr, "recovered from a panic: %v\n%s", cause, debug.Stack())
			err = fmt.Errorf("panic: %v%s", cause, panicSite())
		}
	}()
	upcall()
	return nil
}

// panicSite names the line that panicked, for the deferred function that has recovered.
func panicSite() string {
	var callers [32]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(3, callers[:])])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		ours := strings.HasPrefix(frame.Function, "github.com/mcas-go/mcas/server/ado/goplugin.")
		if !ours && !strings.HasPrefix(frame.Function, "runtime.") && !strings.HasPrefix(frame.Function, "internal/") {
			return fmt.Sprintf(" (%s:%d)", filepath.Base(frame.File), frame.Line)
		}
	}
	return ""
}
