package sim

import (
	"bytes"
	"maps"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
)

// Folder returns the machine's folder, unless it has a device.
func (m *Machine) Folder() pmem.Folder { return folder{m} }

type folder struct{ *Machine }

func (f folder) Medium() pmem.Medium      { return f.medium }
func (f folder) Persistent() bool         { return true }
func (f folder) Boot() uint64             { return f.boot }
func (f folder) Path(name string) string  { return "sim:" + name }
func (f folder) Names() ([]string, error) { return slices.Sorted(maps.Keys(f.names)), nil }
func (f folder) Close()                   {}

func (f folder) change(content int, name string) error {
	if _, err := f.step(Name); err != nil {
		return err
	}
	change := nameChange{content, name}
	change.apply(f.names)
	f.unsynced = append(f.unsynced, change)
	return nil
}

func checkSize(size uint64) error {
	if size > MaxSize {
		return status.Errorf(status.DiskFull, "a simulated file has at most %d bytes", MaxSize)
	}
	return nil
}

func (f folder) Create(name string, size uint64) (pmem.File, error) {
	if err := checkSize(size); err != nil {
		return nil, err
	}
	f.contents = append(f.contents, newContent(int(size)))
	if err := f.change(len(f.contents)-1, name); err != nil {
		return nil, err
	}
	return f.Open(name)
}

func (f folder) find(name string) (int, error) {
	number, found := f.names[name]
	if !found {
		return 0, status.Errorf(status.IO, "there is no file %q", f.Path(name))
	}
	return number, nil
}

func (f folder) Open(name string) (pmem.File, error) {
	number, err := f.find(name)
	if err != nil {
		return nil, err
	}
	return file{processor(f), f.contents[number]}, nil
}

func (f folder) OpenLog(name string, size uint64) (pmem.Log, error) {
	if size > 0 && f.LogSize > 0 {
		size = f.LogSize
	}
	if number, err := f.find(name); size > 0 && (err != nil || len(f.contents[number].live) != int(size)) {
		if _, err := f.Create(name, size); err != nil {
			return nil, err
		}
	}
	number, err := f.find(name)
	if err != nil {
		return nil, pmem.Corrupt("its log %q is missing", f.Path(name))
	}
	return &log{machine: f.Machine, content: f.contents[number]}, nil
}

func (f folder) Rename(from, to string) error {
	number, err := f.find(from)
	if err != nil {
		return err
	}
	return f.change(number, to)
}

func (f folder) Remove(name string) error {
	if number, found := f.names[name]; found {
		return f.change(number, "")
	}
	return nil
}

func (f folder) Sync() error {
	effective, err := f.step(FolderSync)
	if effective {
		f.synced, f.unsynced = maps.Clone(f.names), nil
	}
	return err
}

type file struct {
	processor
	*content
}

func (f file) Bytes() []byte         { return f.live }
func (f file) Hasten(uint64, uint64) {}
func (f file) Clear([]byte)          {}
func (f file) Share() (int, bool)    { return -1, false }
func (f file) Close()                {}

func (f file) needPageCache() {
	if f.medium.IsDAX() {
		panic("sim: DAX has no page cache")
	}
}

func (f file) Write(offset uint64, data []byte) error {
	f.needPageCache()
	_, err := f.step(Write)
	if err == nil {
		copy(f.live[offset:][:len(data)], data)
	}
	return err
}

func (f file) Sync(b []byte) pmem.Job {
	f.needPageCache()
	effective, err := f.step(Sync)
	offset, _ := offsetIn(f.live, b)
	started := f.clock
	return f.startJob(err, func() {
		if _, _ = f.step(SyncEnd); effective {
			f.sync(offset, len(b), started)
		}
	})
}

func (f file) Grow(size uint64) error {
	err := checkSize(size)
	if err == nil {
		_, err = f.step(Write)
	}
	if err == nil && int(size) > len(f.live) {
		f.grow(int(size))
	}
	return err
}

func (f file) Prefix(size uint64) []byte { return f.live[:size:size] }

func (f file) Shrink(size uint64) error {
	_, err := f.step(Write)
	if err == nil && int(size) < len(f.live) {
		f.live, f.history = f.live[:size:size], f.history[:size/pageSize]
	}
	return err
}

func (f file) Wipe(from uint64) error {
	if _, err := f.step(Write); err != nil {
		return err
	}
	clear(f.live[from:])
	return f.syncAll(f.content)
}

func (m *Machine) syncAll(c *content) error {
	effective, err := m.step(Sync)
	if effective {
		c.sync(0, len(c.live), m.clock)
	}
	return err
}

// log writes through the page cache, as a real one does where there is no direct I/O. So a killed process
// can leave a frame that can be read, but is not durable.
type log struct {
	*content
	machine *Machine
	busy    bool
}

func (l *log) Size() uint64 { return uint64(len(l.live)) }
func (l *log) Close()       {}

func (l *log) Read(b []byte) error {
	copy(b, l.live)
	return l.machine.syncAll(l.content)
}

func (l *log) Write(offset uint64, b []byte) pmem.Job {
	if l.busy || (offset|uint64(len(b))|uint64(address(b)))%pmem.BlockSize != 0 {
		panic("sim: a log write overlaps another, or is not in whole blocks")
	}
	m, blocks := l.machine, l.live[offset:][:len(b)]
	effective, err := m.step(LogWrite)
	l.busy = true
	copy(blocks, b) // A write that fails may have reached the medium too.
	return m.startJob(err, func() {
		if l.busy = false; !bytes.Equal(blocks, b) {
			panic("sim: a buffer changed while it was being written to the log")
		}
		if _, _ = m.step(LogEnd); effective {
			l.sync(int(offset), len(b), m.clock)
		}
	})
}

var errSimulated = status.Errorf(status.NotSupported, "no other process can map simulated storage")

func (f file) Source() (pmem.Source, error) { return pmem.Source{}, errSimulated }
