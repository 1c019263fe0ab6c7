package cluster

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// The states of a member.
const (
	Alive  = "alive"
	Left   = "left"
	Failed = "failed"
)

// The kinds of an event.
const (
	Join  = "join"
	Leave = "leave"
	Fail  = "fail"
)

const (
	maxMembers  = 4096
	forgetAfter = 24 * time.Hour
	// Gossip does not tell a leave from a failure, and may overtake the farewell that does.
	farewellGrace = 500 * time.Millisecond
)

// Member is a node as this one sees it.
type Member struct {
	Name    string
	Address string // of its gossip
	State   string
	Shards  []string // shared, so not to be changed
}

// Event is a change in another node's state.
type Event struct {
	Kind string
	Member
}

type entry struct {
	Member // Its state is empty until its shards are known.

	run     uint64
	since   time.Time
	missing *time.Timer // runs while a farewell may still come
}

// roster turns what gossip reports into members and events. Gossip calls it under its own lock, so nothing here waits.
type roster struct {
	self    string
	changed func(Event) // called under the lock, and so in order

	lock    sync.Mutex
	entries map[string]*entry
}

func newRoster(self string, changed func(Event)) *roster {
	return &roster{self: self, changed: changed, entries: map[string]*entry{}}
}

func (r *roster) become(e *entry, state, kind string) {
	e.stopMissing()
	e.State, e.since = state, time.Now()
	if e.Name != r.self {
		r.changed(Event{kind, e.Member})
	}
}

func (e *entry) stopMissing() {
	if e.missing != nil {
		e.missing.Stop()
		e.missing = nil
	}
}

// admit makes room for a name, at the cost of the member that has been gone longest.
func (r *roster) admit(name string) error {
	r.lock.Lock()
	defer r.lock.Unlock()
	if r.entries[name] != nil || len(r.entries) < maxMembers {
		return nil
	}
	var oldest *entry
	for _, e := range r.entries {
		if e.gone() && (oldest == nil || e.since.Before(oldest.since)) {
			oldest = e
		}
	}
	if oldest == nil {
		return fmt.Errorf("the cluster has reached its limit of %d nodes", maxMembers)
	}
	delete(r.entries, oldest.Name)
	return nil
}

func (e *entry) gone() bool { return e.State == Left || e.State == Failed }

// present records that gossip holds a node to be alive.
func (r *roster) present(name, address string, c card) {
	r.lock.Lock()
	defer r.lock.Unlock()
	e := r.entries[name]
	if e != nil && e.run != c.Run && e.State == Alive {
		r.become(e, Failed, Fail)
	}
	if e == nil || e.run != c.Run {
		e = &entry{Member: Member{Name: name, Shards: c.addresses()}, run: c.Run}
		r.entries[name] = e
	}
	e.stopMissing()
	if e.Address = address; len(e.Shards) > 0 && e.State != Alive && e.State != Left {
		r.become(e, Alive, Join)
	}
}

// absent records that gossip has given a node up.
func (r *roster) absent(name string) {
	r.lock.Lock()
	defer r.lock.Unlock()
	switch e := r.entries[name]; {
	case e == nil || e.gone() || e.missing != nil:
	case e.State == "":
		delete(r.entries, name)
	default:
		var timer *time.Timer
		timer = time.AfterFunc(farewellGrace, func() {
			r.lock.Lock()
			defer r.lock.Unlock()
			if e.missing == timer {
				r.become(e, Failed, Fail)
			}
		})
		e.missing = timer
	}
}

// told takes a card that came straight from its node: a farewell, or the shards that its metadata lacked.
func (r *roster) told(c card) {
	r.lock.Lock()
	defer r.lock.Unlock()
	switch e := r.entries[c.Name]; {
	case e == nil || e.run != c.Run || c.Name == r.self:
	case c.Leaving && e.State == Alive:
		r.become(e, Left, Leave)
	case e.State == "" && len(c.Shards) > 0:
		e.Shards = c.addresses()
		r.become(e, Alive, Join)
	}
}

// members returns them in the order of their names.
func (r *roster) members() (members []Member) {
	r.lock.Lock()
	defer r.lock.Unlock()
	for _, e := range r.entries {
		if e.State != "" {
			members = append(members, e.Member)
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	return members
}

// toContact returns those of peers that are not members, and the nodes that have failed or not yet named
// their shards. It forgets nodes that are long gone.
func (r *roster) toContact(peers []string, now time.Time) []string {
	r.lock.Lock()
	defer r.lock.Unlock()
	maps.DeleteFunc(r.entries, func(_ string, e *entry) bool { return e.gone() && now.Sub(e.since) > forgetAfter })
	addresses, alive := slices.Clone(peers), map[string]bool{}
	for _, e := range r.entries {
		if e.State == Alive {
			alive[e.Address] = true
		} else if e.State != Left {
			addresses = append(addresses, e.Address)
		}
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(slices.Compact(addresses), func(address string) bool { return alive[address] })
}
