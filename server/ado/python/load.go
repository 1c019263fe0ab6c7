package python

/*
#cgo CFLAGS: -Wall -Werror
#cgo LDFLAGS: -ldl
#include "embed.h"
*/
import "C"

import (
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/native"
)

//go:embed boot.py
var boot string

// A process has one interpreter, which all layers share.
var started struct {
	sync.Once
	err error
}

// Load imports the class that name gives as "/path/file.py:Class" or "package.module:Class". The thread of the
// first Load becomes Python's main thread, so call it, and the plugin, from one goroutine that is locked to its
// thread. Errors leave it to the caller to name the plugin.
func (i Interpreter) Load(name string) (ado.Launcher, error) {
	if started.Do(func() { started.err = i.start() }); started.err != nil {
		return nil, fmt.Errorf("cannot start %q: %w", i.Executable, started.err)
	}
	path, err := json.Marshal(i.Path)
	if err != nil {
		return nil, err
	}
	cPath, cName := C.CString(string(path)), C.CString(name)
	defer free(cPath, cName)
	var problem *C.char
	description := C.python_load(cPath, cName, &problem) //nolint:gocritic // It is about cgo's code.
	if description == nil {
		return nil, takeProblem(problem)
	}
	return native.Adopt(description)
}

func (i Interpreter) start() error {
	for name, value := range map[string]string{
		"PYTHONHOME":              i.Home, // Python takes an empty one for none.
		"PYTHONUNBUFFERED":        "1",
		"PYTHONUTF8":              "1",
		"PYTHONDONTWRITEBYTECODE": "1",
		"PYTHONNOUSERSITE":        "1", // The home folder is closed. Path has what counts.
	} {
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	library, executable, source := C.CString(i.Library), C.CString(i.Executable), C.CString(boot)
	defer free(library, executable, source)
	if problem := C.python_start(library, executable, source); problem != nil {
		return takeProblem(problem)
	}
	return nil
}

func takeProblem(problem *C.char) error {
	defer free(problem)
	return errors.New(status.Printable([]byte(C.GoString(problem))))
}

func free(texts ...*C.char) {
	for _, text := range texts {
		C.free(unsafe.Pointer(text))
	}
}
