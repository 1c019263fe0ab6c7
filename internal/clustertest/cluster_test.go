//go:build cluster

package clustertest

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	poolName = "pool"
	// Half the default, to save time. A busy machine then fails over more often for no reason, which is legal.
	failover = time.Second
)

type object = map[string]any

// steady is for a test that a failover for no reason would lead astray.
var steady = object{"failover_ms": testserver.Scale(3 * failover).Milliseconds()}

// settings are added to each node's configuration.
type settings struct {
	top, shard, cluster object
	credentials         mcas.Credentials
	// besideClients puts the nodes in the clients' own namespace, where shared memory reaches them.
	besideClients bool
	// binary is the nodes' program, if it is not this tree's.
	binary       string
	etcdPassword string
}

type cluster struct {
	*testing.T
	settings
	network *network
	etcd    *etcd
	nodes   []*node
	desk    string // the folder that commands run in
}

type node struct {
	*machine
	*testserver.Server
	name, data string
}

// newCluster starts etcd and three nodes, and lets the test run beside others.
func newCluster(t *testing.T, s settings) *cluster {
	t.Parallel()
	c := &cluster{T: t, settings: s, network: newNetwork(t)}
	c.etcd = &etcd{machine: c.network.newMachine(), folder: t.TempDir()}
	t.Cleanup(c.etcd.kill) // after the clients have stopped, whenever etcd was last started
	c.etcd.start()
	if s.etcdPassword != "" {
		c.etcd.requirePassword(s.etcdPassword)
		path := filepath.Join(t.TempDir(), "password")
		check(t, os.WriteFile(path, []byte(s.etcdPassword), 0o600))
		c.cluster = object{"etcd": object{"endpoints": []string{c.etcd.url()}, "user": "root", "password_path": path}}
	}
	for range 3 {
		c.addNode()
	}
	c.awaitMembers(c.nodes...)
	return c
}

func merged(defaults, overrides object) object {
	maps.Copy(defaults, overrides)
	return defaults
}

func (c *cluster) addNode() *node { return c.addNodeWith("") }

// addNodeWith starts the node on a copy of a folder, unless that is empty.
func (c *cluster) addNodeWith(folder string) *node {
	number := len(c.nodes) + 1
	n := &node{name: fmt.Sprint("node", number), data: testserver.Folder(c.T)}
	if folder != "" {
		c.putFolder(n, folder)
	}
	var wrapper, peers []string
	if c.besideClients {
		n.machine = &machine{t: c.T, ip: fmt.Sprintf("127.%d.0.%d", c.network.number, number)}
	} else {
		n.machine = c.network.newMachine()
		wrapper = n.command()
	}
	for _, other := range append(slices.Clone(c.nodes), n) {
		peers = append(peers, other.ip)
	}
	config, err := json.Marshal(merged(object{
		"shards":  []object{merged(object{"addr": n.ip, "dax_config": []object{{"path": n.data}}}, c.shard)},
		"metrics": object{"listen": n.metrics()},
		"cluster": merged(object{
			"group": "test", "name": n.name, "peers": peers, "etcd": []string{c.etcd.url()},
			"failover_ms": testserver.Scale(failover).Milliseconds(),
		}, c.cluster),
	}, c.top))
	check(c.T, err)
	c.Logf("%s: starting %s at %s", now(), n.name, n.ip)
	n.Server = testserver.Start(c.T, testserver.Options{Config: string(config), Wrapper: wrapper, Data: n.data, Binary: c.binary})
	c.nodes = append(c.nodes, n)
	return n
}

func (n *node) metrics() string { return n.ip + ":9911" }

func (c *cluster) others(n *node) []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(other *node) bool { return other == n })
}

func ips(nodes []*node) (ips []string) {
	for _, n := range nodes {
		ips = append(ips, n.ip)
	}
	return ips
}

// kill ends the nodes at one moment.
func (c *cluster) kill(nodes ...*node) {
	c.Logf("%s: killing %v", now(), ips(nodes))
	for _, n := range nodes {
		n.Signal(syscall.SIGKILL)
	}
	for _, n := range nodes {
		n.Kill()
	}
}

func (c *cluster) restart(nodes ...*node) {
	c.Logf("%s: restarting %v", now(), ips(nodes))
	for _, n := range nodes {
		n.Restart()
	}
}

func (c *cluster) dial(nodes ...*node) (*mcas.Client, error) {
	var addresses []string
	for _, n := range nodes {
		addresses = append(addresses, n.Address())
	}
	return mcas.Connect(ctx, strings.Join(addresses, ","), mcas.WithTimeout(patience), mcas.WithCredentials(c.credentials))
}

func (c *cluster) connect(nodes ...*node) *mcas.Client {
	c.Helper()
	client, err := c.dial(nodes...)
	check(c.T, err)
	c.Cleanup(func() { _ = client.Close() })
	return client
}

// open opens the pool through a new client that is told of those nodes only.
func (c *cluster) open(nodes ...*node) *mcas.Pool {
	c.Helper()
	pool, err := c.connect(nodes...).OpenPool(ctx, poolName)
	check(c.T, err)
	return pool
}

func (c *cluster) create(partitions, replicas int, options ...mcas.PoolOption) *mcas.Pool {
	c.Helper()
	pool, err := c.connect(c.nodes[0]).CreatePool(ctx, poolName, int64(partitions)*poolUnit,
		append(options, mcas.Partitions(partitions), mcas.Replicas(replicas))...)
	check(c.T, err)
	c.settle(replicas)
	return pool
}

// view returns the cluster as one node sees it.
func (c *cluster) view(n *node) (mcas.ClusterInfo, error) {
	client, err := c.dial(n)
	if err != nil {
		return mcas.ClusterInfo{}, err
	}
	defer client.Close()
	limited, cancel := context.WithTimeout(ctx, patience/4)
	defer cancel()
	return client.ClusterInfo(limited)
}

func (c *cluster) awaitMembers(nodes ...*node) {
	c.Helper()
	await(c.T, "the nodes know each other", func() error {
		for _, n := range nodes {
			view, err := c.view(n)
			if err != nil {
				return err
			}
			for _, other := range nodes {
				if !slices.ContainsFunc(view.Nodes, func(i mcas.NodeInfo) bool { return i.Name == other.name && i.State == "alive" }) {
					return fmt.Errorf("%s sees %+v", n.name, view.Nodes)
				}
			}
		}
		return nil
	})
}

func copies(p mcas.PartitionInfo) []string { return append([]string{p.Primary}, p.Backups...) }

// awaitPlacement waits until the nodes agree on the partitions, and none has an obstacle.
func (c *cluster) awaitPlacement(what string, nodes []*node, obstacle func(mcas.PartitionInfo) bool) (agreed []mcas.PartitionInfo) {
	c.Helper()
	await(c.T, what, func() error {
		for i, n := range nodes {
			view, err := c.view(n)
			if err != nil {
				return err
			}
			if i == 0 {
				agreed = view.Partitions
			}
			if len(agreed) == 0 || slices.ContainsFunc(agreed, obstacle) || fmt.Sprint(agreed) != fmt.Sprint(view.Partitions) {
				return fmt.Errorf("%s sees %+v", n.name, view.Partitions)
			}
		}
		return nil
	})
	return agreed
}

// settle waits until each partition has all its copies, on different nodes.
func (c *cluster) settle(replicas int) []mcas.PartitionInfo {
	c.Helper()
	return c.awaitPlacement("all copies are current", c.nodes, func(p mcas.PartitionInfo) bool {
		return len(p.Joining) > 0 || len(p.Backups) != replicas-1 || len(slices.Compact(slices.Sorted(slices.Values(copies(p))))) != replicas
	})
}

// awaitExpelled waits until the other nodes count on no copy of n.
func (c *cluster) awaitExpelled(n *node) {
	c.Helper()
	c.awaitPlacement(n.name+" has no current copy", c.others(n), func(p mcas.PartitionInfo) bool {
		return slices.Contains(copies(p), n.Address())
	})
}

// busiest returns the node that is the primary of the most partitions, once all copies are current.
func (c *cluster) busiest(replicas int) *node {
	c.Helper()
	leads := map[string]int{}
	for _, p := range c.settle(replicas) {
		leads[p.Primary]++
	}
	return slices.MaxFunc(c.nodes, func(a, b *node) int { return leads[a.Address()] - leads[b.Address()] })
}

// strike applies a fault to a node while others have current copies of all that it has. On a busy machine a
// node may drop its backups at any moment, and then the fault is undone and tried again.
func (c *cluster) strike(choose func() *node, fault, undo func(*node)) *node {
	c.Helper()
	for range 5 {
		victim := choose()
		fault(victim)
		view, err := c.view(c.others(victim)[0])
		check(c.T, err)
		if !slices.ContainsFunc(view.Partitions, func(p mcas.PartitionInfo) bool { return p.Primary == victim.Address() && len(p.Backups) == 0 }) {
			return victim
		}
		undo(victim)
	}
	c.Fatal("the backups do not stay current")
	return nil
}

func (c *cluster) strikePrimary(replicas int, fault, undo func(*node)) *node {
	c.Helper()
	return c.strike(func() *node { return c.busiest(replicas) }, fault, undo)
}

func (c *cluster) killPrimary(replicas int) *node {
	c.Helper()
	return c.strikePrimary(replicas, func(n *node) { c.kill(n) }, (*node).Restart)
}

// takeDown ends a given node, with (*node).Kill or (*node).Stop.
func (c *cluster) takeDown(n *node, replicas int, end func(*node)) {
	c.Helper()
	c.strike(func() *node {
		c.settle(replicas)
		c.Logf("%s: taking %s down", now(), n.name)
		return n
	}, end, (*node).Restart)
}

// stopAndCheck stops the nodes, and has the product's checker verify their storage.
func (c *cluster) stopAndCheck(nodes ...*node) {
	c.Helper()
	for _, n := range nodes {
		n.Stop()
		run(c.T, "", testserver.Binary(c.T), "check", n.data)
	}
}
