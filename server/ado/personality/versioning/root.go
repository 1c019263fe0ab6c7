package versioning

import (
	"encoding/binary"

	"github.com/mcas-go/mcas/internal/personality"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// A key's value is the magic number, the format's number, and an entry for each version, newest first.
const (
	magic      = "\x93MCVER"
	format     = 1
	headerSize = personality.VersioningRootSize
	entrySize  = 16
)

var le = binary.LittleEndian

type version struct {
	memory   ado.MemoryID
	unixNano int64
}

// load returns the versions of the call's key. Zeros count as none only in a key that this put has created: in
// any other, they are somebody's data.
func load(work ado.Work, putting bool) ([]version, error) {
	if work.Value() == nil {
		return nil, status.Errorf(status.Invalid, "versions cannot be kept under the empty key")
	}
	root := work.Value().Bytes()
	if putting && work.NewRoot() && len(root) <= headerSize && string(root) == string(make([]byte, len(root))) {
		return nil, nil
	}
	if len(root) < headerSize || string(root[:len(magic)]) != magic {
		return nil, status.Errorf(status.Invalid, "key %s has a value that the versioning plugin did not write; erase it, or use another key", status.Quote(work.Key()))
	}
	if stored := le.Uint16(root[len(magic):]); stored != format {
		return nil, status.Errorf(status.NotSupported, "key %s lists its versions in format %d, and this release reads format %d", status.Quote(work.Key()), stored, format)
	}
	entries := root[headerSize:]
	if len(entries)%entrySize != 0 || len(entries) > (maxDepth+1)*entrySize {
		return nil, status.Errorf(status.Corrupt, "the list of versions in key %s is damaged: it cannot have %d bytes", status.Quote(work.Key()), len(root))
	}
	versions := make([]version, len(entries)/entrySize, len(entries)/entrySize+1)
	for i := range versions {
		versions[i] = version{ado.MemoryID(le.Uint64(entries[i*entrySize:])), int64(le.Uint64(entries[i*entrySize+8:]))}
	}
	return versions, nil
}

func store(value ado.Value, versions []version) error {
	if size := headerSize + entrySize*len(versions); size != value.Len() {
		if err := value.Resize(size); err != nil {
			return err
		}
	}
	root, err := value.Edit()
	if err != nil {
		return err
	}
	root = le.AppendUint16(append(root[:0], magic...), format)
	for _, v := range versions {
		root = le.AppendUint64(le.AppendUint64(root, uint64(v.memory)), uint64(v.unixNano))
	}
	return nil
}
