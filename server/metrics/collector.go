package metrics

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/shard"
)

// family is a metric whose first label is the shard.
type family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("mcas_"+name, help, append([]string{"shard"}, labels...), nil)
}

func counter(name, help string, labels ...string) family {
	return family{describe(name, help, labels...), prometheus.CounterValue}
}

func gauge(name, help string, labels ...string) family {
	return family{describe(name, help, labels...), prometheus.GaugeValue}
}

// poolLabels tell apart the partitions of a pool that lie on one shard. A plain pool's partition is empty.
var poolLabels = []string{"pool", "partition"}

var (
	ready = prometheus.NewDesc("mcas_ready", "1 while the server serves, and 0 while it starts or stops.", nil, nil)

	shardUp   = gauge("shard_up", "1 if the shard's thread answered in time. Otherwise its other metrics are missing.")
	requests  = counter("requests_total", "Requests answered, whether they succeeded or not.", "operation")
	failures  = counter("errors_total", "Requests that failed.", "status")
	received  = counter("received_bytes_total", "Bytes from clients.", "transport")
	sent      = counter("sent_bytes_total", "Bytes to clients, with those that they read from their own mapping of a pool.", "transport")
	poolSize  = gauge("pool_size_bytes", "The pool's size.", poolLabels...)
	poolUsed  = gauge("pool_used_bytes", "The part of the pool that is in use.", poolLabels...)
	poolKeys  = gauge("pool_keys", "Keys in the pool.", poolLabels...)
	poolEvict = gauge("pool_evicts", "1 for a cache pool, which is meant to be full.", poolLabels...)
	poolFault = gauge("pool_faulted", "1 if the pool's file or table is damaged, or it takes no writes since its storage failed.", poolLabels...)

	poolDamaged  = gauge("pool_damaged_values", "Values in the pool that are known to fail their checksum.", poolLabels...)
	poolScrubbed = gauge("pool_last_scrub_timestamp_seconds", "When a scrub last got through the pool. It is 0 until one has since the start.", poolLabels...)

	latency = describe("request_duration_seconds",
		"Time from a request's start until its reply has left. Sampled: a shard times at most one request in 100 microseconds.", "operation")
	syncTime = describe("sync_duration_seconds", "Time that a group of writes took to become durable.")
)

// fromStatistics holds the counters of a client's statistics that the metrics above do not cover.
var fromStatistics = map[string]family{
	"client_count":               gauge("clients", "Clients that are connected."),
	"connection_count":           gauge("connections", "Open connections, of which a client may have several."),
	"pool_count":                 gauge("pools", "Pools on the shard."),
	"refused_client_count":       counter("refused_clients_total", "Connections refused for their credentials, or in their TLS handshake."),
	"dismissed_connection_count": counter("dismissed_connections_total", "Connections that the shard ended with an error."),
	"commit_count":               counter("commits_total", "Groups of writes committed."),
	"evicted_count":              counter("evicted_keys_total", "Keys that cache pools dropped to make room."),
	"expired_count":              counter("expired_keys_total", "Keys that cache pools dropped because their time was up."),
	"damaged_count":              counter("damaged_values_total", "Values that were found to fail their checksum."),
	"mended_count":               counter("mended_values_total", "Damaged values that were replaced from another copy."),
	"scrubbed_bytes":             counter("scrubbed_bytes_total", "Bytes of values that scrubs have verified."),
	"ado_host_start_count":       counter("ado_host_starts_total", "Plugin hosts started."),
	"ado_host_crash_count":       counter("ado_host_crashes_total", "Plugin hosts that crashed."),
}

// collector asks the shards at each scrape, so a server that nobody watches does no work for it.
type collector struct{ shards *watcher }

// Describe sends nothing, which lets the metrics come and go with the shards.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	now, snapshots := c.shards.snapshots()
	out <- prometheus.MustNewConstMetric(ready, prometheus.GaugeValue, float64(oneIf(now == serving)))
	for i, snapshot := range snapshots {
		r := report{out, strconv.Itoa(i)}
		if r.value(shardUp, oneIf(snapshot != nil)); snapshot != nil {
			r.snapshot(snapshot)
		}
	}
}

func oneIf(holds bool) uint64 {
	if holds {
		return 1
	}
	return 0
}

// report sends the metrics of one shard.
type report struct {
	out   chan<- prometheus.Metric
	shard string
}

func (r report) snapshot(s *shard.Snapshot) {
	for _, c := range s.Counters {
		if f, wanted := fromStatistics[c.Name]; wanted {
			r.value(f, c.Value)
		}
	}
	for operation, count := range s.Requests {
		// Most servers use few operations, and a histogram is many series.
		if r.value(requests, count, operation); count > 0 {
			r.histogram(latency, s.Latencies[operation], operation)
		}
	}
	for name, count := range errorsByLabel(s.Errors) {
		r.value(failures, count, name)
	}
	for transport, traffic := range s.Traffic {
		r.value(received, traffic.Received, transport)
		r.value(sent, traffic.Sent, transport)
	}
	r.histogram(syncTime, s.Syncs)
	for i := range s.Pools {
		r.pool(&s.Pools[i], s.ScrubbedAt[s.Pools[i].Identity])
	}
}

func (r report) pool(info *wire.PoolInfo, scrubbedAt time.Time) {
	name, partition := poolLabel(info.Name), ""
	if !info.Part.IsWhole() {
		partition = strconv.Itoa(int(info.Part.Index))
	}
	r.value(poolSize, info.Size, name, partition)
	r.value(poolUsed, info.Used, name, partition)
	r.value(poolKeys, info.Count, name, partition)
	r.value(poolEvict, oneIf(info.Evict), name, partition)
	r.value(poolDamaged, info.Damaged, name, partition)
	r.value(poolScrubbed, uint64(max(scrubbedAt.Unix(), 0)), name, partition)
	// In a shard's own description of a pool, only a damaged table counts as degraded.
	r.value(poolFault, oneIf(info.Fault != "" || info.Degraded != ""), name, partition)
}

func (r report) value(f family, value uint64, labels ...string) {
	r.out <- prometheus.MustNewConstMetric(f.desc, f.kind, float64(value), append([]string{r.shard}, labels...)...)
}

func (r report) histogram(desc *prometheus.Desc, h shard.Histogram, labels ...string) {
	var total uint64
	buckets := make(map[float64]uint64, len(h.Buckets))
	for i, count := range h.Buckets {
		if total += count; i < len(h.Buckets)-1 { // The last has no bound.
			buckets[shard.Bound(i).Seconds()] = total
		}
	}
	r.out <- prometheus.MustNewConstHistogram(desc, total, h.Sum.Seconds(), buckets, append([]string{r.shard}, labels...)...)
}
