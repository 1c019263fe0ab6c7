package heap

import (
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
)

// A device starts with a header: a magic number with a version, a commit word, and two places for the
// table. A change writes the whole table to the place that is not in use, and then the commit word, which
// holds that place, the table's length and its checksum.
const (
	deviceMagic  = "MCASDAX"
	commitWordAt = 64
	tablesAt     = 4096
	lengthBits   = 23
)

// regionTable gives each file's units, in order.
type regionTable map[string][]uint32

func (t regionTable) encode() []byte {
	var b []byte
	for _, name := range slices.Sorted(maps.Keys(t)) {
		b = append(le.AppendUint16(b, uint16(len(name))), name...)
		runs := runsOf(t[name])
		b = le.AppendUint32(b, uint32(len(runs)))
		for _, run := range runs {
			b = le.AppendUint32(le.AppendUint32(b, uint32(run.offset)), uint32(run.size))
		}
	}
	return b
}

// runsOf joins consecutive units.
func runsOf(units []uint32) []extent {
	var runs []extent
	for _, unit := range units {
		if last := len(runs) - 1; last >= 0 && runs[last].end() == uint64(unit) {
			runs[last].size++
		} else {
			runs = append(runs, extent{uint64(unit), 1})
		}
	}
	return runs
}

func decodeRegionTable(b []byte, units uint64) (regionTable, bool) {
	t, owned := regionTable{}, make([]bool, units)
	for len(b) > 0 {
		if len(b) < 2 || len(b) < 2+int(le.Uint16(b))+4 {
			return nil, false
		}
		name := string(b[2:][:le.Uint16(b)])
		runs := uint64(le.Uint32(b[2+len(name):]))
		if b = b[2+len(name)+4:]; runs*8 > uint64(len(b)) || t[name] != nil {
			return nil, false
		}
		for ; runs > 0; runs, b = runs-1, b[8:] {
			run := extent{uint64(le.Uint32(b)), uint64(le.Uint32(b[4:]))}
			for unit := run.offset; unit < run.end(); unit++ {
				if unit >= units || owned[unit] {
					return nil, false
				}
				owned[unit], t[name] = true, append(t[name], uint32(unit))
			}
		}
		if t[name] == nil {
			return nil, false
		}
	}
	return t, true
}

func regionCommitWord(place uint64, table []byte) uint64 {
	return (xxh3.Hash(table)|1)<<(lengthBits+1) | uint64(len(table))<<1 | place
}

func (r *Regions) tablePlace(place uint64) []byte {
	size := uint64(len(r.header)-tablesAt) / 2
	return r.header[tablesAt+place*size:][:size]
}

// load reads the table, and claims a blank device.
func (r *Regions) load() error {
	own := le.Uint64(append([]byte(deviceMagic), pmem.FormatVersion))
	switch found := le.Uint64(r.header); {
	case found == own:
	case found<<8 == own<<8:
		return pmem.VersionError(uint32(found >> 56))
	case slices.ContainsFunc(r.header, func(b byte) bool { return b != 0 }):
		return status.Errorf(status.Invalid, "it holds data that MCAS did not write; if that can go, zero its first 2 MiB (`daxio -z`)")
	default:
		pmem.Publish(r.header, own)
	}
	// Also when nothing was stored here: a killed server may have left either word in the cache.
	r.device.Flush(r.header[:commitWordAt+8])
	r.device.Fence()

	r.table = regionTable{}
	word := le.Uint64(r.header[commitWordAt:])
	if word == 0 {
		return nil
	}
	stored := r.tablePlace(word & 1)
	stored = stored[:min(word>>1%(1<<lengthBits), uint64(len(stored)))]
	if regionCommitWord(word&1, stored) != word {
		return pmem.Corrupt("its table of regions fails its checksum")
	}
	var ok bool
	if r.table, ok = decodeRegionTable(stored, r.units); !ok {
		return pmem.Corrupt("its table of regions does not fit the device, which may have shrunk")
	}
	return nil
}

// change durably applies edit to the table, or leaves it as it is. The caller holds the lock.
func (r *Regions) change(edit func(regionTable)) error {
	next := maps.Clone(r.table)
	edit(next)
	encoded, place := next.encode(), le.Uint64(r.header[commitWordAt:])&1^1
	if len(encoded) > len(r.tablePlace(place)) {
		return status.Errorf(status.MaxReached, "the table of regions on %q is full; delete some pools", r.device.Path())
	}
	r.device.Copy(r.tablePlace(place), encoded)
	r.device.Fence()
	r.device.Flush(pmem.Publish(r.header[commitWordAt:], regionCommitWord(place, encoded)))
	r.device.Fence()
	r.table = next
	return nil
}
