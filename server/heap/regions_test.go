package heap

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
)

const unit = sim.DeviceUnit

func newDevice(t testing.TB) (*sim.Machine, *Regions) {
	machine := sim.New(pmem.DeviceDAX, 1)
	t.Cleanup(machine.Release)
	r, err := OpenRegions(machine.Device(), unit)
	must(t, err)
	return machine, r
}

func create(t testing.TB, r *Regions, name string, size uint64) pmem.File {
	file, err := r.Create(name, size)
	must(t, err)
	copy(file.Bytes(), bytes.Repeat([]byte(name[:1]), int(size)))
	return file
}

func TestAShrunkenRegionGivesItsUnitsToOthers(t *testing.T) {
	_, r := newDevice(t)
	file := create(t, r, "first", unit)
	create(t, r, "obstacle", unit).Close()
	must(t, file.Grow((r.units-1)*unit))
	kept := file.Prefix(2 * unit)
	must(t, file.Shrink(2*unit))
	other := create(t, r, "other", (r.units-3)*unit)
	kept[len(kept)-1] = 'x'
	if !bytes.Equal(file.Bytes(), kept) || kept[0] != 'f' || bytes.ContainsRune(other.Bytes(), 'x') {
		t.Fatal("the regions overlap, or the first has changed")
	}
}

func TestRegionsUseScatteredUnitsAndKeepThem(t *testing.T) {
	machine, r := newDevice(t)
	for i := range r.units {
		create(t, r, fmt.Sprint("s", i), 1).Close()
	}
	if _, err := r.Create("more", 1); status.Of(err) != status.DiskFull {
		t.Fatalf("a full device gave %v", err)
	}
	for i := uint64(0); i < r.units; i += 2 {
		must(t, r.Remove(fmt.Sprint("s", i)))
	}
	file := create(t, r, "grown", 3*unit)
	before := file.Bytes()
	must(t, file.Grow(r.units/2*unit))
	if err := file.Grow(r.units * unit); status.Of(err) != status.DiskFull {
		t.Fatalf("growth past the device gave %v", err)
	}
	before[unit] = 'x' // A mapping from before the growth stays valid.
	want := bytes.Clone(file.Bytes())
	file.Close()
	must(t, r.Rename("grown", "renamed"))
	must(t, r.Rename("renamed", "renamed"))

	r, err := OpenRegions(machine.Device(), unit)
	must(t, err)
	file, err = r.Open("renamed")
	must(t, err)
	neighbour, err := r.Open("s1")
	must(t, err)
	if !bytes.Equal(file.Bytes(), want) || want[unit] != 'x' || neighbour.Bytes()[0] != 's' {
		t.Fatal("a region has changed")
	}
	if _, err := r.Open("grown"); err == nil || r.Rename("grown", "other") == nil {
		t.Fatal("the old name still works")
	}
}

// Devices in use hold these bytes, so every release must read them.
func TestHeaderOfTheFirstReleaseIsStillRead(t *testing.T) {
	const table = "\x01\x00a" + "\x02\x00\x00\x00" + "\x03\x00\x00\x00\x02\x00\x00\x00" + "\x00\x00\x00\x00\x01\x00\x00\x00"
	machine, r := newDevice(t)
	whole, err := machine.Device().Map([]pmem.Run{{Size: machine.Device().Size()}})
	must(t, err)
	clear(r.header)
	copy(whole, "MCASDAX\x01")
	le.PutUint64(whole[64:], 0x76f498846f00002f)
	copy(whole[4096+(unit-4096)/2:], table)
	for number := range 5 {
		whole[(1+number)*unit] = byte('0' + number)
	}

	r, err = OpenRegions(machine.Device(), unit)
	must(t, err)
	file, err := r.Open("a")
	must(t, err)
	if b := file.Bytes(); len(b) != 3*unit || string([]byte{b[0], b[unit], b[2*unit]}) != "340" || string(r.table.encode()) != table {
		t.Fatalf("it is read as %v", r.table)
	}
	if RegionUnit != 32<<20 || pmem.DeviceAlignment != 2<<20 {
		t.Fatal("the header records neither its own size nor that of a unit, so they cannot change")
	}
}

func TestFullTableOfRegionsChangesNothing(t *testing.T) {
	_, r := newDevice(t)
	_, err := r.Create(strings.Repeat("n", unit/2), 1)
	if names, _ := r.Names(); status.Of(err) != status.MaxReached || len(names) > 0 {
		t.Fatalf("got %v and %d names", err, len(names))
	}
}

func TestDamagedDeviceIsRefusedAndLeftAlone(t *testing.T) {
	machine, r := newDevice(t)
	create(t, r, "first", unit)
	create(t, r, "second", 2*unit)
	header, kinds := r.header, map[status.Code]bool{}
	for _, start := range []int{0, commitWordAt, tablesAt, tablesAt + len(r.tablePlace(0))} {
		for bit := range 8 * 48 {
			header[start+bit/8] ^= 1 << (bit % 8)
			damaged := bytes.Clone(header)
			other, err := OpenRegions(machine.Device(), unit)
			if kinds[status.Of(err)] = true; err == nil && !reflect.DeepEqual(other.table, r.table) || !bytes.Equal(header, damaged) {
				t.Fatalf("bit %d after byte %d gives another table, or a change", bit, start)
			}
			header[start+bit/8] ^= 1 << (bit % 8)
		}
	}
	if !kinds[status.Invalid] || !kinds[status.VersionMismatch] || !kinds[status.Corrupt] {
		t.Fatalf("magic, version and checksum gave only %v", kinds)
	}
}

func FuzzRegionTable(f *testing.F) {
	f.Add(regionTable{}.encode())
	f.Add(regionTable{"a": {0, 1, 5}, "b": {3}}.encode())
	f.Add(regionTable{"a": {0, 1}, "b": {1}}.encode())
	f.Add(regionTable{"a": {1 << 31}}.encode())
	f.Fuzz(func(t *testing.T, table []byte) {
		machine, r := newDevice(t)
		table = table[:copy(r.tablePlace(1), table)]
		pmem.Publish(r.header[commitWordAt:], regionCommitWord(1, table))
		r, err := OpenRegions(machine.Device(), unit)
		if errors.Is(err, status.Corrupt) {
			return
		}
		must(t, err)
		all := r.freeUnits()
		for name, units := range r.table {
			file, err := r.Open(name)
			if must(t, err); len(file.Bytes()) != len(units)*unit {
				t.Fatalf("region %q has the wrong size", name)
			}
			all = append(all, units...)
		}
		if again, ok := decodeRegionTable(r.table.encode(), r.units); !ok || !reflect.DeepEqual(again, r.table) || len(all) != int(r.units) {
			t.Fatalf("the table %v does not survive encoding, or shares units", r.table)
		}
	})
}
