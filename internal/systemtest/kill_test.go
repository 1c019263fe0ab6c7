//go:build slow

package systemtest

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const keysPerWriter = 12

// ledger holds what one writer's keys must contain. A missing key has a nil value.
type ledger map[string][]byte

// writer changes keys of its own, and checks them all whenever a call was cut off.
type writer struct {
	pool         *mcas.Pool
	random       *rand.Rand
	ledger       ledger
	name         string
	acknowledged atomic.Int64
	doubts       int
}

func (w *writer) key(n int) string { return fmt.Sprintf("%s-%0*d", w.name, 1+n*n/2, n) }

func (w *writer) value() []byte {
	limit := []int{40, 40, 4 * kib, 4 * kib, 100 * kib, 700 * kib}[w.random.IntN(6)]
	return noise(w.random.IntN(limit), w.random.Int())
}

// change makes one call, and returns the ledger as it is if the call applied.
func (w *writer) change() (ledger, error) {
	after := maps.Clone(w.ledger)
	key, other := w.key(w.random.IntN(keysPerWriter)), w.key(w.random.IntN(keysPerWriter))
	old := after[key]
	switch choice := w.random.IntN(6); {
	case old == nil || choice < 2:
		after[key] = w.value()
		return after, w.pool.Put(ctx, key, after[key])
	case choice == 2:
		after[key] = nil
		return after, w.pool.Erase(ctx, key)
	case choice == 3:
		after[key] = nil
		after[other] = old
		return after, w.pool.Rename(ctx, key, other)
	}
	offset := w.random.IntN(len(old) + 1)
	part := noise(w.random.IntN(len(old)-offset+1), w.random.Int())
	after[key] = bytes.Clone(old)
	copy(after[key][offset:], part)
	return after, w.pool.PutDirectOffset(ctx, key, int64(offset), part)
}

func (w *writer) step() error {
	after, err := w.change()
	if outcomeUnknown(err) {
		w.doubts++
		return w.settle(w.ledger, after)
	}
	if err != nil {
		return err
	}
	w.ledger = after
	if w.acknowledged.Add(1)%16 == 0 {
		return w.settle(after)
	}
	return nil
}

// settle reads all the writer's keys, which must agree with one of the candidates as a whole.
func (w *writer) settle(candidates ...ledger) error {
	found := ledger{}
	for n := range keysPerWriter {
		value, err := w.pool.Get(ctx, w.key(n))
		if err != nil && !errors.Is(err, mcas.ErrKeyNotFound) {
			return err
		}
		found[w.key(n)] = value
	}
	var faults error
	for _, candidate := range candidates {
		fault := found.differsFrom(candidate)
		if fault == nil {
			w.ledger = found
			return nil
		}
		faults = errors.Join(faults, fault)
	}
	return faults
}

func (l ledger) differsFrom(want ledger) error {
	for key, value := range l {
		if (value == nil) != (want[key] == nil) || !bytes.Equal(value, want[key]) {
			return fmt.Errorf("key %s is lost or torn: it has %d bytes (%.8x), not %d (%.8x)", key, len(value), value, len(want[key]), want[key])
		}
	}
	return nil
}

// underLoad runs writers on every transport, and disturbs the server once in each round.
func underLoad(t *testing.T, server *testserver.Server, rounds int, disturb func()) (doubts int) {
	var writers [4]*writer
	var group sync.WaitGroup
	var done atomic.Bool
	stop := func() {
		done.Store(true)
		group.Wait()
	}
	defer stop()
	for i := range writers {
		pool := createPool(t, transport(i), server.Address(), "pool", 64*mib)
		writers[i] = &writer{pool: pool, random: rand.New(rand.NewPCG(9, uint64(i))), ledger: ledger{}, name: fmt.Sprint(i)}
	}
	empty := describe(t, writers[0].pool).Used
	for _, w := range writers {
		group.Go(func() {
			for !done.Load() {
				if err := w.step(); err != nil {
					t.Error(err)
					done.Store(true)
				}
			}
		})
	}
	random := rand.New(rand.NewPCG(8, 8))
	for round := 0; round < rounds && !done.Load(); round++ {
		progress := &writers[round%len(writers)].acknowledged
		before := progress.Load()
		testserver.Eventually(t, "a writer has gone on", func() bool { return progress.Load() > before || done.Load() })
		time.Sleep(time.Duration(random.IntN(120_000)) * time.Microsecond)
		disturb()
	}
	stop()
	server.Restart()
	for _, w := range writers {
		check(t, w.settle(w.ledger))
		doubts += w.doubts
	}
	checkNoSpaceLeaked(t, server, writers[0].pool, empty)
	return doubts
}

func checkNoSpaceLeaked(t *testing.T, server *testserver.Server, pool *mcas.Pool, empty int64) {
	for key, err := range pool.Keys(ctx, "next:") {
		check(t, err)
		check(t, pool.Erase(ctx, key))
	}
	testserver.Eventually(t, "the pool uses what a new one does", func() bool { return describe(t, pool).Used == empty })
	stopAndCheck(t, server)
}

func TestKillsLoseAndTearNothing(t *testing.T) {
	onEachStorage(t, func(t *testing.T, server *testserver.Server) {
		if underLoad(t, server, effort(16, 40), server.Restart) == 0 {
			t.Fatal("no kill met a write in flight")
		}
	})
}

func TestTerminationUnderLoadIsClean(t *testing.T) {
	onEachStorage(t, func(t *testing.T, server *testserver.Server) {
		underLoad(t, server, 5, func() {
			stopAndCheck(t, server)
			server.Restart()
		})
	})
}

// Batches of new keys keep the table growing, so that kills meet the splitting of its blocks.
func TestKillsDuringTableGrowth(t *testing.T) {
	onEachStorage(t, func(t *testing.T, server *testserver.Server) {
		pool := createPool(t, transport(0), server.Address(), "pool", 128*mib)
		var items []mcas.Item
		for round := range 10 {
			batch := make([]mcas.Item, 20_000)
			for i := range batch {
				key := fmt.Sprint(round, "-", i)
				batch[i] = mcas.Item{Key: key, Value: bytes.Repeat([]byte(key), 1+i%8)}
			}
			result := make(chan error)
			go func() { result <- pool.PutMany(ctx, batch) }()
			time.Sleep(time.Duration(2+2*round) * time.Millisecond)
			server.Restart()
			if err := <-result; err != nil && !outcomeUnknown(err) {
				t.Fatal(err)
			}
			items = append(items, batch...)
		}
		stored := append([]mcas.Item(nil), items...)
		check(t, pool.GetMany(ctx, stored))
		for i, got := range stored {
			put, missing := items[i], errors.Is(got.Err, mcas.ErrKeyNotFound)
			if missing && put.Err == nil || !missing && (!bytes.Equal(got.Value, put.Value) || put.Err != nil && !outcomeUnknown(put.Err)) {
				t.Fatalf("the put of %s gave %v, and the get %q and %v", put.Key, put.Err, got.Value, got.Err)
			}
		}
		stopAndCheck(t, server)
	})
}
