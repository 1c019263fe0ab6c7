package replication

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/status"
)

const (
	etcdTimeout  = 2 * time.Second // of one request
	etcdRetry    = 250 * time.Millisecond
	aliveSeconds = 10
)

var errNoEtcd = status.Errorf(status.Unreachable, "this node has not registered in etcd since it started, and its log says why")

// registry is a group's keys in etcd, and this node's latest knowledge of them. That may be out of date at any
// time, so each change names the records that it builds on.
type registry struct {
	etcd       keyStore
	log        *slog.Logger
	complaints complaint
	// reachable says whether etcd has answered the last request.
	reachable    atomic.Bool
	failures     atomic.Uint64
	registeredAt atomic.Int64 // by the node's clock
	// displaced is set while another process has this node's name.
	displaced atomic.Bool
	// doubted asks for a new registration and a new view, since etcd may have come back with other contents.
	doubted chan struct{}

	lock sync.RWMutex
	view
	news chan struct{} // closed at the next change
}

func newRegistry(etcd keyStore, log *slog.Logger) *registry {
	return &registry{etcd: etcd, log: log, news: make(chan struct{}), doubted: make(chan struct{}, 1)}
}

// checked notes how a request has ended, and returns the error for its caller.
func (r *registry) checked(ctx context.Context, err error) error {
	if err == nil {
		r.reachable.Store(true)
		return nil
	}
	if ctx.Err() == nil {
		r.reachable.Store(false)
		r.failures.Add(1)
		r.complaints.warn(r.log, "etcd does not answer; replicated pools cannot fail over, move or be created until it does", "error", err)
		signal(r.doubted)
	}
	return status.Errorf(status.Timeout, "etcd has not answered: %v", err)
}

// get returns a key as it is at this moment.
func (r *registry) get(ctx context.Context, key string) (keyValue, error) {
	r.lock.RLock()
	seen := r.revision
	r.lock.RUnlock()
	found, revision, err := r.etcd.read(ctx, key)
	if err := r.checked(ctx, err); err != nil {
		return keyValue{}, err
	}
	if revision < seen {
		r.complaints.warn(r.log, "etcd has gone back in time, as after a restore or a loss of its data", "revision", revision, "earlier", seen)
		signal(r.doubted)
	}
	if len(found) == 0 {
		return keyValue{key: key}, nil
	}
	return found[0], nil
}

// write makes changes unless an expected key has changed. After an error they may still be made, until one has.
func (r *registry) write(ctx context.Context, expected []keyValue, changes ...keyValue) (done bool, revision int64, _ error) {
	done, revision, err := r.etcd.write(ctx, expected, changes...)
	return done, revision, r.checked(ctx, err)
}

// readState returns a partition's state as it is at this moment.
func (r *registry) readState(ctx context.Context, set uint64, index int) (*state, error) {
	kv, err := r.get(ctx, stateKey(set, index))
	if err != nil {
		return nil, err
	}
	return decodeState(kv)
}

// swap replaces a partition's state unless that has changed, and returns the new one or nil.
func (r *registry) swap(ctx context.Context, set uint64, index int, old *state, next state) (*state, error) {
	key := stateKey(set, index)
	next.stored = encodeRecord(next, nil)
	expected := []keyValue{{key: key, value: old.stored, revision: old.revision}, {key: deletedKey(set)}}
	done, revision, err := r.write(ctx, expected, keyValue{key: key, value: next.stored})
	if !done {
		return nil, err
	}
	next.revision = revision
	return &next, nil
}

// replacePool stores a pool's record unless that has changed since it was read, and returns the new one or nil.
func (r *registry) replacePool(ctx context.Context, pool poolRecord) (*poolRecord, error) {
	old := pool.asRead()
	pool.stored = encodeRecord(pool, pool.stored)
	done, revision, err := r.write(ctx, []keyValue{old}, keyValue{key: old.key, value: pool.stored})
	if !done {
		return nil, err
	}
	pool.revision = revision
	return &pool, nil
}

// deletePool reports whether the record was still as it was read. It leaves a mark, and only that makes a node wipe
// its copies, so an etcd that has lost its data destroys nothing.
func (r *registry) deletePool(ctx context.Context, pool *poolRecord) (bool, error) {
	old := pool.asRead()
	done, _, err := r.write(ctx, []keyValue{old},
		keyValue{key: old.key, deleted: true}, keyValue{key: statesKey(pool.Set), deleted: true}, keyValue{key: deletedKey(pool.Set)})
	return done, err
}

// refresh brings the view up to date, if it can. It fails only if there has never been one.
func (r *registry) refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	if r.await(ctx, func() bool { return true }) != nil {
		return errNoEtcd
	}
	newest, err := r.etcd.newest(ctx)
	if r.checked(ctx, err) == nil {
		_ = r.await(ctx, func() bool { return r.revision >= newest }) // What it knows will have to do.
	}
	return nil
}
