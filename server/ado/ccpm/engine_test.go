package ccpm

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/storetest"
)

var heapKey = []byte("heap")

type setup struct {
	engine store.Engine
	medium pmem.Medium
	power  bool
}

func (s setup) boot(t *testing.T, machine *sim.Machine) *catalog.Catalog {
	folder := machine.Folder()
	if s.medium == pmem.DeviceDAX {
		folder = get(heap.OpenRegions(machine.Device(), sim.DeviceUnit))(t)
	}
	c := &catalog.Catalog{Folders: []pmem.Folder{folder}, Engine: s.engine, Power: s.power, Seed: 1}
	check(t, c.Tidy())
	return c
}

// restart returns what the heap holds on a machine that has crashed.
func (s setup) restart(t *testing.T, machine *sim.Machine) contents {
	defer machine.Release()
	c := s.boot(t, machine)
	opened := c.Open(catalog.Entry{Folder: c.Folders[0], Stem: catalog.Stem("pool")})
	check(t, opened.Err)
	defer opened.Pool.Abandon()
	var value store.Value
	check(t, storetest.Get(opened.Pool, heapKey, &value))
	return recovered(t, bytes.Clone(value.Bytes))
}

// apply commits a value as a shard does: whole if it is short, and otherwise the ranges that have changed.
func apply(t *testing.T, pool store.Pool, old, value []byte) {
	const step = 64
	change, data := store.Change{Kind: store.Set, Key: heapKey}, value
	if len(value) >= store.PatchFrom {
		change.Kind, data = store.Patch, nil
		for at := 0; at < len(value); at += step {
			if part := value[at:][:step]; !bytes.Equal(part, old[at:][:step]) {
				data = append(store.AppendRange(data, uint64(at), step), part...)
			}
		}
	}
	if len(data) > 0 {
		change.Upload = get(storetest.Send(pool, heapKey, data, store.Write{}))(t)
		changes := []store.Change{change}
		check(t, storetest.Retry(pool, func() error { return pool.Apply(changes, store.Write{}) }))
		check(t, storetest.Settle(pool))
	}
}

func (s setup) crashAtEveryStep(t *testing.T, size int) {
	machine := sim.New(s.medium, 1)
	defer machine.Release()
	machine.LogSize, machine.OnStep = 1<<20, func(sim.Step) error { return nil }
	_, pool, err := s.boot(t, machine).Create(pmem.Label{Name: "pool"}, 768<<10, 0)
	check(t, err)
	defer pool.Abandon()
	m, durable := &medium{bytes: make([]byte, size)}, make([]byte, size)
	check(t, storetest.Put(pool, heapKey, durable, store.Write{}))
	check(t, storetest.Settle(pool))

	w, random, crashes := newWorkload(t, uint64(size), m), rand.New(rand.NewPCG(1, 1)), 0
	m.onCommit = func() {
		apply(t, pool, durable, m.bytes)
		copy(durable, m.bytes)
	}
	machine.OnStep = func(step sim.Step) error {
		if step.Kind == sim.Flush && random.IntN(8) > 0 {
			return nil // They are many, and much alike.
		}
		crashes++
		crash := sim.Crash{Kill: !s.power || random.IntN(4) == 0, Keep: float64(random.IntN(5)) / 4, Seed: random.Uint64()}
		got := s.restart(t, machine.Crash(crash))
		if !got.equal(w.committed) && (!w.committing || !got.equal(w.now)) {
			t.Fatalf("after %+v at %s: %v", crash, step.Site, errDiffers)
		}
		return nil
	}
	for crashes < 80 || w.outcomes["commit"] < 4 {
		w.step(t)
		machine.Pause()
	}
	machine.OnStep = func(sim.Step) error { return nil }
}

func TestHeapSurvivesCrashesOfTheEngine(t *testing.T) {
	for _, engine := range []store.Engine{store.HStore, store.HStoreCC} {
		for _, s := range []setup{
			{engine, pmem.OrdinaryFile, true}, {engine, pmem.OrdinaryFile, false}, {engine, pmem.FSDAX, true}, {engine, pmem.DeviceDAX, true},
		} {
			for _, size := range []int{8 << 10, 96 << 10} {
				t.Run(fmt.Sprintf("%s,%s,power=%t,%d", store.EngineNames[engine], s.medium, s.power, size), func(t *testing.T) {
					s.crashAtEveryStep(t, size)
				})
			}
		}
	}
}
