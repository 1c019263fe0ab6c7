package native

/*
#cgo CFLAGS: -I${SRCDIR}/../../../abi/include -Wall -Werror
#cgo LDFLAGS: -ldl
#include "bridge.h"
*/
import "C"

import (
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"unsafe"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// The sizes in version 1.0 of the structs that a plugin provides. They stay when the structs grow.
const (
	firstPluginSize     = 56
	firstTensorInfoSize = 568
)

// Load opens the shared library at path, which runs its initializers. It is never unloaded.
// Errors leave it to the caller to name the plugin.
func Load(path string) (ado.Launcher, error) {
	description, err := open(path)
	if err != nil {
		return nil, err
	}
	return Adopt(unsafe.Pointer(description))
}

func open(path string) (*C.mcas_ado_plugin_t, error) {
	path, err := filepath.Abs(path) // Given a bare name, the loader would search for it.
	if err == nil {
		err = checkFile(path)
	}
	if err != nil {
		return nil, err
	}
	var texts arena
	defer texts.free()
	var problem *C.char
	entry := C.native_open(texts.text(path), &problem) //nolint:gocritic // It is about cgo's code.
	defer C.free(unsafe.Pointer(problem))
	switch {
	case problem != nil:
		return nil, errors.New(status.Printable([]byte(C.GoString(problem))))
	case entry == nil:
		return nil, errors.New("it does not export mcas_ado_plugin; use MCAS_ADO_PLUGIN in C, or goplugin.Register in Go")
	}
	return C.native_describe(entry), nil
}

// checkFile refuses what the loader would not survive: it waits for a pipe, and faults in a file that is cut short.
func checkFile(path string) error {
	info, err := os.Stat(path)
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return pathError.Err
	}
	if !info.Mode().IsRegular() {
		return errors.New("it is not a file")
	}
	file, err := elf.Open(path)
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return pathError.Err
	} else if err != nil {
		return errors.New("it is not a whole shared library")
	}
	defer file.Close()
	for _, segment := range file.Progs {
		if segment.Off+segment.Filesz > uint64(info.Size()) {
			return errors.New("it is not a whole shared library")
		}
	}
	return nil
}

// Adopt presents a mcas_ado_plugin_t that is in memory already.
func Adopt(description unsafe.Pointer) (ado.Launcher, error) {
	described := (*C.mcas_ado_plugin_t)(description)
	if err := checkDescription(described); err != nil {
		return nil, err
	}
	// In this copy, the upcalls that are newer than the plugin are null.
	upcalls := array[byte](new(arena), C.sizeof_mcas_ado_plugin_t)
	copy(upcalls, unsafe.Slice((*byte)(description), min(described.struct_size, C.sizeof_mcas_ado_plugin_t)))
	return func(facts ado.Launch) (ado.Plugin, error) {
		return launch((*C.mcas_ado_plugin_t)(address(upcalls)), facts)
	}, nil
}

func checkDescription(upcalls *C.mcas_ado_plugin_t) error {
	if upcalls == nil {
		return errors.New("its mcas_ado_plugin returned null; a Go plugin must call goplugin.Register once, from init")
	}
	switch major, minor := upcalls.abi_version>>16, upcalls.abi_version&0xffff; {
	case major != C.MCAS_ADO_ABI_MAJOR || minor > C.MCAS_ADO_ABI_MINOR:
		return status.Errorf(status.VersionMismatch, "it was built for version %d.%d of the plugin interface, and this server has version %d.%d",
			major, minor, C.MCAS_ADO_ABI_MAJOR, C.MCAS_ADO_ABI_MINOR)
	case upcalls.struct_size < firstPluginSize:
		return fmt.Errorf("its struct_size is %d, and must be at least %d", upcalls.struct_size, firstPluginSize)
	case upcalls.do_work == nil:
		return errors.New("it has no do_work")
	}
	return nil
}
