package hstore

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestShiftCRCMatchesARecomputation(t *testing.T) {
	for _, trailing := range []int{0, 1, 2, 3, 255, 256, 4097, 1<<20 + 1} {
		for _, size := range []int{1, 7, 1000} {
			value, data := storetest.Bytes(1, 5+size+trailing), storetest.Bytes(2, size)
			got := crc32.ChecksumIEEE(value) ^ shiftCRC(crc32.ChecksumIEEE(value[5:][:size])^crc32.ChecksumIEEE(data), uint64(trailing))
			if copy(value[5:], data); got != crc32.ChecksumIEEE(value) {
				t.Errorf("wrong for %d bytes with %d after them", size, trailing)
			}
		}
	}
	if shiftCRC(shiftCRC(1, 3<<30), 3<<30) != shiftCRC(1, 6<<30) {
		t.Error("wrong past 4 GiB")
	}
}

const testSize = 768 << 10

func newFile(t testing.TB) (pmem.Folder, pmem.File) {
	machine := sim.New(pmem.FSDAX, 1)
	t.Cleanup(machine.Release)
	file, err := machine.Folder().Create("pool", testSize)
	must(t, err)
	return machine.Folder(), file
}

func open(folder pmem.Folder, file pmem.File) (*Pool, error) {
	recovery := pmem.NewRecovery(folder, file, "log")
	if err := recovery.Redo(); err != nil {
		return nil, err
	}
	return Open(recovery, true)
}

func newPool(t testing.TB, engine store.Engine, size uint64) *Pool {
	folder, file := newFile(t)
	must(t, Format(file, pmem.FSDAX, Layout{Label: pmem.Label{Engine: uint16(engine)}, Size: size, Seed: 1}))
	p, err := open(folder, file)
	must(t, err)
	return p
}

func TestKeysWithOneHomeSplitTheTable(t *testing.T) {
	p, want := newPool(t, store.HStoreCC, testSize), map[string]storetest.Record{}
	for i := 0; len(want) < 3*neighbourhood/2; i++ {
		if key := fmt.Append(nil, i); homeOf(p.hash(key)) == blockSlots-1 {
			must(t, storetest.Put(p, key, key, store.Write{}))
			want[string(key)] = storetest.Record{Bytes: key}
		}
	}
	must(t, p.Check())
	must(t, storetest.Compare(p, want))
}

// sampleImage is a pool that has grown, with every form of entry, in two blocks.
func sampleImage(f *testing.F, engine store.Engine) []byte {
	p := newPool(f, engine, testSize/3*2)
	must(f, storetest.Grow(p, testSize/3*2, testSize))
	for i := range splitFrom + 2 {
		must(f, storetest.Put(p, fmt.Append(nil, i), nil, store.Write{}))
	}
	for i, size := range []int{8, 100, 5000} {
		must(f, storetest.Put(p, fmt.Append(nil, i), make([]byte, size), store.Write{}))
		must(f, storetest.Put(p, []byte(strings.Repeat("k", 100+i)), make([]byte, size), store.Write{}))
	}
	must(f, p.Close())
	return bytes.Clone(p.volume.Bytes())
}

// reseal mends the checksums around a change, so that the fuzzer gets past them.
func reseal(image []byte, at uint64) {
	line, root := (*pmem.Line)(image[at&^(pmem.LineSize-1):]), (*pmem.Line)(image[rootAt:])
	switch e := (*entry)(line); {
	case at >= intentsAt && at < intentsEnd:
		line.SetWord(intentSumAt, xxh3.Hash(line[:intentSumAt]))
	case at >= pmem.DataStart && !e.empty():
		root.SetWord(rootDigestAt, root.Word(rootDigestAt)-uint64(e.check())+uint64(e.sum()))
		e.seal()
	}
	root.SetWord(rootSumAt, xxh3.Hash(root[:rootSumAt])^xxh3.Hash(image[directoryAt:][:8*maxSegments]))
}

// FuzzOpen changes a pool. The result must be refused or work, and stay whole if it was.
func FuzzOpen(f *testing.F) {
	images := map[bool][]byte{false: sampleImage(f, store.HStore), true: sampleImage(f, store.HStoreCC)}
	for persistent, image := range images {
		f.Add(persistent, false, uint32(8192), []byte{1, 0, 1})
		f.Add(persistent, true, uint32(intentsAt), le.AppendUint64(le.AppendUint64(le.AppendUint64(nil, 700<<10), pmem.DataStart), 9000))
		starts := []int{rootAt, directoryAt}
		for at := pmem.DataStart; at < len(image); at += pmem.LineSize {
			if e := (*entry)(image[at:]); e.check() == e.sum() && e[valueFormAt] == external {
				starts = append(starts, at)
			}
		}
		for _, start := range starts {
			for at := start; at < start+pmem.LineSize; at++ {
				f.Add(persistent, true, uint32(at), []byte{image[at] ^ 1<<(at%3)})
			}
		}
	}
	f.Fuzz(func(t *testing.T, persistent, sealed bool, at uint32, change []byte) {
		folder, file := newFile(t)
		copy(file.Bytes(), images[persistent])
		if copy(file.Bytes()[at%testSize:], change); sealed {
			reseal(file.Bytes(), uint64(at%testSize))
		}
		p, err := open(folder, file)
		if err != nil {
			if code := status.Of(err); code != status.Corrupt && code != status.VersionMismatch {
				t.Fatal(err)
			}
			return
		}
		whole := p.Check() == nil
		if err := exercise(p); errors.Is(err, storetest.ErrStuck) || whole && p.Check() != nil {
			t.Fatalf("the pool was whole: %t; it gave %v, and its check %v", whole, err, p.Check())
		}
	})
}

func exercise(p *Pool) error {
	var keys [][]byte
	err := storetest.Each(p, func(key []byte, value *store.Value) {
		if len(value.Bytes) > 0 {
			keys = append(keys, bytes.Clone(key))
		}
	})
	for i, key := range keys {
		err = errors.Join(err, storetest.Put(p, fmt.Append(nil, "new", i), make([]byte, 100+i%2*5000), store.Write{}), storetest.Erase(p, key))
	}
	return errors.Join(err, storetest.Settle(p))
}
