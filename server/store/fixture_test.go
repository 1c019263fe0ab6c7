package store_test

import (
	"archive/zip"
	"bytes"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/storetest"
)

// Once a release has written a fixture, every later release must open it. Add one; never replace one.
//
//go:embed testdata/format1.zip
var format1 []byte

var writeFixture = flag.String("write-fixture", "", "write stores in the current format to this new zip file")

// Each folder of a fixture is a store with one pool, and this file, which has its keys and values.
const contentsFile = "contents.json"

var fixtureStates = []string{"closed", "log", "journal", "intent", "patch", "exposed"}

// unpack copies a store of the fixture to a real folder. The pool is not open yet.
func unpack(t *testing.T, b backend, state string) *subject {
	archive, err := zip.NewReader(bytes.NewReader(format1), int64(len(format1)))
	must(t, err)
	files, err := fs.Sub(archive, store.EngineNames[b.engine]+"-"+state)
	must(t, err)
	s := &subject{t: t, backend: b, path: t.TempDir()}
	must(t, os.CopyFS(s.path, files))
	text, err := fs.ReadFile(files, contentsFile)
	must(t, err)
	must(t, json.Unmarshal(text, &s.want))
	s.openCatalog()
	s.entry = catalog.Entry{Folder: s.catalog.Folders[0], Stem: catalog.Stem(poolName)}
	t.Cleanup(func() {
		if s.Pool != nil {
			s.Abandon()
		}
		s.catalog.Close()
	})
	return s
}

func (s *subject) open() error {
	opened := s.catalog.Open(s.entry)
	s.Pool = opened.Pool
	return opened.Err
}

func TestFixtureOpens(t *testing.T) {
	for _, engine := range []store.Engine{store.HStore, store.HStoreCC} {
		for _, state := range fixtureStates {
			t.Run(store.EngineNames[engine]+"-"+state, func(t *testing.T) {
				s := unpack(t, backend{engine, state == "log"}, state)
				s.checkWithoutChanging()
				must(t, s.open())
				s.verify()
				s.erase("large")
				s.put("new", 100*kib)
				s.reopen(true)
				s.verify()
			})
		}
	}
}

// checkWithoutChanging does what `mcas check` does.
func (s *subject) checkWithoutChanging() {
	path := s.entry.Path()
	before, err := os.ReadFile(path)
	must(s.t, err)
	s.catalog.Close()
	folder, err := pmem.InspectDirectory(s.path)
	must(s.t, err)
	checked := catalog.Entry{Folder: folder, Stem: s.entry.Stem}.Check()
	folder.Close()
	s.openCatalog()
	s.entry.Folder = s.catalog.Folders[0]
	after, err := os.ReadFile(path)
	if must(s.t, errors.Join(checked.Err, err)); checked.Info.Count != uint64(len(s.want)) || !bytes.Equal(before, after) {
		s.t.Fatalf("the check counted %d keys of %d, or changed the file", checked.Info.Count, len(s.want))
	}
}

func TestDamagedFilesGiveTheirOwnErrors(t *testing.T) {
	flip := func(offsets ...int) func([]byte) []byte {
		return func(b []byte) []byte {
			for _, offset := range offsets {
				b[offset] ^= 2
			}
			return b
		}
	}
	cut := func(size int) func([]byte) []byte { return func(b []byte) []byte { return b[:size] } }
	for _, c := range []struct {
		suffix string
		damage func([]byte) []byte
		want   string
	}{
		{".pool", flip(0), "magic number"},
		{".pool", flip(8), "format version 3"},
		{".pool", flip(20), "header fails its checksum"},
		{".pool", cut(0), "cut short"},
		{".pool", cut(5000), "cut short"},
		{".pool", cut(mib - 1), "cut short"},
		{".log", flip(0, 4096), "magic number"},
		{".log", flip(8, 4096+8), "format version 3"},
		{".log", flip(20, 4096+20), "header fails its checksum"},
		{".log", flip(8192 + 100), "frame 1 of its log"},
		{".log", cut(0), "impossible size"},
		{".log", cut(64 * kib), "instead of"},
		{".log", nil, "missing"},
	} {
		t.Run(c.suffix+" "+c.want, func(t *testing.T) {
			s := unpack(t, backend{store.HStoreCC, true}, "log")
			path := filepath.Join(s.path, s.entry.Stem+c.suffix)
			contents, err := os.ReadFile(path)
			if must(t, errors.Join(err, os.Remove(path))); c.damage != nil {
				must(t, os.WriteFile(path, c.damage(contents), 0o600))
			}
			if err := s.open(); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Fatalf("got %v", err)
			}
		})
	}
}

func TestWhatALaterReleaseWroteIsRefusedAndLeftAlone(t *testing.T) {
	le := binary.LittleEndian
	// sealed changes a byte of the size bytes from start, and mends the hash that follows them.
	sealed := func(start, size, at int, value byte) func([]byte) {
		return func(b []byte) {
			b[start+at] = value
			le.PutUint64(b[start+size:], xxh3.Hash(b[start:][:size]))
		}
	}
	label := func(at int, value byte) func([]byte) { return sealed(0, 2040, at, value) }
	for _, c := range []struct {
		state, suffix string
		change        func([]byte)
		want          string
	}{
		{"journal", ".pool", label(8, 2), "version 2, and this release reads version 1"},
		{"journal", ".pool", label(12, 9), "engine 9"},
		{"journal", ".pool", label(26, 2), "2 at byte 26"},
		{"journal", ".pool", label(27, 1), "byte 27"},
		{"journal", ".pool", label(63, 1), "byte 63"},
		{"journal", ".pool", label(2039, 1), "byte 2039"},
		{"journal", ".pool", func(b []byte) { le.PutUint64(b[2048:], 4|xxh3.Hash(le.AppendUint64(nil, 4))<<48) }, "state 4"},
		{"log", ".log", sealed(0, 64, 8, 2), "version 2, and this release reads version 1"},
		{"log", ".log", sealed(4096, 64, 8, 2), "version 2, and this release reads version 1"},
	} {
		t.Run(c.suffix+" "+c.want, func(t *testing.T) {
			s := unpack(t, backend{store.HStore, true}, c.state)
			path := filepath.Join(s.path, s.entry.Stem+c.suffix)
			before, err := os.ReadFile(path)
			must(t, err)
			c.change(before)
			must(t, os.WriteFile(path, before, 0o600))
			if err := s.open(); status.Of(err) != status.VersionMismatch || !strings.Contains(err.Error(), c.want) {
				t.Fatalf("got %v", err)
			}
			if after, err := os.ReadFile(path); err != nil || !bytes.Equal(before, after) {
				t.Fatalf("the file has changed: %v", err)
			}
		})
	}
}

func TestFileCutShortWhileOpenIsAnError(t *testing.T) {
	s := unpack(t, backend{store.HStore, false}, "closed")
	must(t, s.open())
	must(t, os.Truncate(s.entry.Path(), pmem.DataStart))
	if err := pmem.Guard(func() error { return storetest.Compare(s.Pool, s.want) }); !errors.Is(err, pmem.ErrFault) {
		t.Fatalf("got %v", err)
	}
}

func TestMain(m *testing.M) {
	if flag.Parse(); *writeFixture == "" {
		os.Exit(m.Run())
	}
	if err := generateFixture(*writeFixture); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func generateFixture(path string) error {
	var zipped bytes.Buffer
	archive := zip.NewWriter(&zipped)
	for _, engine := range []store.Engine{store.HStore, store.HStoreCC} {
		for _, state := range fixtureStates {
			files, err := generateStore(engine, state)
			if err != nil {
				return err
			}
			for name, contents := range files {
				w, err := archive.Create(store.EngineNames[engine] + "-" + state + "/" + name)
				if err == nil {
					_, err = w.Write(contents)
				}
				if err != nil {
					return err
				}
			}
		}
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	err = archive.Close()
	_, writeErr := zipped.WriteTo(file)
	return errors.Join(err, writeErr, file.Close())
}

// generateStore uses the simulator, which can stop in the middle of a commit.
func generateStore(engine store.Engine, state string) (map[string][]byte, error) {
	machine := sim.New(map[bool]pmem.Medium{true: pmem.OrdinaryFile, false: pmem.FSDAX}[state == "log" || state == "exposed"], 1)
	machine.LogSize, machine.OnStep = mib, func(sim.Step) error { return nil }
	c := catalog.Catalog{Folders: []pmem.Folder{machine.Folder()}, Engine: engine, Power: state != "exposed", Seed: 1}
	_, pool, err := c.Create(pmem.Label{Name: poolName}, 768*kib, 0)
	if err != nil {
		return nil, err
	}
	want := map[string]storetest.Record{}
	put := func(key string, size int) {
		record := storetest.Record{Bytes: bytes.Repeat([]byte(key+"."), size)[:size], UnixNano: int64(len(want) + 1)}
		want[key], err = record, errors.Join(err, storetest.Put(pool, []byte(key), record.Bytes, store.Write{UnixNano: record.UnixNano}))
	}
	err = storetest.Grow(pool, 768*kib, 1280*kib)
	for i := range 740 { // The table splits once.
		put(fmt.Sprint(i), 4)
	}
	put("", 0)
	put("slot", 100)
	put("extent", 5000)
	put("large", 300*kib)
	put(strings.Repeat("long key ", 9), 30)
	err = errors.Join(err, storetest.Settle(pool))

	var crashed *sim.Machine
	switch state {
	case "closed":
		err = errors.Join(err, pool.Close())
	case "journal":
		crashed = crashInCommit(machine, pool, func() { put("journaled", 100) })
	case "intent":
		err = errors.Join(err, promiseRangeWrite(pool, want))
	case "patch":
		err = errors.Join(err, promisePatch(pool, want))
	}
	if crashed == nil {
		machine.Pause()
		crashed = machine.Crash(map[string]sim.Crash{"exposed": {Kill: true, Keep: 1}}[state])
	}
	files := map[string][]byte{}
	names, _ := crashed.Folder().Names()
	for _, name := range names {
		file, _ := crashed.Folder().Open(name)
		files[name] = file.Bytes()
	}
	files[contentsFile], _ = json.Marshal(want)
	return files, err
}

// crashInCommit stops a write when its journal is durable, and none of it has been applied.
func crashInCommit(machine *sim.Machine, pool store.Pool, write func()) (crashed *sim.Machine) {
	fences := 0
	write()
	machine.OnStep = func(step sim.Step) error {
		if fences == 2 && crashed == nil {
			crashed = machine.Crash(sim.Crash{})
		}
		if step.Kind == sim.Fence {
			fences++
		}
		return nil
	}
	pool.Advance()
	return crashed
}

// promiseRangeWrite takes a range write as far as its durable intent.
func promiseRangeWrite(pool store.Pool, want map[string]storetest.Record) error {
	key, data, write := []byte("large"), bytes.Repeat([]byte("range"), 2000), store.Write{UnixNano: 1 << 60}
	upload, err := storetest.Send(pool, key, data, write)
	if err != nil {
		return err
	}
	if err := upload.PutRange(key, 1001, write); !errors.Is(err, store.ErrAgain) {
		return fmt.Errorf("the range write needs no intent: %w", err)
	}
	for before := pool.Durable(); pool.Durable() == before; {
		pool.Advance()
	}
	copy(want["large"].Bytes[1001:], data)
	want["large"] = storetest.Record{Bytes: want["large"].Bytes, UnixNano: write.UnixNano}
	return nil
}

// promisePatch does the same for a plugin's commit, whose intent has a list of ranges.
func promisePatch(pool store.Pool, want map[string]storetest.Record) error {
	key, value, write := []byte("large"), want["large"].Bytes, store.Write{UnixNano: 1 << 60}
	var ranges []byte
	for _, offset := range []uint64{7, 200 * kib} {
		ranges = append(store.AppendRange(ranges, offset, 5), "patch"...)
		copy(value[offset:], "patch")
	}
	want["large"] = storetest.Record{Bytes: value, UnixNano: write.UnixNano}
	upload, err := storetest.Send(pool, key, ranges, write)
	if err != nil {
		return err
	}
	changes := []store.Change{{Kind: store.Patch, Key: key, Upload: upload}}
	err = storetest.Retry(pool, func() error { return pool.Apply(changes, write) })
	for promised := pool.Newest(); err == nil && pool.Durable() < promised; {
		pool.Advance()
	}
	return err
}
