package sim

import (
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/pmem"
)

const (
	// DeviceUnit is the unit in which to divide the device. The first is blank, and the rest hold junk.
	DeviceUnit = 64 << 10
	deviceSize = 33 * DeviceUnit
)

func newDeviceContent() *content {
	c, junk := newContent(deviceSize), new(page)
	for i := range junk {
		junk[i] = byte(i%251 + 1)
	}
	for number := DeviceUnit / pageSize; number < len(c.history); number++ {
		*c.page(number), c.history[number] = *junk, []version{{page: junk}}
	}
	return c
}

// processor is the pmem.Memory of everything on a machine.
type processor struct{ *Machine }

func (p processor) Flush(b []byte) {
	if effective, _ := p.step(Flush); effective && p.medium.IsDAX() {
		for len(b) > 0 {
			f := p.locate(b)
			p.flushed, b = append(p.flushed, f), b[f.size:]
		}
	}
}

func (p processor) Fence() {
	if effective, _ := p.step(Fence); effective {
		for _, f := range p.flushed {
			f.land()
		}
		p.flushed = nil
	}
}

func (p processor) Copy(to, from []byte) { p.Flush(to[:copy(to, from)]) }

func address(b []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(b))) }

func offsetIn(whole, part []byte) (offset int, inside bool) {
	distance := address(part) - address(whole)
	return int(distance), distance < uintptr(len(whole))
}

// locate returns the flush of as much of b as lies in one piece on the medium.
func (m *Machine) locate(b []byte) flush {
	for _, c := range m.contents {
		if offset, inside := offsetIn(c.live, b); inside {
			return flush{c, offset, len(b), m.clock}
		}
	}
	for _, a := range m.aliases {
		if offset, inside := offsetIn(a.mapping, b); inside {
			for _, run := range a.runs {
				if offset < int(run.Size) {
					return flush{m.contents[0], int(run.Offset) + offset, min(len(b), int(run.Size)-offset), m.clock}
				}
				offset -= int(run.Size)
			}
		}
	}
	panic("sim: a flush of memory that is not mapped")
}

// alias is a mapping of scattered runs of the device.
type alias struct {
	mapping []byte
	runs    []pmem.Run
}

// Device returns the device of a machine whose medium is pmem.DeviceDAX.
func (m *Machine) Device() pmem.Device { return device{processor{m}} }

type device struct{ processor }

func (d device) Path() string     { return "sim" }
func (d device) Size() uint64     { return deviceSize }
func (d device) Persistent() bool { return true }
func (d device) Close()           {}

func (d device) Map(runs []pmem.Run) ([]byte, error) {
	if c := d.contents[0]; len(runs) == 1 {
		return c.live[runs[0].Offset:][:runs[0].Size:runs[0].Size], nil
	}
	mapping, err := pmem.MapRuns(d.contents[0].memory.fd, runs, unix.PROT_READ|unix.PROT_WRITE)
	if err == nil {
		d.aliases = append(d.aliases, alias{mapping, runs})
	}
	return mapping, err
}

func (d device) Unmap(mapping []byte) {
	if i := slices.IndexFunc(d.aliases, func(a alias) bool { return address(a.mapping) == address(mapping) }); i >= 0 {
		pmem.UnmapRuns(mapping)
		d.aliases = slices.Delete(d.aliases, i, i+1)
	}
}

func (d device) Reopen() (int, error) { return -1, errSimulated }
