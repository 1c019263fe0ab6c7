package sim_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
)

const (
	large = pmem.LoggedLimit + 5000
	// obstacle is a file that only takes up space.
	obstacle = "obstacle"
)

var longKey = strings.Repeat("key", 30)

type scenario struct {
	name string
	// size is that of the pool that it starts with, if any.
	size uint64
	// The log has room for two of the scenario's largest frames, and little more, so that it wraps.
	logSize uint64
	only    func(setup) bool
	play    func(r *run)
}

func onFiles(s setup) bool { return s.medium == pmem.OrdinaryFile }

// Omissions are looked for in this order, so the scenarios for rare steps come first.
var scenarios = []scenario{
	{name: "move to DAX with a log", size: 512 * kib, logSize: 64 * kib, only: setup.logged, play: func(r *run) {
		r.quietly(func() { r.put("a", 5000) })
		r.pool.Abandon()
		r.pool, r.medium = nil, pmem.FSDAX
		r.machine.Move(r.medium)
		must(r.open().Err)
		r.put("b", 100)
	}},
	{name: "create and delete", logSize: 64 * kib, play: func(r *run) {
		for range 2 {
			r.create(512 * kib)
			r.put("a", 3000)
			r.delete()
		}
	}},
	{name: "wipe a region", only: func(s setup) bool { return s.medium == pmem.DeviceDAX }, play: func(r *run) {
		r.quiet = true
		file, err := r.catalog.Folders[0].Create(obstacle, sim.DeviceUnit)
		must(err)
		file.Copy(file.Bytes(), secret)
		file.Fence()
		must(file.Wipe(0))
		r.quiet = false
		r.machine.Pause()
	}},
	{name: "small values", size: 768 * kib, logSize: 64 * kib, play: func(r *run) {
		r.put("inline", 8)
		r.put("slot", 100)
		r.put(longKey, 5000)
		r.put("inline", 100)
		r.rename("slot", longKey)
		r.upload("empty", 0)
		r.putRange(longKey, 10, 50)
		r.rename(longKey, "short")
		r.erase("inline")
		r.put("short", 0)
		r.land("landed", 3000)
	}},
	{name: "large values", size: 1280 * kib, logSize: 768 * kib, play: func(r *run) {
		r.upload("a", 200*kib)
		finish := r.send("b", large)
		r.put("small", 100)
		finish()
		r.land("b", large)
		r.erase("a")
	}},
	{name: "reuse by a large value", size: 768 * kib, logSize: 768 * kib, play: func(r *run) {
		r.put("logged", 100*kib)
		r.put("slot", 1000)
		r.erase("logged")
		r.erase("slot")
		r.drain()
		r.upload("large", large)
		r.erase("large")
		r.drain()
		r.put("logged", 9000)
	}},
	{name: "range writes", size: 1280 * kib, logSize: 768 * kib, play: func(r *run) {
		r.put("logged", 70*kib)
		r.putRange("logged", 1001, 9000)
		r.quietly(func() { r.upload("large", large+9000) })
		r.putRange("large", 77, 100)
		r.putRange("large", 3, large)
		r.put("reuse", 5000)
		r.putRange("large", 5000, 100)
		r.erase("large")
	}},
	{name: "a plugin's commit", size: 1280 * kib, logSize: 768 * kib, play: func(r *run) {
		r.quietly(func() {
			r.put("a", 70*kib)
			r.put("b", 66*kib)
			r.put("old", 100)
		})
		r.commit(map[string]int{"new": 5000, longKey: 8, "old": -1}, "a", "b")
		r.commit(map[string]int{"b": 200 * kib, "new": 100 * kib}, "a")
	}},
	{name: "growth", size: 448 * kib, logSize: 512 * kib, play: func(r *run) {
		if r.medium == pmem.DeviceDAX { // The pool then lies in two runs.
			_, err := r.catalog.Folders[0].Create(obstacle, sim.DeviceUnit)
			must(err)
		}
		r.grow(3 * heap.ChunkSize)
		r.put("across", 200*kib)
		r.grow(2 * heap.ChunkSize)
		r.put("slot", 100)
	}},
	{name: "growth that is given up", size: 448 * kib, logSize: 64 * kib, play: func(r *run) {
		r.reserve(4 * heap.ChunkSize)
		r.put("before", 100)
		r.release()
		r.reserve(3 * heap.ChunkSize)
		r.grow(heap.ChunkSize)
		r.release() // The growth may not be durable yet.
		r.put("after", 5000)
	}},
	{name: "split and merge", size: 640 * kib, logSize: 512 * kib, play: func(r *run) {
		each := func(from, to int, change func(key string)) {
			for i := from; i < to; i++ {
				change(fmt.Sprint(i))
			}
		}
		put := func(key string) { r.put(key, 8) }
		r.quietly(func() { each(0, 737, put) })
		r.expectResize(func() { each(737, 740, put) })
		r.quietly(func() { each(0, 484, r.erase) })
		r.expectResize(func() { each(484, 487, r.erase) })
		r.upload("reuse", 64*kib)
	}},
	{name: "checkpoints", size: 512 * kib, logSize: 96 * kib, only: setup.logged, play: func(r *run) {
		for i := range 30 {
			if r.put(fmt.Sprint(i%4), 4100+r.random.IntN(8000)); i%2 == 0 {
				r.drain()
			}
		}
	}},
	{name: "clean close", size: 512 * kib, logSize: 64 * kib, play: func(r *run) {
		r.put("a", 100)
		r.reopen(r.power)
		r.put("a", 5000)
		r.close()
	}},
	{name: "switch modes", size: 512 * kib, logSize: 64 * kib, only: onFiles, play: func(r *run) {
		for i := range 2 {
			r.put("a", 5000)
			r.reopen(!r.power)
			r.put(fmt.Sprint(i), 100)
			r.drain()
			r.pool.Abandon()
			r.pool, r.power, r.catalog.Power = nil, !r.power, !r.power
			must(r.open().Err)
			r.settle(0)
			r.machine.Pause()
		}
	}},
	{name: "random", size: 1792 * kib, logSize: 1024 * kib, play: func(r *run) {
		for range 12 {
			r.doAnything()
		}
	}},
}

// expectResize keeps a scenario honest if the table's thresholds change.
func (r *run) expectResize(work func()) {
	before := r.pool.Info().Used
	work()
	if r.drain(); r.pool.Info().Used == before {
		must(errors.New("the table kept its size"))
	}
}

func (r *run) doAnything() {
	key := []string{"a", longKey}[r.random.IntN(2)]
	size := []int{8, 100, 5000, 70 * kib, large}[r.random.IntN(5)]
	keys, choice := slices.Sorted(maps.Keys(r.values)), r.random.IntN(8)
	if len(keys) == 0 || choice >= 4 {
		[]func(string, int){r.put, r.put, r.upload, r.land}[choice%4](key, size)
		return
	}
	switch old := keys[r.random.IntN(len(keys))]; {
	case choice == 0:
		r.erase(old)
	case choice == 1 && old != key:
		r.rename(old, key)
	default:
		length := len(r.values[old].Bytes)
		size = min(size, length)
		r.putRange(old, r.random.IntN(length-size+1), size)
	}
}

// afterwards is what a recovered pool does before it crashes again. It reaches for whatever the first crash
// may have left behind: free space, and space that a lost growth had added.
func (r *run) afterwards() {
	r.machine.Pause()
	if r.size < 1024*kib {
		r.grow(heap.ChunkSize)
		r.put("after", 5000)
	} else {
		r.put("after", 8)
	}
	r.drain()
}
