package metrics

import (
	"strconv"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestEvictionsExpiriesAndPartitions(t *testing.T) {
	const puts = 100
	ctx := t.Context()
	p := startProcess(t, "--listen", "127.0.0.1:0", "--backend", "mapstore")
	pool := must(connect(t, p.shards[0]).CreatePool(ctx, "cache", 2*poolBytes, mcas.Evict(), mcas.Partitions(2)))
	check(t, pool.Put(ctx, "brief", nil, mcas.TTL(time.Millisecond)))
	testserver.Eventually(t, "the key has expired", func() bool { return must(pool.Count(ctx)) == 0 })
	value := make([]byte, 1<<20)
	for i := range puts {
		check(t, pool.Put(ctx, strconv.Itoa(i), value))
	}

	s, kept := p.scrape(t), 0.0
	for _, partition := range []string{"0", "1"} {
		labels := []string{"shard", "0", "pool", "cache", "partition", partition}
		s.expect(poolBytes, "mcas_pool_size_bytes", labels...)
		s.expect(1, "mcas_pool_evicts", labels...)
		kept += s.value("mcas_pool_keys", labels...)
	}
	s.expect(puts-kept, "mcas_evicted_keys_total", "shard", "0")
	s.expect(1, "mcas_expired_keys_total", "shard", "0")
}
