package sim_test

import (
	"cmp"
	"encoding/binary"
	"errors"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

// The places of docs/format.md that a checksum guards before anything else is read.
const (
	labelSumAt  = 2040
	stateAt     = 2048
	anchorSumAt = 64
)

// resealHeaders mends the checksums of a pool's label and state, and of its log's anchors.
func resealHeaders(files [][]byte) {
	le, pool := binary.LittleEndian, files[0]
	le.PutUint64(pool[labelSumAt:], xxh3.Hash(pool[:labelSumAt]))
	fields := le.Uint64(pool[stateAt:]) << 16 >> 16
	le.PutUint64(pool[stateAt:], fields|xxh3.Hash(le.AppendUint64(nil, fields))<<48)
	for _, log := range files[1:] {
		for _, anchor := range [][]byte{log, log[pmem.BlockSize:]} {
			le.PutUint64(anchor[anchorSumAt:], xxh3.Hash(anchor[:anchorSumAt]))
		}
	}
}

func checkDamaged(original *run, damage func(*sim.Machine)) error {
	r := &run{setup: original.setup, machine: original.machine.Crash(sim.Crash{Kill: true, Keep: 1})}
	defer r.machine.Release()
	damage(r.machine)
	return attempt(func() {
		r.boot()
		r.machine.Elsewhere(func() { must(r.entry().Check().Err) })
	})
}

// FuzzRecovery changes the files that a killed server left, and opens them as a server does. hstore's FuzzOpen
// and pmem's FuzzReplay get past the checksums of the table and the frames, and this past those of the headers.
func FuzzRecovery(f *testing.F) {
	for _, field := range []uint32{8, 12, 14, 16, 24, stateAt, stateAt + 1} {
		f.Add(uint8(field), false, true, field, []byte{3})
	}
	for field := uint32(8); field < anchorSumAt; field += 8 {
		f.Add(uint8(0), true, true, field+1, []byte{0x20})
		f.Add(uint8(1), true, true, pmem.BlockSize+field, []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff})
	}
	f.Add(uint8(0), false, true, uint32(0), []byte{})
	f.Add(uint8(0), true, false, uint32(3*pmem.BlockSize), []byte{1})
	f.Add(uint8(3), false, false, uint32(pmem.DataStart+pmem.BlockSize), make([]byte, pmem.BlockSize))
	kinds := []setup{
		{store.HStore, pmem.OrdinaryFile, true}, {store.HStoreCC, pmem.OrdinaryFile, true},
		{store.HStore, pmem.OrdinaryFile, false}, {store.HStoreCC, pmem.FSDAX, true},
	}
	f.Fuzz(func(t *testing.T, kind uint8, inLog, sealed bool, at uint32, change []byte) {
		original := killedServer(t, kinds[int(kind)%len(kinds)])
		damage := func(m *sim.Machine) {
			files := m.Contents()
			file := files[0]
			if inLog {
				file = files[len(files)-1]
			}
			if copy(file[int(at)%len(file):], change); sealed {
				resealHeaders(files)
			}
		}
		err := useDamaged(original, damage)
		if errors.Is(err, storetest.ErrWrongData) && !sealed && original.engine == store.HStoreCC {
			// This engine opens without reading its table, so only the checker notices entries that became zeros.
			err = cmp.Or(checkDamaged(original, damage), err)
		}
		// A header with a good checksum is believed, so it may hide writes. It must still do no other harm.
		hidesWrites := sealed && len(change) > 0 && errors.Is(err, storetest.ErrWrongData)
		if err != nil && (len(change) == 0 || !refused(err) && !hidesWrites) {
			t.Fatal(err)
		}
	})
}
