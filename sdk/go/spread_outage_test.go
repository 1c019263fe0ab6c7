package mcas_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/placement"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestSpreadCacheErasesWhatItDroppedOnlyOnce(t *testing.T) {
	s := newSpread(t)
	own, _ := s.keysOn(0, s.stock(mcas.Evict()))
	var keys []string
	for i := 0; len(keys) < 5000; i++ {
		if key := fmt.Sprint("dropped", i); placement.Of(key, 3) == placement.Of(own[0], 3) {
			keys = append(keys, key)
		}
	}
	s.servers[0].Kill()
	s.putMany(itemsFor(keys))
	s.servers[0].Restart()

	var writers sync.WaitGroup
	for _, key := range keys[:8] {
		writers.Go(func() { // A pin shows that the put before it was not dropped.
			for end := time.Now().Add(time.Minute); time.Now().Before(end) && errors.Join(s.pool.Put(ctx, key, nil), s.pool.Pin(ctx, key)) != nil; {
				time.Sleep(time.Millisecond)
			}
		})
	}
	writers.Wait()
	other := s.through(0, 1, 2)
	s.eventually("the other client reaches the shard", func() bool { return other.exists(own[0]) })
	for _, key := range keys[:8] {
		s.eventually(key+" is there", func() bool { return other.exists(key) })
	}
}

func TestSpreadCacheMissesOnASilentShardWithShortTimeouts(t *testing.T) {
	s := newSpread(t)
	own, _ := s.keysOn(0, s.stock(mcas.Evict()))
	s.servers[0].Pause()
	defer s.servers[0].Resume()
	s.eventually("a get misses", func() bool {
		short, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
		defer cancel()
		_, err := s.pool.Get(short, own[0])
		return errors.Is(err, mcas.ErrKeyNotFound)
	})
}

func TestSpreadCacheIsNotForkedByAWrongAddress(t *testing.T) {
	s := newSpread(t)
	own, _ := s.keysOn(2, s.stock(mcas.Evict()))
	s.addServer()
	s.fails(s.through(0, 1, 3).pool.Put(ctx, own[0], nil), mcas.ErrUnreachable)
	pools, err := s.connectTo(3).ListPools(ctx)
	s.ok(err)
	equal(s.rig, "pools at the wrong address", len(pools), 0)
}

func TestSpreadCacheGetsItsPartitionBackOnAnotherShard(t *testing.T) {
	s := newSpread(t)
	own, _ := s.keysOn(2, s.stock(mcas.Evict()))
	s.servers[2].Kill()
	s.addServer()
	s.addServer()
	r := &rig{T: t, client: s.connectTo(0, 1, 3, 4)}
	r.pool = r.create(poolName, poolUnit, mcas.Evict())
	r.eventually("a put stays", func() bool {
		r.put(own[0], nil)
		return r.exists(own[0])
	})
}
