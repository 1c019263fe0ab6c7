package shard

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/secure"
	"github.com/mcas-go/mcas/internal/wire"
)

// statistics counts each request when it is answered, whether it succeeded or not.
type statistics struct {
	requests                                [256][2]uint64 // by operation, and by whether it was a direct call
	failed, dismissed, commits              uint64
	evicted, expired                        uint64
	damaged, mended, scrubbedBytes          uint64
	hostStarts, hostCrashes                 uint64
	bytesMapped, bytesStreamed              uint64
	bytesPinned, bytesOnDemand, bytesStaged uint64
	refused                                 uint64 // clients
	misses                                  uint64 // apart from the other errors, which can afford a map
	errors                                  map[status.Code]uint64
	traffic                                 map[string]*Traffic
	latencies                               [256]Histogram
	syncs                                   Histogram
}

func newStatistics() statistics {
	return statistics{errors: map[status.Code]uint64{}, traffic: map[string]*Traffic{"shm": {}, "tcp": {}, "tls": {}, "rdma": {}}}
}

func (st *statistics) trafficOf(link transport.Conn) *Traffic {
	switch link.(type) {
	case transport.Local:
		return st.traffic["shm"]
	case transport.Remote:
		return st.traffic["rdma"]
	case *secure.Conn:
		return st.traffic["tls"]
	}
	return st.traffic["tcp"]
}

func (c *conn) countStream(received, sent uint64) {
	c.shard.stats.bytesStreamed += received + sent
	c.traffic.Received += received
	c.traffic.Sent += sent
}

func (st *statistics) fail(err error) {
	if status.Of(err) == wire.Moved { // The client library goes on elsewhere.
		return
	}
	if st.failed++; status.Of(err) == status.KeyNotFound {
		st.misses++
	} else {
		st.errors[status.Of(err)]++
	}
}

func (st *statistics) count(r *wire.Request) { st.requests[r.Op][r.Flags/wire.FlagDirect%2]++ }

func (s *Shard) statistics() *wire.Statistics {
	const plain, direct = 0, 1
	st := &s.stats
	both := func(op wire.Op) uint64 { return st.requests[op][plain] + st.requests[op][direct] }
	var total uint64
	for op := range st.requests {
		total += both(wire.Op(op))
	}
	// These are the client library's own housekeeping, not calls.
	total -= both(wire.OpHello) + both(wire.OpGoodbye) + both(wire.OpRelease) + both(wire.OpDropConnection) + both(wire.OpLocate)
	return &wire.Statistics{Counters: []wire.Counter{
		{Name: "op_request_count", Value: total},
		{Name: "op_failed_request_count", Value: st.failed},
		{Name: "op_put_count", Value: st.requests[wire.OpPut][plain]},
		{Name: "op_put_direct_count", Value: st.requests[wire.OpPut][direct]},
		{Name: "op_put_direct_offset_count", Value: both(wire.OpPutRange)},
		{Name: "op_get_count", Value: st.requests[wire.OpGet][plain]},
		{Name: "op_get_direct_count", Value: st.requests[wire.OpGet][direct] + both(wire.OpGetAfter)},
		{Name: "op_get_direct_offset_count", Value: st.requests[wire.OpGetRange][direct]},
		{Name: "op_erase_count", Value: both(wire.OpErase)},
		{Name: "op_rename_count", Value: both(wire.OpRename)},
		{Name: "op_ado_count", Value: both(wire.OpInvoke) + both(wire.OpInvokePut)},
		{Name: "evicted_count", Value: st.evicted},
		{Name: "expired_count", Value: st.expired},
		{Name: "damaged_count", Value: st.damaged},
		{Name: "mended_count", Value: st.mended},
		{Name: "scrubbed_bytes", Value: st.scrubbedBytes},
		{Name: "ado_host_start_count", Value: st.hostStarts},
		{Name: "ado_host_crash_count", Value: st.hostCrashes},
		{Name: "client_count", Value: uint64(len(s.sessions))},
		{Name: "connection_count", Value: uint64(len(s.conns))},
		{Name: "dismissed_connection_count", Value: st.dismissed},
		{Name: "refused_client_count", Value: st.refused},
		{Name: "pool_count", Value: uint64(len(s.pools))},
		{Name: "commit_count", Value: st.commits},
		{Name: "mapped_bytes", Value: st.bytesMapped},
		{Name: "streamed_bytes", Value: st.bytesStreamed},
		{Name: "rdma_pinned_bytes", Value: st.bytesPinned},
		{Name: "rdma_on_demand_bytes", Value: st.bytesOnDemand},
		{Name: "rdma_staged_bytes", Value: st.bytesStaged},
	}}
}
