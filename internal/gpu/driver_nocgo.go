//go:build !cgo

package gpu

import "github.com/mcas-go/mcas/internal/status"

var errNoCgo = status.Errorf(status.NotSupported, "this program was built without cgo, which CUDA needs")

type (
	owner  struct{}
	stream struct{}
)

// Loaded is false: a program without cgo cannot load the CUDA driver.
func Loaded() bool { return false }

func find(uintptr, int) (*Memory, error) { return nil, errNoCgo }
func describeDriver(*Report) error       { return errNoCgo }

func (owner) settle() error                                     { return errNoCgo }
func (owner) flush() error                                      { return errNoCgo }
func (owner) syncMemops(uintptr) error                          { return errNoCgo }
func (owner) export(uintptr, uintptr) (int, error)              { return -1, errNoCgo }
func (owner) copy(uintptr, []byte, direction) error             { return errNoCgo }
func (owner) pin([]byte) error                                  { return errNoCgo }
func (owner) openStream() (stream, error)                       { return stream{}, errNoCgo }
func (owner) copyNext(stream, uintptr, []byte, direction) error { return errNoCgo }
func (owner) closeStream(stream) error                          { return errNoCgo }
