package heap

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
)

// RegionUnit is the unit in which a DAX device is divided.
const RegionUnit = 32 << 20

// Regions is the pmem.Folder of a DAX device. A file is any units of it, mapped one after the other, so
// the device does not fragment. Every change is durable when it returns.
type Regions struct {
	device      pmem.Device
	unit, units uint64
	header      []byte

	lock  sync.Mutex
	table regionTable
}

// OpenRegions takes over a device that is blank, or that it has divided before with the same unit.
func OpenRegions(device pmem.Device, unit uint64) (*Regions, error) {
	headerSize := min(unit, pmem.DeviceAlignment)
	if device.Size() < headerSize+unit {
		device.Close()
		return nil, status.Errorf(status.DiskFull, "%q has %d bytes, too few for any pool", device.Path(), device.Size())
	}
	r := &Regions{device: device, unit: unit, units: (device.Size() - headerSize) / unit}
	var err error
	if r.header, err = device.Map([]pmem.Run{{Size: headerSize}}); err != nil {
		device.Close()
		return nil, err
	}
	if err := r.load(); err != nil {
		r.Close()
		return nil, fmt.Errorf("cannot use %q: %w", device.Path(), err)
	}
	return r, nil
}

// Medium implements pmem.Folder.
func (r *Regions) Medium() pmem.Medium { return pmem.DeviceDAX }

// Persistent implements pmem.Folder.
func (r *Regions) Persistent() bool { return r.device.Persistent() }

// Boot implements pmem.Folder. Nothing on DAX depends on it.
func (r *Regions) Boot() uint64 { return 0 }

// Path implements pmem.Folder.
func (r *Regions) Path(name string) string { return r.device.Path() + ":" + name }

// Sync implements pmem.Folder.
func (r *Regions) Sync() error { return nil }

// Close implements pmem.Folder.
func (r *Regions) Close() {
	r.device.Unmap(r.header)
	r.device.Close()
}

// OpenLog implements pmem.Folder.
func (r *Regions) OpenLog(name string, _ uint64) (pmem.Log, error) {
	return nil, pmem.Corrupt("it needs the log %q, which a DAX device cannot hold", name)
}

// Names implements pmem.Folder.
func (r *Regions) Names() ([]string, error) {
	r.lock.Lock()
	defer r.lock.Unlock()
	return slices.Sorted(maps.Keys(r.table)), nil
}

// Create implements pmem.Folder.
func (r *Regions) Create(name string, size uint64) (pmem.File, error) {
	if err := r.Remove(name); err != nil {
		return nil, err
	}
	file := &region{Memory: r.device, regions: r, name: name}
	if err := file.Grow(size); err != nil {
		_ = r.Remove(name) // It has its units if only the mapping failed.
		return nil, err
	}
	return file, nil
}

// Open implements pmem.Folder.
func (r *Regions) Open(name string) (pmem.File, error) {
	r.lock.Lock()
	defer r.lock.Unlock()
	if r.table[name] == nil {
		return nil, status.Errorf(status.IO, "there is no region %q", r.Path(name))
	}
	file := &region{Memory: r.device, regions: r, name: name}
	if err := file.remap(); err != nil {
		return nil, err
	}
	return file, nil
}

// Rename implements pmem.Folder.
func (r *Regions) Rename(from, to string) error {
	r.lock.Lock()
	defer r.lock.Unlock()
	if r.table[from] == nil {
		return status.Errorf(status.IO, "there is no region %q", r.Path(from))
	}
	return r.change(func(t regionTable) {
		units := t[from]
		delete(t, from)
		t[to] = units
	})
}

// Remove implements pmem.Folder.
func (r *Regions) Remove(name string) error {
	r.lock.Lock()
	defer r.lock.Unlock()
	if r.table[name] == nil {
		return nil
	}
	return r.change(func(t regionTable) { delete(t, name) })
}

func (r *Regions) unitsFor(size uint64) int { return int((size + r.unit - 1) / r.unit) }

func (r *Regions) freeUnits() []uint32 {
	owned := make([]bool, r.units)
	for _, units := range r.table {
		for _, unit := range units {
			owned[unit] = true
		}
	}
	var free []uint32
	for unit, taken := range owned {
		if !taken {
			free = append(free, uint32(unit))
		}
	}
	return free
}

// region is a file on a DAX device. It must not be renamed between Open and Grow.
type region struct {
	pmem.Memory
	pmem.Mappings
	regions *Regions
	name    string
}

func (f *region) runs() (runs []pmem.Run) {
	r := f.regions
	for _, run := range runsOf(r.table[f.name]) {
		runs = append(runs, pmem.Run{Offset: uint64(len(r.header)) + run.offset*r.unit, Size: run.size * r.unit})
	}
	return runs
}

func (f *region) remap() error {
	mapping, err := f.regions.device.Map(f.runs())
	if err == nil {
		f.Add(mapping)
	}
	return err
}

func (f *region) Grow(size uint64) error {
	r := f.regions
	r.lock.Lock()
	defer r.lock.Unlock()
	if size <= uint64(len(f.Bytes())) {
		return nil
	}
	if more := r.unitsFor(size) - len(r.table[f.name]); more > 0 {
		free := r.freeUnits()
		if more > len(free) {
			return status.Errorf(status.DiskFull, "cannot reserve %d MiB on %q: only %d MiB are free; delete a pool, or ask for less",
				uint64(more)*r.unit>>20, r.device.Path(), uint64(len(free))*r.unit>>20)
		}
		if err := r.change(func(t regionTable) { t[f.name] = slices.Concat(t[f.name], free[:more]) }); err != nil {
			return err
		}
	}
	return f.remap()
}

func (f *region) Shrink(size uint64) error {
	r := f.regions
	r.lock.Lock()
	defer r.lock.Unlock()
	kept := r.unitsFor(size)
	if kept >= len(r.table[f.name]) {
		return nil
	}
	f.Cut(uint64(kept)*r.unit, r.device.Unmap)
	return r.change(func(t regionTable) { t[f.name] = t[f.name][:kept] })
}

func (f *region) Clear(b []byte) { pmem.Zero(f, b) }

func (f *region) Wipe(from uint64) error {
	pmem.Zero(f, f.Bytes()[from:])
	f.Fence()
	return nil
}

// Share refuses: a descriptor of the device would show every pool on it.
func (f *region) Share() (int, bool) { return -1, false }

func (f *region) Source() (pmem.Source, error) {
	f.regions.lock.Lock()
	defer f.regions.lock.Unlock()
	fd, err := f.regions.device.Reopen()
	return pmem.Source{FD: fd, Runs: f.runs(), Device: true}, err
}

func (f *region) Close() { f.UnmapAll(f.regions.device.Unmap) }

var errNoPageCache = status.Errorf(status.Fail, "a DAX device has no page cache to write through")

func (f *region) Write(uint64, []byte) error { return errNoPageCache }
func (f *region) Sync([]byte) pmem.Job       { return pmem.Finished{Err: errNoPageCache} }
func (f *region) Hasten(uint64, uint64)      {}
