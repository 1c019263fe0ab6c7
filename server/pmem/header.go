package pmem

import (
	"encoding/binary"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
)

// FormatVersion is the version of everything stored: pools, logs and region tables.
const FormatVersion = 1

// The layout of a pool's start. The engine has the lines from RootStart to journalStart, and all from
// DataStart on.
const (
	labelSize    = 2048
	stateAt      = labelSize
	RootStart    = 4096
	journalStart = 8192
	DataStart    = 256 << 10
)

// The fields of a label.
const (
	poolMagic     = "MCASPOOL"
	versionAt     = 8
	engineAt      = 12
	nameLengthAt  = 14
	identityAt    = 16
	ownerLengthAt = 24
	evictsAt      = 26
	partAt        = 32
	nameAt        = 64 // The owner follows the name.
	labelSumAt    = labelSize - 8
)

// MaxName is the most that a label holds of name and owner together.
const MaxName = labelSumAt - nameAt

var le = binary.LittleEndian

// Label is what never changes about a pool.
type Label struct {
	Name     string
	Owner    string // the identity that created it, if the server had any
	Engine   uint16
	Identity uint64 // random, so it tells this pool from an earlier one of the same name
	Evicts   bool
	Part     placement.Part
}

func (l Label) write(b []byte) {
	copy(b, poolMagic)
	le.PutUint32(b[versionAt:], FormatVersion)
	le.PutUint16(b[engineAt:], l.Engine)
	le.PutUint16(b[nameLengthAt:], uint16(len(l.Name)))
	le.PutUint64(b[identityAt:], l.Identity)
	le.PutUint16(b[ownerLengthAt:], uint16(len(l.Owner)))
	_, _ = binary.Encode(b[evictsAt:], le, l.Evicts) // Both have a fixed size, and room.
	_, _ = binary.Encode(b[partAt:], le, l.Part)
	copy(b[nameAt:labelSumAt], l.Name+l.Owner)
	le.PutUint64(b[labelSumAt:], xxh3.Hash(b[:labelSumAt]))
}

// ReadLabel checks and decodes the label at the start of a pool.
func ReadLabel(b []byte) (Label, error) {
	switch {
	case len(b) < labelSize:
		return Label{}, Corrupt("its file is cut short, at %d bytes", len(b))
	case string(b[:len(poolMagic)]) != poolMagic:
		return Label{}, Corrupt("its file does not start with the magic number of a pool")
	case le.Uint32(b[versionAt:]) != FormatVersion:
		return Label{}, VersionError(le.Uint32(b[versionAt:]))
	case le.Uint64(b[labelSumAt:]) != xxh3.Hash(b[:labelSumAt]) || int(le.Uint16(b[nameLengthAt:]))+int(le.Uint16(b[ownerLengthAt:])) > MaxName:
		return Label{}, Corrupt("its header fails its checksum")
	}
	name := b[nameAt:][:le.Uint16(b[nameLengthAt:])]
	owner := b[nameAt+len(name):][:le.Uint16(b[ownerLengthAt:])]
	label := Label{Name: string(name), Owner: string(owner), Engine: le.Uint16(b[engineAt:]), Identity: le.Uint64(b[identityAt:]), Evicts: b[evictsAt] != 0}
	_, _ = binary.Decode(b[partAt:], le, &label.Part)
	// So a later release can give the unused bytes a meaning, and only the pools that use it are refused here.
	var known [labelSize]byte
	label.write(known[:])
	for at, stored := range b[:labelSumAt] {
		if stored != known[at] {
			return Label{}, UnknownFeature("the value %d at byte %d of its label", stored, at)
		}
	}
	return label, nil
}

// UnknownFeature is the error for sound data of this version that only a later release can have written.
func UnknownFeature(format string, args ...any) error {
	return status.Errorf(status.VersionMismatch,
		"it has %s, which this release does not know; use the release that wrote it, or a later one", fmt.Sprintf(format, args...))
}

// VersionError is the error for data in another version of the format.
func VersionError(found uint32) error {
	return status.Errorf(status.VersionMismatch,
		"it has format version %d, and this release reads version %d; use the release that wrote it, or a later one", found, FormatVersion)
}

// state says what a pool needs if it is found like this. It is one word, so that it cannot be torn:
// a kind in 8 bits, a boot in 40, and a checksum of them in 16.
type state uint64

const (
	stateWhole   = iota + 1 // only its journal
	stateLogged             // its log
	stateExposed            // the pages that the kernel held during that boot
)

func newState(kind, boot uint64) state {
	fields := kind | boot<<24>>16
	return state(fields | xxh3.Hash(le.AppendUint64(nil, fields))<<48)
}

func (s state) kind() uint64 { return uint64(s) & 0xff }

func (s state) check() error {
	switch {
	case s.kind() < stateWhole || s != newState(s.kind(), uint64(s)>>8):
		return Corrupt("its header fails its checksum")
	case s.kind() > stateExposed:
		return UnknownFeature("state %d", s.kind())
	}
	return nil
}
