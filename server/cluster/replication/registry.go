package replication

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/mcas-go/mcas/internal/status"
)

const (
	etcdTimeout  = 2 * time.Second // of one request
	etcdRetry    = 250 * time.Millisecond
	aliveSeconds = 10
)

var errNoEtcd = status.Errorf(status.Unreachable, "this node has not reached etcd since it started")

// registry is a group's keys in etcd, and this node's latest knowledge of them. That may be out of date at any
// time, so each change names the revision that it builds on.
type registry struct {
	prefix     string
	log        *slog.Logger
	client     atomic.Pointer[clientv3.Client]
	complaints complaint

	lock sync.RWMutex
	view
	news chan struct{} // closed at the next change
}

func newRegistry(prefix string, log *slog.Logger) *registry {
	return &registry{prefix: prefix, log: log, news: make(chan struct{})}
}

// connect reports whether it got a client before ctx ended. With a password, that takes an answer from etcd.
func (r *registry) connect(ctx context.Context, config clientv3.Config) bool {
	config.Logger, config.DialKeepAliveTime, config.DialKeepAliveTimeout = zap.NewNop(), 10*time.Second, etcdTimeout
	config.DialTimeout, config.PermitWithoutStream = etcdTimeout, false
	config.DialOptions = append(config.DialOptions, grpc.WithConnectParams(grpc.ConnectParams{
		Backoff: backoff.Config{BaseDelay: etcdRetry, Multiplier: 1.5, Jitter: 0.2, MaxDelay: time.Second}, MinConnectTimeout: etcdTimeout,
	}))
	for {
		client, err := clientv3.New(config)
		if err == nil {
			r.client.Store(client)
			return true
		}
		if r.complain(ctx, err); !pause(ctx, time.Second, nil) {
			return false
		}
	}
}

func (r *registry) complain(ctx context.Context, err error) {
	if ctx.Err() == nil {
		r.complaints.warn(r.log, "etcd does not answer; replicated pools cannot fail over, move or be created until it does", "error", err)
	}
}

func (r *registry) close() {
	if client := r.client.Load(); client != nil {
		_ = client.Close() // Nothing is under way.
	}
}

// transact runs a transaction, with a time limit.
func (r *registry) transact(ctx context.Context, conditions []clientv3.Cmp, then []clientv3.Op, otherwise ...clientv3.Op) (*clientv3.TxnResponse, error) {
	client := r.client.Load()
	if client == nil {
		return nil, errNoEtcd
	}
	limited, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	response, err := client.Txn(limited).If(conditions...).Then(then...).Else(otherwise...).Commit()
	if err != nil {
		r.complain(ctx, err)
		return nil, status.Errorf(status.Timeout, "etcd has not answered: %v", err)
	}
	return response, nil
}

// read returns the keys that are there at this moment.
func (r *registry) read(ctx context.Context, key string, options ...clientv3.OpOption) ([]*mvccpb.KeyValue, int64, error) {
	response, err := r.transact(ctx, nil, []clientv3.Op{clientv3.OpGet(r.prefix+key, options...)})
	if err != nil {
		return nil, 0, err
	}
	return response.Responses[0].GetResponseRange().GetKvs(), response.Header.Revision, nil
}

func (r *registry) put(key string, record any) clientv3.Op {
	return clientv3.OpPut(r.prefix+key, string(encodeRecord(record, nil)))
}

// putPlan is put for a pool that is as it was read, but for its plan.
func (r *registry) putPlan(pool poolRecord, plan [][]string) clientv3.Op {
	pool.Plan = plan
	return clientv3.OpPut(r.prefix+poolKey(string(pool.Name)), string(encodeRecord(pool, pool.stored)))
}

// unchanged holds if a key is at that revision, which is 0 for one that does not exist.
func (r *registry) unchanged(key string, revision int64) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(r.prefix+key), "=", revision)
}

// swap replaces a partition's state unless that has changed, and returns what it is afterwards. After an error the
// swap may still happen, until the state has another revision.
func (r *registry) swap(ctx context.Context, id copyID, old *state, next state) (*state, error) {
	key := stateKey(id.Set, id.Index)
	response, err := r.transact(ctx, []clientv3.Cmp{r.unchanged(key, old.revision), r.unchanged(deletedKey(id.Set), 0)},
		[]clientv3.Op{r.put(key, next)}, clientv3.OpGet(r.prefix+key))
	if err != nil {
		return nil, err
	}
	if next.revision = response.Header.Revision; response.Succeeded {
		return &next, nil
	}
	if found := response.Responses[0].GetResponseRange().GetKvs(); len(found) > 0 {
		return decodeState(found[0])
	}
	return old, nil
}

// register reports whether it has added a node, which it does unless one that is up has another key. Such nodes
// could not copy to each other, and each would take the other for dead.
func (r *registry) register(ctx context.Context, name, keyMark string, record nodeRecord, lease clientv3.LeaseID) bool {
	alive := r.prefix + aliveKeys
	add := []clientv3.Op{r.put(nodeKeys+name, record), clientv3.OpPut(alive+name, keyMark, clientv3.WithLease(lease))}
	allAlike := clientv3.Compare(clientv3.Value(alive), "=", keyMark).WithPrefix() // It fails if there is none.
	none := clientv3.Compare(clientv3.CreateRevision(alive), "=", 0).WithPrefix()
	response, err := r.transact(ctx, []clientv3.Cmp{allAlike}, add, clientv3.OpTxn([]clientv3.Cmp{none}, add, nil))
	if err != nil {
		return false
	} else if response.Succeeded || response.Responses[0].GetResponseTxn().GetSucceeded() {
		return true
	}
	r.complaints.warn(r.log, "the nodes that are up have another cluster key, so this one takes no part in replicated pools")
	pause(ctx, time.Second, nil)
	return false
}

// announce registers a node, and marks it as alive for as long as it is. It calls admitted after each registration.
func (r *registry) announce(ctx context.Context, name, keyMark string, record nodeRecord, admitted func()) {
	client := r.client.Load()
	for ; ctx.Err() == nil; pause(ctx, etcdRetry, nil) {
		granting, cancel := context.WithTimeout(ctx, etcdTimeout)
		lease, err := client.Grant(granting, aliveSeconds)
		if cancel(); err != nil {
			r.complain(ctx, err)
			continue
		}
		if !r.register(ctx, name, keyMark, record, lease.ID) {
			continue
		}
		admitted()
		if renewals, err := client.KeepAlive(ctx, lease.ID); err == nil {
			for range renewals { // It ends with the lease, or with ctx.
			}
		}
		if ctx.Err() != nil {
			revoking, cancel := context.WithTimeout(context.WithoutCancel(ctx), etcdRetry)
			_, _ = client.Revoke(revoking, lease.ID) // It would expire anyway.
			cancel()
		}
	}
}
