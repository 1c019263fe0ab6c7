package main

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/cluster"
	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/shard"
)

// clusterNode is what a server runs for its cluster. It is empty for a server that is alone.
type clusterNode struct {
	gossip *cluster.Node
}

// joinCluster comes before the shards run. It waits for neither peers nor etcd.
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
	for i, started := range shards {
		host := shardHost(given, started.Address().Addr())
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
	s.log.Info("cluster", "group", given.Group, "name", node.gossip.Name(), "address", node.gossip.Address(), "peers", given.Peers)
	for _, warning := range clusterExposures(given, options.Listen.Addr()) {
		s.log.Warn(warning)
	}
	return node, nil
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

// shardHost returns the host at which others find a shard that listens on ip.
func shardHost(given *config.Cluster, ip netip.Addr) string {
	if given.Advertise != "" || ip.IsUnspecified() {
		return cmp.Or(given.Advertise, given.Addr)
	}
	return ip.String()
}

// clusterExposures says what a cluster that listens on ip leaves unprotected.
func clusterExposures(given *config.Cluster, ip netip.Addr) (warnings []string) {
	if !given.HasKey() && !ip.IsLoopback() {
		warnings = append(warnings, `the cluster has no key, so anyone who can reach its ports can act as a node; use "key_file"`)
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
	return ports
}

// leave is for while the shards still run.
func (n clusterNode) leave() {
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
