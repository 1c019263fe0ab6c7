package mcas

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// askEach puts a control call to every partition at once. A cache's dead shard leaves its reply as it is.
func (s *spread) askEach(whole *call, o op, reply func(index int) wire.Message) *Error {
	if err := whole.refusal(s.pool); err != nil {
		return err
	}
	whole.startClock(clock.Now())
	errs, shared := make([]*Error, len(s.partitions)), *whole
	sideBySide(len(errs), func(i int) {
		own, ops := shared, []op{o}
		_ = s.partitions[i].perform(&own, ops) // The op has it too.
		if err := ops[0].err; err != nil && err != s.miss {
			errs[i] = err
		} else if err == nil && reply != nil {
			errs[i] = ops[0].decode(reply(i))
		}
	})
	return cmp.Or(errs...)
}

// control is Client.control for a call with no reply, which goes to every partition.
func (p *Pool) control(ctx context.Context, o op) *Error {
	if p.spread == nil {
		return p.client.control(ctx, p, o, nil)
	}
	whole := p.client.begin(ctx)
	return p.spread.askEach(&whole, o, nil)
}

func (s *spread) info(ctx context.Context) (PoolInfo, *Error) {
	whole, parts := s.pool.client.begin(ctx), make([]wire.PoolInfo, len(s.partitions))
	if err := s.askEach(&whole, controlOp(wire.OpPoolInfo, nil), func(i int) wire.Message { return &parts[i] }); err != nil {
		return PoolInfo{}, err
	}
	parts = slices.DeleteFunc(parts, func(part wire.PoolInfo) bool { return part.Name == "" })
	return mergeInfo(wire.PoolInfo{Name: s.pool.name, Part: s.part, Evict: s.evicts}, parts), nil
}

// mergeInfo describes a pool by those of its parts that were found. It promises what the weakest of them does.
func mergeInfo(pool wire.PoolInfo, parts []wire.PoolInfo) PoolInfo {
	strength := func(survives string) int { return slices.Index([]string{"nothing", "process", "power", ""}, survives) }
	merged := PoolInfo{Name: pool.Name, Evict: pool.Evict, Partitions: int(pool.Part.Count), Replicas: int(pool.Part.Replicas)}
	for _, part := range parts {
		merged.Size, merged.Used, merged.Count = merged.Size+int64(part.Size), merged.Used+int64(part.Used), merged.Count+int64(part.Count)
		if merged.Fault = cmp.Or(merged.Fault, part.Fault); strength(part.Survives) < strength(merged.Survives) {
			merged.Backend, merged.Medium, merged.Survives = part.Backend, part.Medium, part.Survives
		}
		merged.Damaged += int64(part.Damaged)
		merged.MinReplicas = max(merged.MinReplicas, int(part.MinReplicas))
	}
	if merged.Replicas > 0 {
		merged.MinReplicas = max(merged.MinReplicas, 1)
	}
	merged.Degraded = mergeDegraded(parts, merged.Damaged)
	if len(parts) < merged.Partitions && merged.Fault == "" {
		merged.Fault = fmt.Sprintf("only %d of its %d partitions are on shards that this client reaches", len(parts), merged.Partitions)
	}
	return merged
}

// mergeDegraded gives each reason once. A pool may have thousands of partitions, so it gives only the first few.
func mergeDegraded(parts []wire.PoolInfo, damaged int64) string {
	const most = 3
	var reasons []string
	seen := map[string]bool{"": true}
	for _, part := range parts {
		if !seen[part.Degraded] {
			seen[part.Degraded] = true
			reasons = append(reasons, part.Degraded)
		}
	}
	if len(reasons) > most {
		reasons = append(reasons[:most], fmt.Sprintf("and %d more", len(reasons)-most))
	}
	switch {
	case damaged == 1:
		reasons = append(reasons, "1 value is damaged; `mcas pool scrub` names it")
	case damaged > 1:
		reasons = append(reasons, fmt.Sprintf("%d values are damaged; `mcas pool scrub` names them", damaged))
	}
	return strings.Join(reasons, "; ")
}

// ListPools describes the pools on the client's shards and in their cluster, in the order of their names. One
// that is there only in part says so in its Fault. It fails if one of the shards does not answer.
func (c *Client) ListPools(ctx context.Context) ([]PoolInfo, error) {
	whole, given := c.begin(ctx), c.members.given
	lists := make([]wire.PoolList, len(given))
	if err := cmp.Or(c.askAll(&whole, given, func(i int, part *call) *Error {
		return part.ask(controlOp(wire.OpListPools, nil), &lists[i])
	})...); err != nil {
		return nil, err
	}
	type identity struct {
		name       string
		set, shard uint64 // one or the other
	}
	found, listed := map[identity][]wire.PoolInfo{}, map[uint64]bool{}
	for _, list := range lists {
		for _, info := range list.Pools {
			id := identity{name: info.Name, set: info.Part.Set}
			if info.Part.IsWhole() {
				id.shard = list.Shard
			}
			if !listed[list.Shard] {
				found[id] = append(found[id], info)
			}
		}
		listed[list.Shard] = true
	}
	pools := make([]PoolInfo, 0, len(found))
	var replicated []wire.PoolInfo
	for _, parts := range found {
		if parts[0].Part.Replicas > 0 {
			replicated = append(replicated, parts[0])
		} else {
			pools = append(pools, mergeInfo(parts[0], parts))
		}
	}
	// One dead node can silence a primary of every pool, so they are waited for together.
	described := make([]PoolInfo, len(replicated))
	sideBySide(len(replicated), func(i int) { described[i] = c.describeReplicated(ctx, replicated[i]) })
	pools = append(pools, described...)
	slices.SortFunc(pools, func(a, b PoolInfo) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Size, b.Size)) })
	return pools, nil
}

// describeReplicated asks a pool's primaries, which alone know its figures.
func (c *Client) describeReplicated(ctx context.Context, listed wire.PoolInfo) PoolInfo {
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	p, err := c.OpenPool(brief, listed.Name, ReadOnly())
	var info PoolInfo
	if err == nil {
		info, err = p.Info(brief)
		_ = p.Close(background)
	}
	if err != nil {
		info = mergeInfo(listed, c.recordedParts(ctx, listed))
		info.Fault = err.Error()
	}
	return info
}

// recordedParts returns a replicated pool's partitions as the cluster has recorded them, which takes no primary.
func (c *Client) recordedParts(ctx context.Context, listed wire.PoolInfo) []wire.PoolInfo {
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	whole := c.begin(brief)
	found, err := c.survey(&whole, listed.Name, c.members.given)
	if err != nil || !found.found() {
		return []wire.PoolInfo{listed}
	}
	var parts []wire.PoolInfo
	for _, index := range slices.Sorted(maps.Keys(found.parts)) {
		parts = append(parts, found.parts[index].info)
	}
	return parts
}

func (s *spread) searchEach(whole *call, request wire.Search) ([]wire.Matches, *Error) {
	pages := make([]wire.Matches, len(s.partitions))
	return pages, s.askEach(whole, controlOp(wire.OpSearch, &request), func(i int) wire.Message { return &pages[i] })
}

// scan merges a page from each partition, as far as all of them have got.
func (s *spread) scan(whole *call, request wire.Search) (merged wire.Matches, _ *Error) {
	limit := int(request.Limit)
	request.Limit = uint32(min(limit, limit/len(s.partitions)*5/4+16))
	pages, err := s.searchEach(whole, request)
	if err != nil {
		return merged, err
	}
	for _, page := range pages {
		if merged.Keys = append(merged.Keys, page.Keys...); page.More && (!merged.More || page.Next < merged.Next) {
			merged.More, merged.Next = true, page.Next
		}
	}
	if request.Expression == "prefix:"+wire.MemoryPrefix && len(merged.Keys) > 0 { // Its keys do not say where it is.
		return wire.Matches{}, errorf(ErrNotSupported, "pool %s is divided, so its plugins' memory cannot be read from outside", status.Quote(s.pool.name))
	}
	if slices.Sort(merged.Keys); merged.More {
		end, _ := slices.BinarySearch(merged.Keys, merged.Next)
		merged.Keys = merged.Keys[:end]
	}
	if len(merged.Keys) > limit {
		merged.Keys, merged.More, merged.Next = merged.Keys[:limit], true, merged.Keys[limit]
	}
	return merged, nil
}

// rank returns how many keys of the pool come before key.
func (s *spread) rank(whole *call, key string) (rank uint64, _ *Error) {
	pages, err := s.searchEach(whole, wire.Search{Expression: "next:", From: key, Limit: 1})
	for _, page := range pages {
		rank += page.Position
	}
	return rank, err
}

// find is search by position. Positions count the keys of all partitions, so it walks to one that it is not near.
func (s *spread) find(whole *call, request wire.Search) (wire.Matches, *Error) {
	from, at := "", uint64(0)
	if last := s.lastFind.Load(); last != nil {
		if rank, err := s.rank(whole, *last); err != nil {
			return wire.Matches{}, err
		} else if rank <= request.Position {
			from, at = *last, rank
		}
	}
	for at < request.Position {
		page, err := s.scan(whole, wire.Search{Expression: "next:", From: from, Limit: uint32(min(request.Position-at, wire.MaxPage))})
		if err != nil || !page.More {
			return wire.Matches{}, err
		}
		from, at = page.Next, at+uint64(len(page.Keys))
	}
	for {
		page, err := s.scan(whole, wire.Search{Expression: request.Expression, From: from, Limit: 1})
		if err == nil && len(page.Keys) > 0 {
			s.lastFind.Store(new(page.Keys[0]))
			page.Position, err = s.rank(whole, page.Keys[0])
		}
		if err != nil || len(page.Keys) > 0 || !page.More {
			return page, err
		}
		from = page.Next
	}
}
