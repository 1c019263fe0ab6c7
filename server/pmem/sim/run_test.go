package sim_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/storetest"
)

const (
	kib      = 1 << 10
	poolName = "pool"
)

// secret starts every value that is long enough, so that a deletion's remains can be found.
var secret = []byte("\x00secret\x00")

// setup is what a scenario runs on.
type setup struct {
	engine store.Engine
	medium pmem.Medium
	power  bool
}

func (s setup) logged() bool  { return s.medium == pmem.OrdinaryFile && s.power }
func (s setup) exposes() bool { return s.medium == pmem.OrdinaryFile && !s.power }

func (s setup) String() string {
	name := store.EngineNames[s.engine] + "," + string(s.medium)
	if s.exposes() {
		return name + ",process"
	}
	return name
}

func setups() (all []setup) {
	for _, engine := range []store.Engine{store.HStore, store.HStoreCC} {
		all = append(all, setup{engine, pmem.OrdinaryFile, true}, setup{engine, pmem.OrdinaryFile, false},
			setup{engine, pmem.FSDAX, true}, setup{engine, pmem.DeviceDAX, true})
	}
	return all
}

// run is one life of a server, with the model of what it has been asked and has answered.
type run struct {
	setup
	model
	machine *sim.Machine
	random  *rand.Rand
	catalog *catalog.Catalog
	pool    store.Pool
	size    uint64
	values  map[string]storetest.Record // the newest
	tickets []pmem.Ticket               // of the last changes, which are not acknowledged yet
	clock   int64
	quiet   bool // no crashes for now
	// lostWrites is set from a power loss that found the pool exposed, until it has been opened.
	lostWrites bool
	// twice is set if a recovery of that kind was itself cut short, and may have used up the warning.
	twice bool
}

// halt is the panic that ends a run.
type halt struct{ error }

func must(err error) {
	if err != nil {
		panic(halt{err})
	}
}

func attempt(work func()) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			stop, ok := cause.(halt)
			if err = stop.error; !ok {
				panic(cause)
			}
		}
	}()
	work()
	return nil
}

func (r *run) entry() catalog.Entry {
	return catalog.Entry{Folder: r.catalog.Folders[0], Stem: catalog.Stem(poolName)}
}

// boot does what a server does before it opens its pools.
func (r *run) boot() {
	folder := r.machine.Folder()
	if r.medium == pmem.DeviceDAX {
		regions, err := heap.OpenRegions(r.machine.Device(), sim.DeviceUnit)
		must(err)
		folder = regions
	}
	r.catalog = &catalog.Catalog{Folders: []pmem.Folder{folder}, Engine: r.engine, Power: r.power, Seed: 1}
	must(r.catalog.Tidy())
}

func (r *run) create(size uint64) {
	r.changes = append(r.changes, change{sizeKey: size})
	var err error
	r.machine.Elsewhere(func() { _, r.pool, err = r.catalog.Create(pmem.Label{Name: poolName}, size, 0) })
	must(err)
	r.size, r.values = size, map[string]storetest.Record{}
	r.settle(len(r.changes))
	r.exposed = r.exposes()
}

func (r *run) open() catalog.Opened {
	r.exposed = r.exposed || r.exposes()
	var opened catalog.Opened
	r.machine.Elsewhere(func() { opened = r.catalog.Open(r.entry()) })
	if r.pool = opened.Pool; opened.Err == nil {
		r.exposed, r.size = r.exposes(), opened.Info.Size
	}
	return opened
}

// reopen stops cleanly, and starts in a durability mode.
func (r *run) reopen(power bool) {
	r.close()
	r.power, r.catalog.Power = power, power
	must(r.open().Err)
}

func (r *run) close() {
	pool := r.pool
	r.pool, r.tickets = nil, nil
	must(pool.Close())
	r.exposed = false
	r.settle(len(r.changes))
	r.machine.Pause()
}

func (r *run) delete() {
	r.drain()
	gone := change{sizeKey: 0}
	for key := range r.values {
		gone[key] = 0
	}
	r.changes = append(r.changes, gone)
	r.pool.Abandon()
	r.pool = nil
	must(r.entry().Delete())
	r.exposed = false
	r.settle(len(r.changes))
	r.machine.Pause()
}

// do enters an operation in the model before the pool hears of it.
func (r *run) do(c change, operation func() error) {
	r.changes, r.tickets = append(r.changes, c), append(r.tickets, ^pmem.Ticket(0))
	must(operation())
	r.tickets[len(r.tickets)-1] = r.pool.Newest()
	if r.quiet {
		return
	}
	r.observe()
	for range r.random.IntN(3) { // With none, the next operation joins the transaction.
		r.pool.Advance()
		r.observe()
	}
}

// observe takes the acknowledgements that are due, and reads each key whose fate is open.
func (r *run) observe() {
	for len(r.tickets) > 0 && r.tickets[0] <= r.pool.Durable() {
		r.tickets = r.tickets[1:]
	}
	r.settle(len(r.changes) - len(r.tickets))
	for _, c := range slices.Clone(r.changes[r.certain:]) {
		for key := range c {
			var value store.Value
			switch err := r.pool.Get([]byte(key), &value); {
			case key == sizeKey:
				must(r.read(key, r.pool.Info().Size))
			case err == nil:
				must(r.read(key, fingerprint(value.Bytes, value.UnixNano)))
			case status.Of(err) == status.KeyNotFound:
				must(r.read(key, 0))
			case !errors.Is(err, store.ErrAgain):
				must(err)
			}
		}
	}
	r.machine.Pause()
}

func (r *run) drain() {
	must(storetest.Settle(r.pool))
	r.observe()
}

// quietly runs steps that only set the stage.
func (r *run) quietly(work func()) {
	r.quiet = true
	work()
	r.drain()
	r.quiet = false
}

func (r *run) newValue(size int) ([]byte, store.Write) {
	r.clock++
	value := storetest.Bytes(uint64(r.clock), size)
	if size > len(secret) {
		copy(value, secret)
	}
	return value, store.Write{UnixNano: r.clock}
}

func (r *run) set(key string, value []byte, unixNano int64) change {
	r.values[key] = storetest.Record{Bytes: value, UnixNano: unixNano}
	return change{key: fingerprint(value, unixNano)}
}

func (r *run) put(key string, size int) {
	value, write := r.newValue(size)
	r.do(r.set(key, value, write.UnixNano), func() error { return storetest.Put(r.pool, []byte(key), value, write) })
}

// send returns the function that ends the upload, so that other operations can come in between.
func (r *run) send(key string, size int) (finish func()) {
	value, write := r.newValue(size)
	upload, err := storetest.Send(r.pool, []byte(key), value, write)
	must(err)
	return func() {
		r.do(r.set(key, value, write.UnixNano), func() error {
			return storetest.Finish(r.pool, upload, func() error { return upload.Put([]byte(key), write) })
		})
	}
}

func (r *run) upload(key string, size int) { r.send(key, size)() }

func (r *run) land(key string, size int) {
	value, write := r.newValue(size)
	r.do(r.set(key, value, write.UnixNano), func() error { return storetest.Land(r.pool, []byte(key), value, write) })
}

func (r *run) putRange(key string, offset, size int) {
	data, write := r.newValue(size)
	value := bytes.Clone(r.values[key].Bytes)
	copy(value[offset:], data)
	r.do(r.set(key, value, write.UnixNano), func() error {
		return storetest.PutRange(r.pool, []byte(key), uint64(offset), data, write)
	})
}

// commit gives keys values of the given sizes, or erases them for -1, and patches others, all in one step.
func (r *run) commit(sizes map[string]int, patched ...string) {
	var edits []storetest.Edit
	_, write := r.newValue(0)
	c := change{}
	for _, key := range slices.Sorted(maps.Keys(sizes)) {
		if sizes[key] < 0 {
			delete(r.values, key)
			c[key], edits = 0, append(edits, storetest.Edit{Kind: store.Erase, Key: key})
			continue
		}
		value, _ := r.newValue(sizes[key])
		maps.Copy(c, r.set(key, value, write.UnixNano))
		edits = append(edits, storetest.Edit{Kind: store.Set, Key: key, Bytes: value})
	}
	for _, key := range patched {
		value := bytes.Clone(r.values[key].Bytes)
		edits = append(edits, storetest.Edit{Kind: store.Patch, Key: key, Bytes: storetest.Scatter(r.random, value, 3, 300)})
		maps.Copy(c, r.set(key, value, write.UnixNano))
	}
	r.do(c, func() error { return storetest.Apply(r.pool, edits, write) })
}

func (r *run) erase(key string) {
	delete(r.values, key)
	r.do(change{key: 0}, func() error { return storetest.Erase(r.pool, []byte(key)) })
}

func (r *run) rename(from, to string) {
	record := r.values[from]
	delete(r.values, from)
	c := r.set(to, record.Bytes, record.UnixNano)
	c[from] = 0
	r.do(c, func() error { return storetest.Rename(r.pool, []byte(from), []byte(to), store.Write{}) })
}

func (r *run) reserve(more uint64) {
	var err error
	r.machine.Elsewhere(func() { err = r.pool.PrepareGrowth(r.size, r.size+more) })
	must(err)
}

func (r *run) release() {
	var err error
	r.machine.Elsewhere(func() { err = r.pool.ReleaseSpace(r.size) })
	must(err)
	r.checkNothingReserved()
}

func (r *run) checkNothingReserved() {
	file, err := r.entry().Folder.Open(r.entry().Stem + ".pool")
	must(err)
	defer file.Close()
	if uint64(len(file.Bytes())) != r.size {
		must(fmt.Errorf("a pool of %d bytes has a file of %d", r.size, len(file.Bytes())))
	}
}

func (r *run) grow(by uint64) {
	r.reserve(by)
	r.size += by
	r.changes, r.tickets = append(r.changes, change{sizeKey: r.size}), append(r.tickets, ^pmem.Ticket(0))
	must(storetest.Retry(r.pool, func() error { return r.pool.Grow(r.size) }))
	r.tickets[len(r.tickets)-1] = r.pool.Newest() // The next operation shares its transaction.
}

// restart recovers the machine, and holds what it finds against the model. It reports whether there is
// a pool to go on with.
func (r *run) restart(lostPower bool) bool {
	mayLose, floor := lostPower && r.exposed, r.certain
	r.boot()
	entries, err := r.catalog.List()
	must(err)
	found := state{}
	if slices.ContainsFunc(entries, func(e catalog.Entry) bool { return e.Stem == r.entry().Stem }) {
		opened := r.open()
		if mayLose && status.Of(opened.Err) == status.Corrupt {
			return false
		}
		must(opened.Err)
		if opened.Unsynced && !mayLose {
			must(errors.New("a pool that can have lost nothing comes with a warning"))
		}
		if mayLose && (opened.Unsynced || r.twice) { // A loss must come with its warning.
			floor = 0
		}
		must(r.pool.Check())
		r.checkNothingReserved()
		found[sizeKey], r.values = r.size, map[string]storetest.Record{}
		must(storetest.Each(r.pool, func(key []byte, value *store.Value) {
			found[string(key)] = fingerprint(value.Bytes, value.UnixNano)
		}))
		if count := r.pool.Info().Count; count != uint64(len(found)-1) {
			must(fmt.Errorf("the pool counts %d keys and has %d", count, len(found)-1))
		}
	}
	n, err := r.explain(found, floor)
	must(err)
	r.changes, r.certain, r.lostWrites = r.changes[:n], 0, false
	if r.settle(n); r.pool == nil {
		r.checkNoRemains()
	}
	return r.pool != nil
}

func (r *run) checkNoRemains() {
	names, err := r.catalog.Folders[0].Names()
	must(err)
	if slices.ContainsFunc(names, func(name string) bool { return name != obstacle }) {
		must(fmt.Errorf("there is no pool, but there are the files %q", names))
	}
	for _, content := range r.machine.Contents() {
		if bytes.Contains(content, secret) {
			must(errors.New("there is no pool, but a value of it is still on the medium"))
		}
	}
}
