// Package replication keeps the copies of replicated partitions alike, with etcd as the authority on which copies
// count. docs/cluster.md has the guarantees.
//
// Each partition has a record in etcd: an epoch, a primary and backups. It changes only by compare-and-swap.
//
//   - The primary acknowledges a write, or shows it to a reader, once every backup has it durably.
//   - It serves only while it has a lease from every backup. A backup that has given none for the failover time
//     makes itself the primary of a new epoch. So two never serve at once, and etcd is needed only for changes.
//   - The primary waits for each copy that the record has or, after a swap whose result was lost, may have.
//   - A copy that is not in the record is compared with the primary key by key before it is added.
//   - A copy that has restarted may have been replaced by older files, so it leads only after an election.
//   - A copy that may have acknowledged writes which the primary lacks is never changed without an operator's word.
package replication

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
)

// Options says who a node is.
type Options struct {
	Group, Name string
	// Listen is the host and port for other nodes. Advertise is the host by which they and clients know this one.
	Listen, Advertise string
	// Key, unless it is empty, is the secret that nodes prove to each other.
	Key  []byte
	Etcd clientv3.Config
	// Failover is how long a primary or a backup may be silent. After ReplaceAfter, other nodes get a dead one's copies.
	Failover, ReplaceAfter time.Duration
	Shards                 []*shard.Shard
	Log                    *slog.Logger
}

// maxCatchUps bounds how many copies a node compares and fills at once.
const maxCatchUps = 2

// Node is one server's part in replication.
type Node struct {
	environment
	options   Options
	process   uint64 // random, and never 0
	registry  *registry
	tls       *tls.Config // nil without a key
	catchUps  chan struct{}
	leaving   atomic.Bool
	failovers atomic.Uint64

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	running sync.WaitGroup // the copies, which end first

	lock   sync.Mutex
	copies map[copyID]*partitionCopy
}

type copyID struct {
	Shard, Index int
	Set          uint64
}

// Start listens for other nodes, and reaches etcd in the background. It comes before the shards run.
func Start(options Options) (*Node, error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", options.Listen)
	if err != nil {
		return nil, fmt.Errorf("cannot listen for other nodes: %w", err)
	}
	etcd, err := newEtcdClient(options.Etcd, "/mcas/"+url.PathEscape(options.Group)+"/")
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	env := environment{
		clock: clock.SinceBoot, random: pmem.Random, listener: listener, etcd: etcd,
		connect: func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		},
	}
	for _, s := range options.Shards {
		env.hosts = append(env.hosts, shardHost{s})
	}
	n, err := start(options, env)
	if err != nil {
		etcd.close()
		return nil, errors.Join(err, listener.Close())
	}
	for _, s := range options.Shards {
		s.SetDirectory(directory{n})
	}
	return n, nil
}

func start(options Options, env environment) (*Node, error) {
	n := &Node{
		environment: env, options: options, process: env.newNumber(), registry: newRegistry(env.etcd, options.Log),
		catchUps: make(chan struct{}, maxCatchUps), copies: map[copyID]*partitionCopy{},
	}
	if len(options.Key) > 0 {
		var err error
		if n.tls, err = sharedKeyTLS(options.Key, options.Group); err != nil {
			return nil, err
		}
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	own := nodeRecord{Link: n.advertised(n.Port()), Recovers: true}
	for i, host := range n.hosts {
		own.Shards = append(own.Shards, n.advertised(host.port()))
		for _, replica := range host.replicas() {
			label := replica.Label()
			n.startCopy(copyID{i, int(label.Part.Index), label.Part.Set}, label.Name, replica)
		}
	}
	n.workers.Go(n.accept)
	n.workers.Go(func() { n.keepRegistered(own) })
	n.workers.Go(n.plan)
	n.workers.Go(n.followPlans)
	return n, nil
}

func (n *Node) advertised(port uint16) string {
	return net.JoinHostPort(n.options.Advertise, strconv.Itoa(int(port)))
}

// Port returns where the node listens for others.
func (n *Node) Port() uint16 { return n.listener.Addr().(*net.TCPAddr).AddrPort().Port() }

// Close hands the node's primaries to their backups, if that can be done in a moment, and stops. The shards must
// still be running.
func (n *Node) Close() {
	n.lock.Lock()
	n.leaving.Store(true)
	n.lock.Unlock()
	n.registry.notify()
	giveUp := time.AfterFunc(2*n.options.Failover, n.stop)
	n.running.Wait()
	giveUp.Stop()
	n.stop()
	_ = n.listener.Close() // Its only user is about to end.
	n.workers.Wait()
	n.etcd.close()
}

// startCopy looks after a copy, unless that is being done. Without a replica, it is one that is to be made.
func (n *Node) startCopy(id copyID, pool string, replica replica) {
	n.lock.Lock()
	defer n.lock.Unlock()
	if n.copies[id] != nil || n.leaving.Load() {
		return
	}
	c := newCopy(n, id, pool, replica)
	n.copies[id] = c
	n.running.Go(func() {
		c.run()
		n.lock.Lock()
		defer n.lock.Unlock()
		delete(n.copies, id)
	})
}

// followPlans starts the copies that the pools' plans have for this node.
func (n *Node) followPlans() {
	for n.ctx.Err() == nil {
		changed := n.registry.changed()
		for _, pool := range n.registry.allPools() {
			for index, holders := range pool.Plan {
				for _, name := range holders {
					if node, i := splitShardName(name); node == n.options.Name && i < len(n.hosts) {
						n.startCopy(copyID{i, index, pool.Set}, string(pool.Name), nil)
					}
				}
			}
		}
		pause(n.ctx, n.options.Failover, changed)
		pause(n.ctx, 10*time.Millisecond, nil) // Changes come in bursts.
	}
}

// pause waits for a time or a signal, and reports whether ctx goes on.
func pause(ctx context.Context, longest time.Duration, signal <-chan struct{}) bool {
	timer := time.NewTimer(longest)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-signal:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// signal leaves word in a channel with room for one, unless there is some.
func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

// complaint logs a lasting trouble when it begins, and then rarely.
type complaint struct {
	lock sync.Mutex
	last map[string]time.Time
}

func (c *complaint) warn(log *slog.Logger, message string, arguments ...any) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if c.last == nil {
		c.last = map[string]time.Time{}
	}
	if time.Since(c.last[message]) > time.Minute {
		c.last[message] = time.Now()
		log.Warn(message, arguments...)
	}
}
