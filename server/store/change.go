package store

import (
	"encoding/binary"

	"github.com/mcas-go/mcas/internal/wire"
)

// Limits of one Apply.
const (
	MaxChanges     = 128
	MaxPatches     = 16
	MaxChangedKeys = 192 << 10 // in bytes, together
	MaxChangeValue = 1 << 10   // of a Change's Value; more goes in an Upload
	// PatchFrom is the shortest value that can be patched. A shorter one is replaced whole.
	PatchFrom = 64<<10 + 1
)

// ChangeKind says what a Change does.
type ChangeKind uint8

// The kinds.
const (
	Set   ChangeKind = iota + 1 // gives the key Upload's bytes if there is one, or else Value
	Erase                       // removes the key if it exists
	Patch                       // replaces ranges of the value; Upload has them in order, as AppendRange makes them
)

// Change is one key's part in Pool.Apply.
type Change struct {
	Kind   ChangeKind
	Key    []byte
	Value  []byte
	Upload Upload // with all its bytes; a successful Apply ends it
}

// RangeHeaderSize is the length of what precedes the bytes of a range in a patch.
const RangeHeaderSize = 16

// AppendRange appends the header of size new bytes at an offset within a value.
func AppendRange(b []byte, offset, size uint64) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, offset), size)
}

// Fits returns how many of the leading changes one Apply takes: at least one, if there are any.
func Fits(changes []Change) int {
	keyBytes, patches := 0, 0
	for i, change := range changes {
		if keyBytes += len(change.Key); change.Kind == Patch {
			patches++
		}
		if i == MaxChanges || patches > MaxPatches || keyBytes > MaxChangedKeys && i > 0 {
			return i
		}
	}
	return len(changes)
}

// IsMemory reports whether key holds plugins' memory, and so is left out of Info.Count.
func IsMemory(key []byte) bool { return wire.IsMemoryKey(key) }
