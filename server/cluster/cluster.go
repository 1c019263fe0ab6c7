// Package cluster keeps the list of the servers in a group, by gossip. It decides nothing about data.
package cluster

import (
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"
	"log"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	// leaveTimeout bounds each of the two steps of a leave.
	leaveTimeout = time.Second
	// A listener that is this far behind loses events.
	listenerBacklog = maxMembers
)

// Options describes this node.
type Options struct {
	Group string
	// Name is HOSTNAME:PORT if it is empty.
	Name string
	// Listen is for both UDP and TCP. Port 0 is any free port.
	Listen netip.AddrPort
	// Advertise is where other nodes reach that port.
	Advertise netip.Addr
	// Peers are HOST:PORT. Every address of a host is tried.
	Peers []string
	// Key is the group's secret, or empty.
	Key    []byte
	Shards []Shard
	// Patience is how long a node that does not answer is suspected before it has failed. It grows with the cluster.
	Patience time.Duration
	// Listeners get every event, in order. One that blocks holds up only itself.
	Listeners []func(Event)
	Log       *slog.Logger
}

// Node is this server's part in the gossip.
type Node struct {
	card    card
	address netip.AddrPort
	log     *slog.Logger
	rare    *rareLog
	roster  *roster
	list    *memberlist.Memberlist

	ctx       context.Context // ends with Leave
	cancel    context.CancelFunc
	hurry     chan struct{} // asks for a round of joins
	queues    []chan *Event
	listening sync.WaitGroup
}

// Start listens, and returns without waiting for any peer.
func Start(options Options) (*Node, error) {
	n := &Node{log: options.Log, rare: &rareLog{log: options.Log}, hurry: make(chan struct{}, 1)}
	logger := log.New(n.rare, "", 0)
	transport, err := listen(options.Listen, logger)
	if err != nil {
		return nil, err
	}
	n.address = netip.AddrPortFrom(options.Advertise, uint16(transport.GetAutoBindPort()))
	n.card = card{Name: options.Name, Run: rand.Uint64() | 1, Shards: groupByHost(options.Shards)}
	if n.card.Name == "" {
		host, _ := os.Hostname() // The port alone is still a name.
		n.card.Name = host + ":" + strconv.Itoa(int(n.address.Port()))
	}
	n.roster = newRoster(n.card.Name, n.publish)
	for range options.Listeners {
		n.queues = append(n.queues, make(chan *Event, listenerBacklog))
	}
	settings, err := n.settings(options)
	if err == nil {
		settings.Transport, settings.Logger = transport, logger
		n.list, err = memberlist.Create(settings)
	}
	if err != nil {
		_ = transport.Shutdown() // It never fails.
		return nil, fmt.Errorf("cannot start the cluster's gossip: %w", err)
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	for i, listener := range options.Listeners {
		n.listening.Go(func() { n.relay(n.queues[i], listener) })
	}
	go newJoiner(n, options.Peers).run()
	return n, nil
}

func listen(address netip.AddrPort, logger *log.Logger) (transport *memberlist.NetTransport, err error) {
	// memberlist takes an address that it cannot parse for the wildcard.
	if !address.IsValid() || address.Addr().Zone() != "" {
		return nil, fmt.Errorf(`cannot listen for the cluster on %s: choose an "addr" without a zone`, address)
	}
	settings := &memberlist.NetTransportConfig{BindAddrs: []string{address.Addr().String()}, BindPort: int(address.Port()), Logger: logger}
	for range 10 { // A port that is free for TCP may be taken for UDP.
		if transport, err = memberlist.NewNetTransport(settings); err == nil {
			return transport, nil
		}
		if address.Port() != 0 {
			break
		}
	}
	return nil, fmt.Errorf(`cannot listen for the cluster on %s: %w; check the cluster's "addr" and "port"`, address, err)
}

func (n *Node) settings(options Options) (settings *memberlist.Config, err error) {
	if err := CheckName(n.card.Name); err != nil {
		return nil, err
	}
	if _, err := parseCard(n.card.encode()); err != nil {
		return nil, err
	}
	settings = memberlist.DefaultLANConfig()
	settings.Name, settings.Label = n.card.Name, options.Group
	settings.BindAddr, settings.BindPort = options.Listen.Addr().String(), int(n.address.Port())
	settings.AdvertiseAddr, settings.AdvertisePort = n.address.Addr().String(), int(n.address.Port())
	settings.ProbeInterval = options.Patience / time.Duration(settings.SuspicionMult)
	settings.ProbeTimeout = settings.ProbeInterval / 2
	settings.GossipInterval = 100 * time.Millisecond
	settings.PushPullInterval = 10 * time.Second
	settings.DeadNodeReclaimTime = time.Nanosecond // A container comes back under its name at another address.
	d := &delegate{Node: n}
	d.metadata, d.whole = n.card.split()
	settings.Delegate, settings.Events, settings.Alive, settings.Conflict = d, d, d, d
	if len(options.Key) > 0 {
		// Replication has the same secret, so gossip gets a key of its own.
		settings.SecretKey, err = hkdf.Key(sha256.New, options.Key, []byte(options.Group), "mcas gossip 1", 32)
	}
	return settings, err
}

// Name returns this node's name.
func (n *Node) Name() string { return n.card.Name }

// Address returns where other nodes reach this one.
func (n *Node) Address() netip.AddrPort { return n.address }

// Members returns this node and all that it has seen, by name. It never waits for the network.
func (n *Node) Members() []Member { return n.roster.members() }

func (n *Node) publish(event Event) {
	if event.Kind == Fail {
		n.log.Warn("a node has failed", "node", event.Name, "address", event.Address)
	} else {
		n.log.Info(map[string]string{Join: "a node has joined", Leave: "a node has left"}[event.Kind], "node", event.Name, "address", event.Address)
	}
	for _, queue := range n.queues {
		select {
		case queue <- &event:
		default:
			n.rare.warn("a shard is too far behind to hear of a change in the cluster", "node", event.Name)
		}
	}
	if event.Kind != Join {
		n.joinSoon()
	}
}

func (n *Node) joinSoon() {
	select {
	case n.hurry <- struct{}{}:
	default:
	}
}

func (n *Node) relay(queue <-chan *Event, listener func(Event)) {
	for n.ctx.Err() == nil {
		select {
		case event := <-queue:
			listener(*event)
		case <-n.ctx.Done():
		}
	}
}

// Leave tells the other nodes, and stops the gossip and the events. It takes two seconds at most. Call it once.
func (n *Node) Leave() {
	n.cancel()
	farewell := card{Name: n.card.Name, Run: n.card.Run, Leaving: true}.encode()
	var sending sync.WaitGroup
	for _, member := range n.Members() {
		if address, err := netip.ParseAddrPort(member.Address); err == nil && member.State == Alive && member.Name != n.card.Name {
			to := &memberlist.Node{Name: member.Name, Addr: address.Addr().AsSlice(), Port: address.Port()}
			sending.Go(func() { _ = n.list.SendReliable(to, farewell) }) // A node that misses it sees a failure.
		}
	}
	waitAtMost(&sending, leaveTimeout)
	_ = n.list.Leave(leaveTimeout) // Likewise.
	n.rare.mute()
	_ = n.list.Shutdown() // It never fails.
}

// AwaitListeners returns, after Leave, when no listener is in a call, or has been stuck in one for a second.
func (n *Node) AwaitListeners() { waitAtMost(&n.listening, time.Second) }

func waitAtMost(group *sync.WaitGroup, limit time.Duration) {
	done := make(chan struct{})
	go func() {
		group.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(limit):
	}
}
