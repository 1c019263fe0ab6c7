package mcas_test

import (
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// scriptedNode plays a node of any release, in any state, and records what it is asked. It has one replicated pool,
// and is the primary of every partition that has one. Hold its lock to use its fields.
type scriptedNode struct {
	sync.Mutex
	address     string
	features    wire.Features
	partitions  []wire.PoolInfo
	refuseData  func() (status.Code, string) // gives the reply to every data call
	connections []net.Conn
	requests    []wire.Request
	opens       []wire.OpenPool // the bodies of OpOpenPool, and of an OpLocate that creates
	handles     map[uint32]uint16
}

func startScriptedNode(t *testing.T, features wire.Features, partitions int) *scriptedNode {
	n := &scriptedNode{features: features, handles: map[uint32]uint16{}}
	n.Lock()
	defer n.Unlock()
	n.address = fakeServer(t, n.serve)
	for i := range partitions {
		n.partitions = append(n.partitions, wire.PoolInfo{
			Name: poolName, Identity: 1, Replicas: wire.Partition{Epoch: 1, Primary: n.address},
			Part: placement.Part{Set: 1, Index: uint16(i), Count: uint16(partitions), Replicas: 3},
		})
	}
	return n
}

func (n *scriptedNode) locked(work func()) {
	n.Lock()
	defer n.Unlock()
	work()
}

func (n *scriptedNode) serve(conn net.Conn) {
	n.locked(func() { n.connections = append(n.connections, conn) })
	_, _ = conn.Write(wire.AppendPreamble(nil))
	_, _ = io.CopyN(io.Discard, conn, wire.PreambleSize)
	header := make([]byte, wire.RequestSize)
	for errOf(io.ReadFull(conn, header)) == nil {
		var request wire.Request
		_ = request.Decode(header)
		rest := make([]byte, request.FrameLen()-wire.RequestSize)
		_, _ = io.ReadFull(conn, rest)
		code, body := n.answer(request, rest[request.KeyLen:])
		_, _ = conn.Write(replyFrame(wire.Reply{ID: request.ID, Status: code}, body))
	}
}

func (n *scriptedNode) answer(request wire.Request, body []byte) (status.Code, []byte) {
	n.Lock()
	defer n.Unlock()
	n.requests = append(n.requests, request)
	var open wire.OpenPool
	if request.Op == wire.OpOpenPool || request.Op == wire.OpLocate {
		_ = wire.Unmarshal(body, &open)
	}
	if request.Op == wire.OpOpenPool || open.Create {
		n.opens = append(n.opens, open)
	}
	switch {
	case request.Op == wire.OpHello:
		return status.OK, wire.Marshal(&wire.Welcome{Session: 1, Features: n.features})
	case request.Op == wire.OpLocate:
		return status.OK, wire.Marshal(&wire.PoolList{Shard: 1, Pools: n.partitions})
	case request.Op == wire.OpListPools:
		return status.OK, wire.Marshal(&wire.PoolList{Shard: 1, Pools: n.partitions[:1]})
	case request.Op == wire.OpOpenPool && open.Part.IsWhole():
		return wire.Moved, nil
	case request.Op == wire.OpOpenPool:
		n.handles[request.Pool] = open.Part.Index
		return status.OK, wire.Marshal(&n.partitions[open.Part.Index])
	case request.Op == wire.OpPoolInfo:
		return status.OK, wire.Marshal(&n.partitions[n.handles[request.Pool]])
	case request.Op == wire.OpRecover:
		return status.OK, wire.Marshal(&wire.Recovery{Digest: 7})
	case !request.Op.IsControl() && n.refuseData != nil:
		code, text := n.refuseData()
		return code, []byte(text)
	}
	return status.OK, nil
}

func (n *scriptedNode) sent(op wire.Op) (requests []wire.Request) {
	n.Lock()
	defer n.Unlock()
	return slices.DeleteFunc(slices.Clone(n.requests), func(r wire.Request) bool { return r.Op != op })
}

// rig returns a client of the node, and no pool.
func (n *scriptedNode) rig(t *testing.T, timeout time.Duration) *rig {
	r := &rig{T: t}
	var err error
	r.client, err = mcas.Connect(ctx, "tcp://"+n.address, mcas.WithTimeout(testserver.Scale(timeout)))
	r.ok(err)
	t.Cleanup(func() { _ = r.client.Close() })
	return r
}

func TestAnOlderServerIsNotAskedForWhatItLacks(t *testing.T) {
	t.Parallel()
	for _, partitions := range []int{0, 2} {
		node := startScriptedNode(t, 0, partitions)
		r := node.rig(t, time.Minute)
		greetings := len(node.sent(wire.OpHello))

		r.fails(errOf(r.client.OpenPool(ctx, poolName, mcas.Verify())), mcas.ErrNotSupported, "verified reads", "upgrade the server")
		r.fails(errOf(r.client.CreatePool(ctx, poolName, 1, mcas.Verify(), mcas.Partitions(2))), mcas.ErrNotSupported, "verified reads")
		r.fails(errOf(r.client.CreatePool(ctx, poolName, 1, mcas.Replicas(3), mcas.MinReplicas(2))), mcas.ErrNotSupported, "min_replicas")
		refusal := r.fails(errOf(operator.Recover(ctx, r.client, wire.Recover{})), mcas.ErrNotSupported, "cluster recovery")
		r.ok(r.client.DeletePool(ctx, poolName))

		node.locked(func() {
			if len(node.opens) > 0 || refusal.MayHaveBeenApplied {
				t.Errorf("the server got %+v, and the refusal is %#v", node.opens, refusal)
			}
		})
		if len(node.sent(wire.OpRecover)) > 0 || len(node.sent(wire.OpHello)) != greetings {
			t.Error("the server was asked to recover, or the client has connected anew")
		}
	}
}

// In a rolling upgrade, the node that the client asks may be newer than a primary.
func TestVerifyNeedsEveryPrimary(t *testing.T) {
	t.Parallel()
	newer, older := startScriptedNode(t, wire.FeatureVerify, 2), startScriptedNode(t, 0, 2)
	newer.locked(func() { newer.partitions[1].Replicas.Primary = older.address })
	r := newer.rig(t, time.Minute)
	r.fails(errOf(r.client.OpenPool(ctx, poolName, mcas.Verify())), mcas.ErrNotSupported, older.address)
	r.open(r.client)
}

func TestEveryHandleVerifiesAfterAReconnect(t *testing.T) {
	t.Parallel()
	const partitions = 3
	node := startScriptedNode(t, wire.FeatureVerify, partitions)
	r := node.rig(t, time.Minute)
	pool := r.open(r.client, mcas.Verify())
	node.locked(func() {
		for _, conn := range node.connections {
			_ = conn.Close()
		}
	})
	r.ok(errOf(pool.Info(ctx)))
	node.Lock()
	defer node.Unlock()
	unverified := slices.ContainsFunc(node.opens, func(open wire.OpenPool) bool { return !open.Verify })
	if len(node.opens) < 2*partitions || unverified {
		t.Fatalf("the server got %+v", node.opens)
	}
}

func TestRecoveryGoesToOneNodeThatAnswers(t *testing.T) {
	t.Parallel()
	silent := fakeServer(t, func(net.Conn) {})
	first, second := startScriptedNode(t, wire.FeatureRecover, 0), startScriptedNode(t, wire.FeatureRecover, 0)
	client, err := mcas.Connect(ctx, "tcp://"+silent+",tcp://"+first.address+",tcp://"+second.address)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	recovery, err := operator.Recover(ctx, client, wire.Recover{})
	if err != nil || recovery.Digest != 7 || len(first.sent(wire.OpRecover)) != 1 || len(second.sent(wire.OpRecover)) != 0 {
		t.Fatalf("got %+v and %v", recovery, err)
	}
}
