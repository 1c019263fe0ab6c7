package replication

import (
	"context"
	"io"
	"net"
	"time"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// environment is all that a node touches outside itself, so that the simulation can stand in for it.
type environment struct {
	// clock is always above zero, and goes on while the machine is suspended.
	clock    func() time.Duration
	random   func() uint64
	listener net.Listener
	connect  func(ctx context.Context, address string) (net.Conn, error)
	etcd     keyStore
	hosts    []host
}

// newNumber returns a random one that is not 0, and that every reader of JSON can hold.
func (e *environment) newNumber() uint64 { return e.random()>>11 | 1 }

// host is a shard, as a place for copies.
type host interface {
	port() uint16
	replicas() []replica
	create(ctx context.Context, label pmem.Label, size, expectedCount uint64) (replica, error)
}

// replica is the stored data of a copy. shard.Replica describes the calls.
type replica interface {
	Label() shard.ReplicaLabel
	Status(ctx context.Context) (shard.ReplicaStatus, error)
	Fault(ctx context.Context, patience time.Duration) error
	WriteMemo(ctx context.Context, memo []byte) error
	Inventory(ctx context.Context, visit func([]shard.Stamp) error) error
	Drop(ctx context.Context) error

	Lead(ctx context.Context, term backlog.Term) (*backlog.Backlog, error)
	Resend(ctx context.Context, stamps []shard.Stamp, reader *backlog.Reader) error
	Drain(ctx context.Context) error
	Resign()

	Apply(ctx context.Context, records []backlog.Record, progress *shard.Progress) (done int, err error)
	Receive(ctx context.Context, record *backlog.Record, from io.Reader) (started bool, err error)
	Grow(ctx context.Context, size uint64) error
	Reserve(ctx context.Context, size uint64) (release func(), err error)

	SetPeers(peers shard.Peers)
	Lend(ctx context.Context, key []byte, use func(shard.Stamp, []byte) error) error
	Restore(ctx context.Context, damaged, good shard.Stamp, from io.Reader) error
}

// shardHost is the host of a real server.
type shardHost struct{ *shard.Shard }

func (h shardHost) port() uint16 { return h.Address().Port() }

func (h shardHost) replicas() (found []replica) {
	for _, r := range h.Replicas() {
		found = append(found, r)
	}
	return found
}

func (h shardHost) create(ctx context.Context, label pmem.Label, size, expectedCount uint64) (replica, error) {
	created, err := h.CreateReplica(ctx, label, size, expectedCount)
	if err != nil {
		return nil, err
	}
	return created, nil
}
