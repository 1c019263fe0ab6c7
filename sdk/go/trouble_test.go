package mcas_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestMinReplicasIsChecked(t *testing.T) {
	t.Parallel()
	node := startScriptedNode(t, wire.FeatureMinReplicas, 1)
	node.locked(func() { node.partitions[0].MinReplicas = 2 })
	r := node.rig(t, time.Minute)
	create := func(replicas, least int) error {
		return errOf(r.client.CreatePool(ctx, poolName, 1, mcas.Replicas(replicas), mcas.MinReplicas(least)))
	}
	for _, counts := range [][2]int{{3, -1}, {3, 4}, {3, 1<<16 + 2}, {0, 2}, {1, 2}} {
		r.fails(create(counts[0], counts[1]), mcas.ErrInvalid, "min_replicas must be from 1")
	}
	r.fails(errOf(r.client.OpenPool(ctx, poolName, mcas.MinReplicas(1))), mcas.ErrInvalid, "only creating")
	r.fails(create(3, 3), mcas.ErrInvalid, "exists", "min_replicas 2")
	for least := range 3 {
		r.ok(create(3, least))
	}
}

func TestATimeoutFromThePrimaryIsPassedOn(t *testing.T) {
	t.Parallel()
	const (
		cause    = "partition 0 has 1 current copy, and min_replicas is 2"
		failover = 20 * time.Millisecond
	)
	node := startScriptedNode(t, 0, 1)
	r := node.rig(t, time.Minute)
	pool := r.open(r.client)
	moved := false
	node.locked(func() {
		node.refuseData = func() (status.Code, string) {
			if moved {
				return status.Timeout, cause
			}
			moved = true
			time.Sleep(failover)
			return wire.Moved, ""
		}
	})
	failure := r.fails(pool.Put(ctx, "k", nil), mcas.ErrTimeout)
	puts := node.sent(wire.OpPut)
	if failure.Message != cause || failure.MayHaveBeenApplied || len(puts) != 2 {
		t.Fatalf("got %#v after %d puts", failure, len(puts))
	}
	// Otherwise the primary's reason would come after the client has given up.
	if puts[1].TimeoutMS >= puts[0].TimeoutMS {
		t.Fatalf("the second put claims %d ms of the call's %d", puts[1].TimeoutMS, puts[0].TimeoutMS)
	}
}

func TestInfoMergesThePartitionsTroubles(t *testing.T) {
	t.Parallel()
	node := startScriptedNode(t, 0, 7)
	r := node.rig(t, time.Minute)
	pool := r.open(r.client)
	describe := func() string {
		info, err := pool.Info(ctx)
		r.ok(err)
		return fmt.Sprintf("%d %d %q", info.MinReplicas, info.Damaged, info.Degraded)
	}
	r.same([]byte(describe()), []byte(`1 0 ""`))
	node.locked(func() {
		for i, reason := range []string{"", "a", "b", "a", "c", "d", "e"} {
			part := &node.partitions[i]
			part.MinReplicas, part.Damaged, part.Degraded = 2, uint64(i), reason
		}
	})
	r.same([]byte(describe()), []byte("2 21 \"a; b; c; and 2 more; 21 values are damaged; `mcas pool scrub` names them\""))
}

func TestTroubleShowsWithoutAPrimary(t *testing.T) {
	t.Parallel()
	node := startScriptedNode(t, 0, 2)
	r := node.rig(t, time.Second/2)
	node.locked(func() {
		lost := &node.partitions[1]
		lost.MinReplicas, lost.Degraded, lost.Replicas = 2, "no primary", wire.Partition{Epoch: 2, Trouble: "earlier"}
	})
	pool := r.open(r.client)
	node.locked(func() { node.partitions[1].Replicas.Trouble = "every copy\x1b is stale" })
	r.fails(errOf(pool.Count(ctx)), mcas.ErrUnreachable, "partition 1", "every copy\ufffd is stale")

	pools, err := r.client.ListPools(ctx)
	r.ok(err)
	if len(pools) != 1 || pools[0].Degraded != "no primary" || pools[0].MinReplicas != 2 || !strings.Contains(pools[0].Fault, "is stale") {
		t.Fatalf("the list is %+v", pools)
	}
}

func TestTroubleThatOneNodeKnowsIsKept(t *testing.T) {
	t.Parallel()
	unaware, holder := startScriptedNode(t, 0, 1), startScriptedNode(t, 0, 1)
	where := wire.Partition{Epoch: 1, Backups: []string{holder.address}}
	unaware.locked(func() { unaware.partitions[0].Replicas = where })
	holder.locked(func() { holder.partitions[0].Replicas = wire.Partition{Epoch: 1, Trouble: "its copy is stale"} })
	r := unaware.rig(t, time.Second/2)
	pool := r.open(r.client)
	testserver.Eventually(t, "the client has asked the holder", func() bool {
		failure := r.fails(errOf(pool.Count(ctx)), mcas.ErrUnreachable)
		return strings.Contains(failure.Message, "its copy is stale")
	})
	// Now the client hears only from the node that knows nothing.
	unaware.locked(func() { unaware.partitions[0].Replicas.Backups = nil })
	r.fails(errOf(pool.Count(ctx)), mcas.ErrUnreachable, "its copy is stale")
}
