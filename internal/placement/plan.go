package placement

import (
	"slices"

	"github.com/zeebo/xxh3"
)

// Shard is a place for partitions. Those of one Node fail together.
type Shard struct{ Name, Node string }

// Plan returns the shards for each partition of a pool, its primary first, and no two on one node. It keeps as
// much of an earlier plan as an even load allows; a new pool's has an empty list for each partition. Choices go by
// rendezvous hashing, so they do not depend on the order of shards.
func Plan(pool string, earlier [][]string, shards []Shard, copies int) [][]string {
	p := planner{seed: xxh3.HashString(pool), shards: shards, nodeOf: map[string]string{}, load: map[string]int{}}
	for _, shard := range shards {
		p.nodeOf[shard.Name] = shard.Node
	}
	plan := make([][]string, len(earlier))
	for i := range plan {
		for _, name := range earlier[i] {
			if _, exists := p.nodeOf[name]; exists {
				plan[i] = append(plan[i], name)
				p.load[name]++
			}
		}
	}
	for i := range plan {
		for len(plan[i]) < copies {
			name, found := p.best(i, plan[i], "")
			if !found {
				break
			}
			plan[i] = append(plan[i], name)
			p.load[name]++
		}
	}
	for p.moveCopies(plan) {
	}
	sharePrimaries(plan)
	return plan
}

type planner struct {
	seed   uint64
	shards []Shard
	nodeOf map[string]string
	load   map[string]int
}

// best returns the least loaded shard that can join holders, in place of leaving if that is one of them.
func (p *planner) best(partition int, holders []string, leaving string) (best string, found bool) {
	var bestScore uint64
	for _, shard := range p.shards {
		if found && p.load[shard.Name] > p.load[best] ||
			slices.ContainsFunc(holders, func(name string) bool { return name != leaving && p.nodeOf[name] == shard.Node }) {
			continue
		}
		score := xxh3.HashStringSeed(shard.Name, p.seed+uint64(partition))
		if !found || p.load[shard.Name] < p.load[best] || score > bestScore {
			best, bestScore, found = shard.Name, score, true
		}
	}
	return best, found
}

// moveCopies takes copies from the busiest shards that can lose one, and reports whether there were any.
func (p *planner) moveCopies(plan [][]string) (moved bool) {
	least, most := len(plan), 0
	for _, shard := range p.shards {
		least, most = min(least, p.load[shard.Name]), max(most, p.load[shard.Name])
	}
	for level := most; level > least+1 && !moved; level-- {
		for i, holders := range plan {
			for j, from := range holders {
				if p.load[from] != level {
					continue
				}
				if to, found := p.best(i, holders, from); found && p.load[to]+1 < level {
					holders[j], moved = to, true
					p.load[from]--
					p.load[to]++
				}
			}
		}
	}
	return moved
}

// sharePrimaries reorders each partition's shards until no swap makes the primaries more even.
func sharePrimaries(plan [][]string) {
	leads := map[string]int{}
	for _, holders := range plan {
		if len(holders) > 0 {
			leads[holders[0]]++
		}
	}
	for swapped := true; swapped; {
		swapped = false
		for _, holders := range plan {
			for j := range holders {
				if leads[holders[j]]+1 < leads[holders[0]] {
					leads[holders[0]]--
					leads[holders[j]]++
					holders[0], holders[j], swapped = holders[j], holders[0], true
				}
			}
		}
	}
}
