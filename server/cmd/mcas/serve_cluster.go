package main

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/cluster"
	"github.com/mcas-go/mcas/server/cluster/replication"
	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/shard"
)

// clusterNode is what a server runs for its cluster. It is empty for a server that is alone.
type clusterNode struct {
	gossip      *cluster.Node
	replication *replication.Node // only with etcd
}

// joinCluster comes before the shards run. It waits for neither peers nor etcd. Even with an error, the node must leave.
func (s *server) joinCluster(shards []*shard.Shard) (node clusterNode, err error) {
	given := s.cfg.Cluster
	if given == nil {
		return node, nil
	}
	options := cluster.Options{
		Group: given.Group, Name: given.Name, Peers: given.Peers, Key: s.credentials.Cluster.Key,
		Patience: time.Duration(given.FailoverMS) * time.Millisecond, Log: s.log,
	}
	if options.Listen, options.Advertise, err = gossipAddresses(given); err != nil {
		return node, err
	}
	ownHost := cmp.Or(given.Advertise, options.Advertise.String())
	for i, started := range shards {
		host := ownHost
		if ip := started.Address().Addr(); given.Advertise == "" && !ip.IsUnspecified() {
			host = ip.String()
		}
		if host != ownHost && given.Etcd != nil {
			return node, fmt.Errorf(`shards[%d].addr: with "etcd" a node is known by one host, but the shard has %s and the cluster %s; `+
				`give them the same "addr", or let the shard listen on every address`, i, host, ownHost)
		}
		options.Shards = append(options.Shards, cluster.Shard{Host: host, Port: started.Address().Port()})
		options.Listeners = append(options.Listeners, func(event cluster.Event) {
			started.ClusterEvent(link.Event{Sender: event.Name, Kind: event.Kind, Message: strings.Join(event.Shards, ",")})
		})
		if started.Address().Addr().IsLoopback() && !options.Advertise.IsLoopback() {
			s.log.Warn(`other machines of the cluster cannot reach this shard; set its "addr"`, "shard", i, "address", started.Address())
		}
	}
	if node.gossip, err = cluster.Start(options); err != nil {
		return node, err
	}
	for _, started := range shards {
		started.SetMembership(func() wire.Cluster { return describeMembers(given.Group, node.gossip.Members()) })
	}
	s.log.Info("cluster", "group", given.Group, "name", node.gossip.Name(), "address", node.gossip.Address(), "peers", given.Peers)
	for _, warning := range clusterExposures(given, options.Listen.Addr()) {
		s.log.Warn(warning)
	}
	if given.Etcd != nil {
		listen := netip.AddrPortFrom(options.Listen.Addr(), uint16(given.ReplicationPort))
		node.replication, err = s.startReplication(node.gossip.Name(), listen, ownHost, shards)
	}
	return node, err
}

func (s *server) startReplication(name string, listen netip.AddrPort, host string, shards []*shard.Shard) (*replication.Node, error) {
	given, credentials := s.cfg.Cluster, s.credentials.Cluster
	node, err := replication.Start(replication.Options{
		Group: given.Group, Name: name, Listen: listen.String(), Advertise: host, Key: credentials.Key,
		Etcd: clientv3.Config{
			Endpoints: given.Etcd.Endpoints, TLS: credentials.EtcdTLS, Username: given.Etcd.User, Password: credentials.EtcdPassword,
		},
		Failover: time.Duration(given.FailoverMS) * time.Millisecond, ReplaceAfter: time.Duration(given.ReplaceAfterMS) * time.Millisecond,
		Shards: shards, Log: s.log,
	})
	if err != nil {
		return nil, fmt.Errorf("cluster.replication_port: %w", err)
	}
	s.log.Info("replication", "address", netip.AddrPortFrom(listen.Addr(), node.Port()), "etcd", given.Etcd.Endpoints)
	return node, nil
}

func describeMembers(group string, members []cluster.Member) wire.Cluster {
	described := wire.Cluster{Group: group}
	for _, member := range members {
		described.Nodes = append(described.Nodes, wire.Node(member))
	}
	return described
}

// gossipAddresses looks the advertised name up only if it must: a container's may still lead to its predecessor.
func gossipAddresses(given *config.Cluster) (listen netip.AddrPort, advertise netip.Addr, err error) {
	ip, err := resolveHost(given.Addr)
	if err != nil {
		return listen, advertise, fmt.Errorf("cluster.addr: %w", err)
	}
	listen = netip.AddrPortFrom(ip, uint16(given.Port))
	if _, notIP := netip.ParseAddr(given.Advertise); notIP != nil && !ip.IsUnspecified() {
		return listen, ip, nil
	}
	if advertise, err = resolveHost(given.Advertise); err != nil {
		err = fmt.Errorf("cluster.advertise: %w", err)
	}
	return listen, advertise, err
}

func resolveHost(host string) (netip.Addr, error) {
	address, err := net.ResolveTCPAddr("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		return netip.Addr{}, err
	}
	ip := address.AddrPort().Addr().Unmap()
	if !ip.IsValid() {
		return ip, fmt.Errorf("%q has no address", host)
	}
	return ip, nil
}

// clusterExposures says what a cluster that listens on ip leaves unprotected.
func clusterExposures(given *config.Cluster, ip netip.Addr) (warnings []string) {
	if !given.HasKey() && !ip.IsLoopback() {
		warnings = append(warnings, `the cluster has no key, so anyone who can reach its ports can act as a node; use "key_path"`)
	}
	if etcd := given.Etcd; etcd != nil && !etcd.UsesTLS() && slices.ContainsFunc(etcd.Addresses(), isRemote) {
		warnings = append(warnings, `etcd is reached in the clear, and whoever can write to it controls the replicated pools; use https://`)
	}
	return warnings
}

func isRemote(address string) bool {
	parsed, _ := netip.ParseAddrPort(address) // A host name is no loopback address.
	return !parsed.Addr().IsLoopback() && !strings.HasPrefix(address, "localhost:")
}

// ports returns those that the node listens on. The configuration has checked all that it names.
func (n clusterNode) ports() (ports []uint16) {
	if n.gossip != nil {
		ports = append(ports, n.gossip.Address().Port())
	}
	if n.replication != nil {
		ports = append(ports, n.replication.Port())
	}
	return ports
}

// leave is for while the shards still run.
func (n clusterNode) leave() {
	if n.replication != nil {
		n.replication.Close()
	}
	if n.gossip != nil {
		n.gossip.Leave()
	}
}

// release returns when the shards may be closed. It is for after they have run, when nothing can free a stuck listener.
func (n clusterNode) release() {
	if n.gossip != nil {
		n.gossip.AwaitListeners()
	}
}
