package shard

import (
	"context"
	"maps"
	"math/bits"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
)

// Snapshot is a shard's figures at one moment. Counts run from its start.
type Snapshot struct {
	Counters   []wire.Counter // as a client's statistics
	Requests   map[string]uint64
	Latencies  map[string]Histogram // of a sample of the requests, from their start until their reply has left
	Errors     map[status.Code]uint64
	Traffic    map[string]Traffic // by "shm", "tcp", "tls" or "rdma"
	Syncs      Histogram          // how long groups of writes took to become durable
	Pools      []wire.PoolInfo
	ScrubbedAt map[uint64]time.Time // when a scrub last got through each pool, by its Identity
}

// Traffic counts bytes. Those that a client reads from its own mapping of a pool count as sent.
type Traffic struct{ Received, Sent uint64 }

// Histogram counts durations. Bucket i has those up to Bound(i) that are not in an earlier one, and the last one
// all that are longer.
type Histogram struct {
	Buckets [27]uint64
	Sum     time.Duration
}

// Bound returns the longest duration in a bucket: 256 ns, and twice as much for each further one.
func Bound(bucket int) time.Duration { return 256 << bucket }

func (h *Histogram) observe(d time.Duration) {
	h.Buckets[min(bits.Len64(uint64(max(d, 1)-1)/uint64(Bound(0))), len(h.Buckets)-1)]++
	h.Sum += d
}

var opNames = map[wire.Op]string{
	wire.OpGet: "get", wire.OpGetRange: "get_direct_offset", wire.OpGetAfter: "get_tensor", wire.OpStat: "stat", wire.OpPut: "put",
	wire.OpPutRange: "put_direct_offset", wire.OpErase: "erase", wire.OpRename: "rename", wire.OpInvoke: "invoke_ado", wire.OpInvokePut: "invoke_put_ado",
	wire.OpOpenPool: "open_pool", wire.OpClosePool: "close_pool", wire.OpDeletePool: "delete_pool", wire.OpPoolInfo: "pool_info",
	wire.OpListPools: "list_pools", wire.OpGrowPool: "grow_pool", wire.OpConfigurePool: "configure_pool", wire.OpSearch: "find",
	wire.OpStatistics: "statistics", wire.OpMark: "set_ttl_or_pin", wire.OpLocate: "locate", wire.OpCluster: "cluster",
	wire.OpRecover: "recover", wire.OpScrub: "scrub",
}

// Snapshot asks the shard's thread for its figures, so it also shows that the thread is alive. It may be called
// from any goroutine, until Close.
func (s *Shard) Snapshot(ctx context.Context) (*Snapshot, error) {
	answer := make(chan *Snapshot, 1)
	select {
	case s.snapshots <- answer:
		pmem.Waker(s.waker).Ring()
	case <-ctx.Done():
	}
	select {
	case snapshot := <-answer:
		return snapshot, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (s *Shard) answerSnapshots() {
	for len(s.snapshots) > 0 {
		answer, st := <-s.snapshots, &s.stats
		snapshot := &Snapshot{
			Counters: s.statistics().Counters, Requests: map[string]uint64{}, Latencies: map[string]Histogram{},
			Errors: maps.Clone(st.errors), Traffic: map[string]Traffic{}, Syncs: st.syncs, Pools: s.listPools(nil).Pools,
		}
		snapshot.Errors[status.KeyNotFound] = st.misses
		for op, name := range opNames {
			snapshot.Requests[name], snapshot.Latencies[name] = st.requests[op][0]+st.requests[op][1], st.latencies[op]
		}
		for name, traffic := range st.traffic {
			snapshot.Traffic[name] = *traffic
		}
		snapshot.ScrubbedAt = s.scrubTimes()
		answer <- snapshot
	}
}

func (s *Shard) scrubTimes() map[uint64]time.Time {
	times := map[uint64]time.Time{}
	for _, p := range s.pools {
		if p.broken == nil && !p.scrubbedAt.IsZero() {
			s.touching = p
			times[p.store.Info().Identity] = p.scrubbedAt
		}
	}
	return times
}

// sampleEvery keeps the clock's cost out of a busy shard's way, while a quiet one times every request.
const sampleEvery = 100 * time.Microsecond

func (c *conn) startSample() {
	if c.sampledSince == 0 && !c.stalled {
		c.shard.nextSample = c.shard.now + sampleEvery
		c.sampledOp, c.sampledSince = c.request.Op, clock.Now()
	}
}

func (c *conn) endSample() {
	if len(c.out) == 0 && c.job == nil && !c.stalled && len(c.calls) == 0 {
		c.shard.stats.latencies[c.sampledOp].observe(clock.Now() - c.sampledSince)
		c.sampledSince = 0
	}
}
