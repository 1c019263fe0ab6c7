package store_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/mapstore"
	"github.com/mcas-go/mcas/server/store/storetest"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	poolName = "engine suite"
)

// storage is a directory or a DAX device for the suite to use instead of a temporary folder. The suite has
// one pool there at a time, of at most 64 MiB, and leaves other pools alone.
var storage = os.Getenv("MCAS_TEST_STORAGE")

// effort picks a count for -short, for an ordinary run, or for MCAS_TEST_LONG.
func effort(short, usual, long int) int {
	switch {
	case testing.Short():
		return short
	case os.Getenv("MCAS_TEST_LONG") != "":
		return long
	}
	return usual
}

type backend struct {
	engine store.Engine
	power  bool
}

var backends = []backend{{store.HStore, true}, {store.HStore, false}, {store.HStoreCC, true}, {store.HStoreCC, false}, {store.MapStore, false}}

func (b backend) String() string {
	if b.engine == store.MapStore {
		return store.EngineNames[b.engine]
	}
	return store.EngineNames[b.engine] + "," + map[bool]string{true: "power", false: "process"}[b.power]
}

// subject is a pool on real storage, and what it should hold.
type subject struct {
	store.Pool
	backend
	t       testing.TB
	path    string
	catalog *catalog.Catalog
	entry   catalog.Entry
	want    map[string]storetest.Record
	clock   int64
}

func onEachBackend(t *testing.T, size uint64, test func(t *testing.T, s *subject)) {
	for _, b := range backends {
		t.Run(b.String(), func(t *testing.T) { test(t, newSubject(t, b, size)) })
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantStatus(t testing.TB, err error, want status.Code) {
	t.Helper()
	if status.Of(err) != want {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func isDevice(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

func newSubject(t testing.TB, b backend, size uint64) *subject {
	s := &subject{t: t, backend: b, path: storage, want: map[string]storetest.Record{}}
	if storage == "" {
		s.path = t.TempDir()
	} else if !isDevice(storage) {
		var err error
		s.path, err = os.MkdirTemp(storage, "suite")
		must(t, err)
		t.Cleanup(func() { must(t, os.RemoveAll(s.path)) })
	}
	s.openCatalog()
	s.entry = catalog.Entry{Folder: s.catalog.Folders[0], Stem: catalog.Stem(poolName)}
	t.Cleanup(func() {
		defer s.catalog.Close()
		if s.Pool != nil {
			s.Abandon()
		}
		if isDevice(s.path) {
			must(t, s.entry.Delete())
		}
	})
	must(t, s.entry.Delete()) // An interrupted run may have left it on a device.
	s.create(size)
	return s
}

func (s *subject) create(size uint64) {
	var err error
	s.entry, s.Pool, err = s.catalog.Create(pmem.Label{Name: poolName}, size, 0)
	must(s.t, err)
}

func (s *subject) openCatalog() {
	if s.engine == store.MapStore {
		s.catalog = mapstore.NewCatalog()
	} else {
		folder, err := openFolder(s.path)
		must(s.t, err)
		s.catalog = &catalog.Catalog{Folders: []pmem.Folder{folder}, Engine: s.engine, Power: s.power}
	}
	s.catalog.Seed = 1
	must(s.t, s.catalog.Tidy())
}

func openFolder(path string) (pmem.Folder, error) {
	if !isDevice(path) {
		return pmem.OpenDirectory(path, 0)
	}
	device, err := pmem.OpenDevice(path)
	if err != nil {
		return nil, err
	}
	return heap.OpenRegions(device, heap.RegionUnit)
}

// reopen stops the pool cleanly or as a killed server would, and starts it again. A mapstore's memory
// lasts as long as its catalog, so that stays.
func (s *subject) reopen(cleanly bool) {
	s.t.Helper()
	s.settle()
	pool := s.Pool
	if s.Pool = nil; cleanly {
		must(s.t, pool.Close())
	} else {
		pool.Abandon()
	}
	if s.engine != store.MapStore {
		s.catalog.Close()
		s.openCatalog()
		s.entry.Folder = s.catalog.Folders[0]
	}
	opened := s.catalog.Open(s.entry)
	must(s.t, opened.Err)
	if s.Pool = opened.Pool; opened.Unsynced || opened.Name != poolName {
		s.t.Fatalf("opened %+v", opened)
	}
}

func (s *subject) settle() {
	s.t.Helper()
	must(s.t, storetest.Settle(s.Pool))
}

func (s *subject) now() store.Write {
	s.clock++
	return store.Write{UnixNano: s.clock}
}

// tryPut stores size new bytes.
func (s *subject) tryPut(key string, size int) error {
	write := s.now()
	value := storetest.Bytes(uint64(s.clock), size)
	err := storetest.Put(s.Pool, []byte(key), value, write)
	if err == nil {
		s.want[key] = storetest.Record{Bytes: value, UnixNano: write.UnixNano}
	}
	return err
}

func (s *subject) put(key string, size int) {
	s.t.Helper()
	must(s.t, s.tryPut(key, size))
}

func (s *subject) erase(key string) {
	s.t.Helper()
	must(s.t, storetest.Erase(s.Pool, []byte(key)))
	delete(s.want, key)
}

func (s *subject) get(key string) store.Value {
	s.t.Helper()
	s.settle()
	var value store.Value
	must(s.t, storetest.Get(s.Pool, []byte(key), &value))
	return value
}

// fill puts values until the pool is full.
func (s *subject) fill(prefix string, size int) {
	s.t.Helper()
	for n := 0; ; n++ {
		if err := s.tryPut(fmt.Sprint(prefix, n), size); err != nil {
			wantStatus(s.t, err, status.PoolFull)
			return
		}
	}
}

func (s *subject) verify() {
	s.t.Helper()
	s.settle()
	must(s.t, storetest.Compare(s.Pool, s.want))
	must(s.t, s.Check())
}
