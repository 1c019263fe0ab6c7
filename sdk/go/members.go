package mcas

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/wire"
)

// A client reaches each shard through a member: a Client of its own, which shares the registered memory. A client
// of one address is its own member for that.
type members struct {
	given []*Client // by Connect

	lock   sync.Mutex
	all    map[address]*Client // with those that a cluster has named
	closed bool
}

const (
	// A shard that takes this long to answer a question is asked again later, while the others go on.
	patience = 3 * time.Second
	// A shard that seems dead is asked this often.
	probeEvery = 200 * time.Millisecond
	// This many shards are called at once.
	maxFanOut = 32
)

func parseAddresses(list string) (addresses []address, _ *Error) {
	if strings.Count(list, ",") >= placement.MaxPartitions {
		return nil, errorf(ErrTooLarge, "a client cannot have over %d addresses", placement.MaxPartitions)
	}
	seen := map[address]bool{}
	for text := range strings.SplitSeq(list, ",") {
		if text != list {
			text = strings.TrimSpace(text)
		}
		a, err := parseAddress(text)
		if err != nil {
			return nil, err
		}
		if !seen[a] {
			addresses, seen[a] = append(addresses, a), true
		}
	}
	return addresses, nil
}

// connect makes the members, and returns nil if one of them answers and none refuses.
func (c *Client) connect(ctx context.Context, addresses []address) *Error {
	c.address, c.members.all = addresses[0], map[address]*Client{}
	if len(addresses) == 1 {
		c.members.all[c.address] = c
	}
	for _, a := range addresses {
		c.members.given = append(c.members.given, c.member(a))
	}
	whole := c.begin(ctx)
	if len(addresses) == 1 {
		return c.greet(&whole)
	}
	errs := c.askAll(&whole, c.members.given, func(i int, part *call) *Error { return c.members.given[i].greet(part) })
	for _, err := range errs {
		if err != nil && !err.transient() {
			return err
		}
	}
	if slices.Contains(errs, nil) {
		return nil
	}
	return errorf(errs[0].Status, "none of the %d addresses answers: %s", len(errs), errs[0].Message)
}

func (c *Client) greet(call *call) *Error {
	l, err := c.takeLane(call)
	if err == nil {
		c.lanes.giveBack(l)
	}
	return err
}

// member returns the member for an address. It connects when it is first used.
func (c *Client) member(a address) *Client {
	ms := &c.members
	ms.lock.Lock()
	defer ms.lock.Unlock()
	m := ms.all[a]
	if m == nil {
		m = newClient(c.registrations, c.domains)
		m.address, m.timeout, m.proof = a, c.timeout, c.proof
		m.closed.Store(ms.closed)
		ms.all[a] = m
	}
	return m
}

// memberAt is member for an address that a server has named. It returns nil if that is none.
func (c *Client) memberAt(text string) *Client {
	a, err := parseAddress(text)
	if err != nil {
		return nil
	}
	if a.forced = c.address.forced; a.forced == transportSHM && a != c.address {
		a.forced = "" // Another node is not on this host.
	}
	return c.member(a)
}

func (c *Client) isSingle() bool { return len(c.members.given) == 1 }

// someSession returns that of the first address that has ever answered.
func (c *Client) someSession() (s *session) {
	for _, m := range c.members.given {
		if s = m.session.Load(); s != nil {
			break
		}
	}
	return s
}

func (ms *members) close() {
	ms.lock.Lock()
	ms.closed = true
	all := slices.Collect(maps.Values(ms.all))
	ms.lock.Unlock()
	sideBySide(len(all), func(i int) { all[i].hangUp() })
}

// sideBySide calls work for each number below count, and waits for them. It passes a panic on to its caller.
func sideBySide(count int, work func(i int)) {
	if count == 1 {
		work(0)
		return
	}
	var group sync.WaitGroup
	var panicked sync.Once
	var cause any
	places := make(chan struct{}, maxFanOut)
	for i := range count {
		places <- struct{}{}
		group.Go(func() {
			defer func() {
				if own := recover(); own != nil {
					panicked.Do(func() { cause = own })
				}
				<-places
			}()
			work(i)
		})
	}
	if group.Wait(); cause != nil {
		panic(cause)
	}
}

// on returns the part of a call that goes to a member.
func (c *call) on(member *Client) call {
	part := *c
	part.client = member
	return part
}

// askAll puts a question to members at once, without waiting for one that is down or silent.
func (c *Client) askAll(whole *call, asked []*Client, ask func(i int, part *call) *Error) []*Error {
	errs, shared := make([]*Error, len(asked)), *whole
	limit := whole.remaining()
	if len(asked) > 1 {
		limit = min(limit, patience)
	}
	sideBySide(len(asked), func(i int) {
		part := shared.on(asked[i])
		part.timeout, part.deadline, part.impatient = limit, 0, len(asked) > 1
		if errs[i] = ask(i, &part); errs[i] != nil && errs[i].Status == ErrTimeout && len(asked) > 1 {
			errs[i] = errorf(ErrUnreachable, "the server at %s has not answered within %v", asked[i].address, limit.Round(time.Millisecond))
		}
	})
	return errs
}

// ask performs a control call that needs no pool.
func (c *call) ask(o op, reply wire.Message) *Error {
	ops := [1]op{o}
	_ = c.perform(nil, ops[:]) // The op has it too.
	if ops[0].err != nil {
		return ops[0].err
	}
	return ops[0].decode(reply)
}

// probe finds out in the background whether a member is down, and if so goes on until it is back.
func (c *Client) probe() {
	if c.probing.Swap(true) {
		return
	}
	go func() {
		for again := true; again; {
			c.down.Store(!c.answers())
			time.Sleep(probeEvery)
			c.probing.Store(false)
			again = c.down.Load() && !c.closed.Load() && !c.probing.Swap(true)
		}
	}()
}

// answers greets the shard over a new connection, since slow calls may have all the lanes.
func (c *Client) answers() bool {
	const silence = time.Second
	s, err := dialAnchor(&call{client: c, ctx: background, timeout: silence}, c.address)
	if err == nil {
		s.end()
	}
	return err == nil || !err.transient() && err.Status != ErrTimeout
}

// Statistics returns the shard's counters by name, or their sums over the client's addresses. They start at zero
// when a server starts.
func (c *Client) Statistics(ctx context.Context) (map[string]uint64, error) {
	whole, given := c.begin(ctx), c.members.given
	replies := make([]wire.Statistics, len(given))
	if err := cmp.Or(c.askAll(&whole, given, func(i int, part *call) *Error {
		return part.ask(controlOp(wire.OpStatistics, nil), &replies[i])
	})...); err != nil {
		return nil, err
	}
	counters := map[string]uint64{}
	for _, reply := range replies {
		for _, counter := range reply.Counters {
			counters[counter.Name] += counter.Value
		}
	}
	return counters, nil
}
