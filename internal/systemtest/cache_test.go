//go:build slow

package systemtest

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func createCache(t *testing.T, transport string, server *testserver.Server) *mcas.Pool {
	pool, err := connect(t, transport, server.Address()).CreatePool(ctx, "cache", 32*mib, mcas.Evict())
	check(t, err)
	return pool
}

var cacheSource = sync.OnceValue(func() []byte { return noise(3*mib, 0) })

// cachedValue has from 16 bytes to 2 MiB, and depends only on the key's number.
func cachedValue(number int64) []byte {
	random := rand.New(rand.NewPCG(uint64(number), 0))
	return cacheSource()[random.IntN(mib):][:int(math.Exp2(4+17*random.Float64()))]
}

// The kills fall among evictions and moves of values. Afterwards a key may be gone, but is never wrong.
func TestACacheIsKilledWhileItEvicts(t *testing.T) {
	onEachStorage(t, func(t *testing.T, server *testserver.Server) {
		pool := createCache(t, transport(0), server)
		const pinned = 20
		for number := range int64(pinned) {
			check(t, errors.Join(pool.Put(ctx, fmt.Sprint(number), cachedValue(number)), pool.Pin(ctx, fmt.Sprint(number))))
		}
		var next atomic.Int64
		var stopped atomic.Bool
		var writers sync.WaitGroup
		next.Store(pinned)
		stop := func() { stopped.Store(true); writers.Wait() }
		defer stop()
		for i := range 3 {
			own := createCache(t, transport(i), server)
			writers.Go(func() {
				for !stopped.Load() {
					number := next.Add(1)
					if err := own.Put(ctx, fmt.Sprint(number), cachedValue(number)); err != nil && !outcomeUnknown(err) {
						t.Error(err)
						return
					}
				}
			})
		}
		for range 6 {
			for goal := next.Load() + 150; next.Load() < goal && !t.Failed(); {
				time.Sleep(time.Millisecond)
			}
			server.Restart()
		}
		stop()
		for number := range next.Load() {
			value, err := pool.Get(ctx, fmt.Sprint(number))
			if !bytes.Equal(value, cachedValue(number)) && (number < pinned || !errors.Is(err, mcas.ErrKeyNotFound)) {
				t.Fatalf("key %d has %d wrong bytes: %v", number, len(value), err)
			}
		}
		if info := describe(t, pool); info.Used < info.Size/2 {
			t.Errorf("the cache is not warm: %+v", info)
		}
		stopAndCheck(t, server)
	})
}

// Small values fill the table, which has to grow in a pool that is full already.
func TestACacheGoesFromLargeValuesToTinyOnesAndBack(t *testing.T) {
	server := testserver.Start(t, testserver.Options{Durability: "process"})
	pool := createCache(t, transport(0), server)
	check(t, pool.Put(ctx, "hot", []byte("value")))
	for phase, p := range []struct{ size, batch, batches int }{{mib, 4, 10}, {16, 1000, 260}, {mib, 4, 5}, {300, 1000, 60}, {8 * mib, 1, 4}} {
		items, value := make([]mcas.Item, p.batch), noise(p.size, phase)
		for batch := range p.batches {
			for i := range items {
				items[i] = mcas.Item{Key: fmt.Sprint(phase, "/", batch, "/", i), Value: value}
			}
			check(t, pool.PutMany(ctx, items))
			for _, item := range items {
				check(t, item.Err)
			}
			holds(t, pool, items[0].Key, value)
			if p.size <= mib { // Beside the table there is room for only one of the longest values.
				holds(t, pool, "hot", []byte("value"))
			}
		}
	}
	stopAndCheck(t, server)
}
