// Package tensor defines the header that makes a value a tensor. docs/format.md describes it.
package tensor

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

const (
	magic     = "\x93MCTSR"
	version   = 1
	versionAt = 6
	rankAt    = 7
	dtypeAt   = 8
	shapeAt   = 32
	// The header is padded to this, so that the elements are as aligned as the value is.
	alignment = 64
)

// Limits of a header.
const (
	MaxRank   = 64
	MaxHeader = (shapeAt + 8*MaxRank + alignment - 1) / alignment * alignment
)

var elementSizes = map[string]int64{
	"bool": 1, "int8": 1, "int16": 2, "int32": 4, "int64": 8, "uint8": 1, "uint16": 2, "uint32": 4, "uint64": 8,
	"float16": 2, "bfloat16": 2, "float32": 4, "float64": 8, "complex64": 8, "complex128": 16,
	"float8_e4m3fn": 1, "float8_e4m3fnuz": 1, "float8_e5m2": 1, "float8_e5m2fnuz": 1, "float8_e8m0fnu": 1,
}

// Info is a tensor's element type and shape.
type Info struct {
	DType string
	Shape []int64
}

func (t Info) String() string { return fmt.Sprintf("%s%v", t.DType, t.Shape) }

// Size checks t and returns the length of its elements in bytes.
func (t Info) Size() (int64, error) {
	size, known := elementSizes[t.DType]
	switch {
	case !known:
		return 0, status.Errorf(status.NotSupported, "a tensor cannot have elements of type %s", status.Quote(t.DType))
	case len(t.Shape) > MaxRank:
		return 0, status.Errorf(status.TooLarge, "%d dimensions are over the limit of %d", len(t.Shape), MaxRank)
	case slices.ContainsFunc(t.Shape, func(extent int64) bool { return extent < 0 }):
		return 0, status.Errorf(status.Invalid, "a tensor cannot have the shape %v", t.Shape)
	case slices.Contains(t.Shape, 0):
		return 0, nil
	}
	for _, extent := range t.Shape {
		if extent > wire.MaxValue/size {
			return 0, status.Errorf(status.TooLarge, "a tensor of %v is over the limit of %d bytes", t, int64(wire.MaxValue))
		}
		size *= extent
	}
	return size, nil
}

func headerLength(rank int) int { return (shapeAt + 8*rank + alignment - 1) / alignment * alignment }

// Header encodes t, which Size has accepted. Equal tensors have equal headers.
func (t Info) Header() []byte {
	header := make([]byte, headerLength(len(t.Shape)))
	copy(header, magic)
	header[versionAt], header[rankAt] = version, byte(len(t.Shape))
	copy(header[dtypeAt:shapeAt], t.DType)
	for i, extent := range t.Shape {
		binary.LittleEndian.PutUint64(header[shapeAt+8*i:], uint64(extent))
	}
	return header
}

// Parse decodes the header at the start of value.
func Parse(value []byte) (Info, error) {
	if len(value) < shapeAt || string(value[:versionAt]) != magic {
		return Info{}, errors.New("it has no tensor header")
	}
	if value[versionAt] != version {
		return Info{}, fmt.Errorf("its header has version %d, and this release reads version %d", value[versionAt], version)
	}
	t := Info{DType: string(bytes.TrimRight(value[dtypeAt:shapeAt], "\x00")), Shape: make([]int64, value[rankAt])}
	if len(value) < headerLength(len(t.Shape)) {
		return Info{}, errors.New("its header is cut short")
	}
	for i := range t.Shape {
		t.Shape[i] = int64(binary.LittleEndian.Uint64(value[shapeAt+8*i:]))
	}
	if _, err := t.Size(); err != nil {
		return Info{}, err
	}
	if !bytes.HasPrefix(value, t.Header()) {
		return Info{}, errors.New("its header has stray bytes")
	}
	return t, nil
}
