package replication

import (
	"context"
	"sync"
	"time"

	"github.com/mcas-go/mcas/internal/status"
)

// keepRegistered keeps the node known to etcd, and its view up to date. It starts both afresh after any trouble,
// since a watch does not notice an etcd that has been restored.
func (n *Node) keepRegistered(own nodeRecord) {
	for ; n.ctx.Err() == nil; pause(n.ctx, etcdRetry, nil) {
		ctx, cancel := context.WithCancel(n.ctx)
		var watcher sync.WaitGroup
		if n.register(ctx, own) {
			watcher.Go(func() {
				n.registry.watch(ctx)
				signal(n.registry.doubted)
			})
			n.registry.awaitDoubt(ctx, n.options.Name, own, n.checkInterval())
		}
		cancel()
		watcher.Wait()
	}
}

// checkInterval is how often a node looks whether etcd still knows it.
func (n *Node) checkInterval() time.Duration { return min(n.options.Failover, etcdTimeout) }

// awaitRegistrations returns once the view is of etcd as it is now. If that has just lost its data, or this node has
// just started, the other nodes get the time to register too.
func (n *Node) awaitRegistrations(ctx context.Context) error {
	r := n.registry
	for end := n.clock() + awaitNodes; ; pause(ctx, etcdRetry, nil) {
		alive, err := r.get(ctx, aliveKeys+n.options.Name)
		if err != nil {
			return err
		}
		if alive.revision != 0 && len(r.doubted) == 0 {
			break
		}
		if n.clock() > end {
			return status.Errorf(status.Fail, "this node is not registered in etcd, and its log says why; ask another")
		}
	}
	pause(ctx, time.Duration(r.registeredAt.Load())+n.checkInterval()+2*etcdRetry-n.clock(), nil)
	return r.refresh(ctx)
}

// register reports whether the node may take part.
func (n *Node) register(ctx context.Context, own nodeRecord) bool {
	r := n.registry
	if r.checked(ctx, r.etcd.logIn(ctx)) != nil {
		return false
	}
	earlier, err := r.get(ctx, nodeKeys+n.options.Name)
	if err != nil {
		return false
	}
	// A clone that has kept its name must not take the place of its original.
	var other nodeRecord
	displaced := decodeRecord(earlier.value, &other) == nil && other.Link != own.Link && n.hasNamesakeAt(ctx, other.Link)
	r.displaced.Store(displaced)
	if displaced {
		r.complaints.warn(r.log, "a node that is up has this one's name, so this one takes no part in replicated pools; rename it", "other", other.Link)
		pause(ctx, time.Second, nil)
		return false
	}
	admitted, err := r.etcd.register(ctx, n.options.Name, keyMark(n.options.Key, n.options.Group), encodeRecord(own, nil))
	if r.checked(ctx, err) != nil {
		return false
	}
	// Nodes with different keys could not copy to each other, and each would take the other for dead.
	if !admitted {
		r.complaints.warn(r.log, "the nodes that are up have another cluster key, so this one takes no part in replicated pools")
		pause(ctx, time.Second, nil)
		return false
	}
	r.registeredAt.Store(int64(n.clock()))
	select {
	case <-r.doubted: // The view that is about to be loaded settles it.
	default:
	}
	return true
}

// awaitDoubt returns once a request has failed, or etcd no longer has this node as it has registered.
func (r *registry) awaitDoubt(ctx context.Context, name string, own nodeRecord, every time.Duration) {
	for {
		select {
		case <-r.doubted:
			return
		case <-ctx.Done():
			return
		case <-time.After(every):
		}
		alive, err := r.get(ctx, aliveKeys+name)
		r.lock.RLock()
		_, link := r.addressesOf(shardName(name, 0))
		r.lock.RUnlock()
		if err != nil || alive.revision == 0 || link != "" && link != own.Link {
			return
		}
	}
}
