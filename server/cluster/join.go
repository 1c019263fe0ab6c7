package cluster

import (
	"context"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	shortestPause, longestPause = 200 * time.Millisecond, 4 * time.Second
	lookupTimeout               = 3 * time.Second
	maxAttempts                 = 32 // at one time
)

// joiner keeps trying the peers and the nodes that have failed. Gossip alone would never speak to them
// again, so this is also what merges the sides of a partition.
type joiner struct {
	*Node
	peers []string

	lock     sync.Mutex
	trying   map[string]bool
	reported map[string]string // the last failure of each, which is not logged again
}

func newJoiner(n *Node, peers []string) *joiner {
	return &joiner{Node: n, peers: peers, trying: map[string]bool{}, reported: map[string]string{}}
}

func (j *joiner) run() {
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		j.round()
		select {
		case <-time.After(pause):
		case <-j.hurry:
			pause = shortestPause
		case <-j.ctx.Done():
			return
		}
	}
}

func (j *joiner) round() {
	addresses := j.roster.toContact(j.lookUpPeers(), time.Now())
	rand.Shuffle(len(addresses), func(a, b int) { addresses[a], addresses[b] = addresses[b], addresses[a] })
	j.lock.Lock()
	defer j.lock.Unlock()
	for address := range j.reported {
		if !slices.Contains(addresses, address) && !slices.Contains(j.peers, address) {
			delete(j.reported, address)
		}
	}
	for _, address := range addresses {
		if !j.trying[address] && len(j.trying) < maxAttempts && j.ctx.Err() == nil {
			j.trying[address] = true
			go j.try(address)
		}
	}
}

// lookUpPeers asks afresh each time, because a name may appear late, or move.
func (j *joiner) lookUpPeers() []string {
	ctx, cancel := context.WithTimeout(j.ctx, lookupTimeout)
	defer cancel()
	found := make([][]string, len(j.peers))
	var lookups sync.WaitGroup
	for i, peer := range j.peers {
		lookups.Go(func() {
			host, port, _ := net.SplitHostPort(peer) // Without a host, the lookup fails.
			ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
			if err != nil {
				j.report(peer, "cannot look up a peer, and will keep trying", err)
			}
			for _, ip := range ips {
				found[i] = append(found[i], net.JoinHostPort(ip.Unmap().String(), port))
			}
		})
	}
	lookups.Wait()
	return slices.Concat(found...)
}

func (j *joiner) try(address string) {
	_, err := j.list.Join([]string{address})
	switch {
	case err == nil:
	case strings.Contains(err.Error(), "dial tcp"): // memberlist keeps only an error's text.
		j.report(address, "cannot reach a peer, and will keep trying", err)
	default:
		j.report(address, `a peer does not accept this node; check that both have the same "group" and key`, err)
	}
	j.lock.Lock()
	defer j.lock.Unlock()
	if delete(j.trying, address); err == nil {
		delete(j.reported, address)
	}
}

func (j *joiner) report(peer, message string, err error) {
	j.lock.Lock()
	defer j.lock.Unlock()
	if j.reported[peer] != message && j.ctx.Err() == nil {
		j.reported[peer] = message
		j.log.Warn(message, "peer", peer, "error", oneLine(strings.TrimPrefix(err.Error(), "1 error occurred:\n\t* ")))
	}
}
