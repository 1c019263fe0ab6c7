package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/mcas-go/mcas/server/cluster"
	"github.com/mcas-go/mcas/server/cluster/replication"
)

func describeOfNode(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("mcas_"+name, help, labels, nil)
}

var (
	clusterNodes = describeOfNode("cluster_nodes", "Nodes that this one knows of by gossip.", "state")
	etcdUp       = describeOfNode("etcd_up", "1 if etcd has answered this node's last request.")
	etcdErrors   = describeOfNode("etcd_errors_total", "Requests to etcd that have failed.")
	failovers    = describeOfNode("failovers_total", "Partitions that this node has taken over without a handover.")
	ownCopies    = describeOfNode("copies", "This node's copies of replicated partitions.", "state")
	poolReplicas = describeOfNode("pool_replicas", "Copies that each partition of a replicated pool should have.", "pool")
	poolMinimum  = describeOfNode("pool_min_replicas", "Copies that a write to a replicated pool needs.", "pool")
	poolCopies   = describeOfNode("pool_copies", "Current copies on nodes that are up, in the partition of a replicated pool that has the fewest.", "pool")
)

// InCluster adds the metrics of a cluster's node. replicas is nil without etcd.
func (s *Server) InCluster(gossip *cluster.Node, replicas *replication.Node) {
	s.registry.MustRegister(clusterCollector{gossip, replicas})
}

type clusterCollector struct {
	gossip   *cluster.Node
	replicas *replication.Node
}

// Describe sends nothing, which lets the metrics come and go with the pools.
func (clusterCollector) Describe(chan<- *prometheus.Desc) {}

func (c clusterCollector) Collect(out chan<- prometheus.Metric) {
	send := func(desc *prometheus.Desc, value int, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	nodes := map[string]int{cluster.Alive: 0, cluster.Left: 0, cluster.Failed: 0}
	for _, member := range c.gossip.Members() {
		nodes[member.State]++
	}
	for state, count := range nodes {
		send(clusterNodes, count, state)
	}
	if c.replicas == nil {
		return
	}
	health := c.replicas.Health()
	send(etcdUp, int(oneIf(health.EtcdUp)))
	out <- prometheus.MustNewConstMetric(etcdErrors, prometheus.CounterValue, float64(health.EtcdErrors))
	out <- prometheus.MustNewConstMetric(failovers, prometheus.CounterValue, float64(health.Failovers))
	for role, count := range health.Copies {
		send(ownCopies, count, string(role))
	}
	for _, pool := range health.Pools {
		name := poolLabel(pool.Name)
		send(poolReplicas, pool.Replicas, name)
		send(poolMinimum, pool.MinReplicas, name)
		send(poolCopies, pool.Copies, name)
	}
}
