package replication

import (
	"context"
	"sync"
	"time"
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
			n.registry.awaitDoubt(ctx, aliveKeys+n.options.Name, min(n.options.Failover, etcdTimeout))
		}
		cancel()
		watcher.Wait()
	}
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
	if decodeRecord(earlier.value, &other) == nil && other.Link != own.Link && n.hasNamesakeAt(ctx, other.Link) {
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
	select {
	case <-r.doubted: // The view that is about to be loaded settles it.
	default:
	}
	return true
}

// awaitDoubt returns once a request has failed, or etcd has lost the mark that this node is alive.
func (r *registry) awaitDoubt(ctx context.Context, aliveKey string, every time.Duration) {
	for {
		select {
		case <-r.doubted:
			return
		case <-ctx.Done():
			return
		case <-time.After(every):
		}
		alive, err := r.get(ctx, aliveKey)
		if err != nil || alive.revision == 0 {
			return
		}
	}
}
