package replication

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/internal/wire"
)

// poolRecovery is what one pool needs, as far as the nodes that answer can tell.
type poolRecovery struct {
	record     *poolRecord
	lost       bool // etcd lacks the record
	copies     []*report
	partitions []*partitionRecovery
	// rivalry is set if other pools have its name. Then it stays only if it is chosen, and is discarded if another is.
	rivalry           string
	chosen, discarded bool
}

// weighRivals deals with pools of one name. They come of a pool that was deleted and created again, when etcd or a node
// has missed that. Nothing records which is the later, so the operator chooses by naming a node.
func weighRivals(pools []*poolRecovery, node string) {
	byName := map[string][]*poolRecovery{}
	for _, pool := range pools {
		byName[string(pool.record.Name)] = append(byName[string(pool.record.Name)], pool)
	}
	for _, rivals := range byName {
		if len(rivals) == 1 {
			continue
		}
		onNode := slices.DeleteFunc(slices.Clone(rivals), func(pool *poolRecovery) bool { return !slices.Contains(pool.nodesWithKeys(), node) })
		if len(onNode) > 1 { // The others can be chosen by another of their nodes.
			onNode = slices.DeleteFunc(onNode, func(pool *poolRecovery) bool { return len(pool.nodesWithKeys()) > 1 })
		}
		for _, pool := range rivals {
			where := "no keys on any node that is up"
			if nodes := pool.nodesWithKeys(); len(nodes) > 0 {
				where = counted(pool.keys(), "key") + " on " + nameNodes(nodes)
			}
			pool.rivalry = fmt.Sprintf("One of %d pools of this name has %s", len(rivals), where)
			pool.chosen = len(onNode) == 1 && onNode[0] == pool
			pool.discarded = len(onNode) == 1 && !pool.chosen
			if !pool.chosen {
				pool.partitions = nil
			}
		}
	}
}

func (p *poolRecovery) nodesWithKeys() []string {
	filled := slices.DeleteFunc(slices.Clone(p.copies), func(r *report) bool { return r.Status.Keys == 0 })
	return slices.Compact(slices.Sorted(slices.Values(nodesOf(filled))))
}

// keys counts each partition by its fullest copy.
func (p *poolRecovery) keys() (total uint64) {
	most := map[int]uint64{}
	for _, r := range p.copies {
		index := int(r.Label.Part.Index)
		most[index] = max(most[index], r.Status.Keys)
	}
	for _, keys := range most {
		total += keys
	}
	return total
}

// add appends a finding about a partition, or about the whole pool for an index of -1.
func (p *poolRecovery) add(findings []wire.Finding, index int, outcome wire.Outcome, sentences ...string) []wire.Finding {
	return append(findings, wire.Finding{Pool: string(p.record.Name), Index: index, Outcome: outcome, Text: strings.Join(sentences, ". ")})
}

// describe returns what is left for the operator, and whether a lost record must wait for that.
func (p *poolRecovery) describe(promote bool) (findings []wire.Finding, blocked bool) {
	switch {
	case p.discarded && !promote:
		findings = p.add(findings, -1, wire.Promotable, p.rivalry, "A promotion deletes that one")
	case p.rivalry != "" && !p.chosen && !p.discarded:
		findings = p.add(findings, -1, wire.Stuck, p.rivalry, "To keep one and delete the others, give --promote and a --node that has keys of only that, or all its keys")
	}
	blocked = p.rivalry != "" && (!p.chosen || !promote)
	for _, part := range p.partitions {
		switch {
		case part.trouble == "":
		case part.promoted == nil:
			findings = p.add(findings, part.index, wire.Stuck, part.trouble, part.remedy)
			blocked = true
		case !promote:
			findings = p.add(findings, part.index, wire.Promotable, part.trouble, part.loss)
			blocked = blocked || part.rebuilt == nil
		}
		for _, r := range part.election.survey.reports {
			// A copy that another pool's is in the way of follows from the rivalry.
			if r.Cause != "" && p.rivalry == "" {
				findings = p.add(findings, part.index, wire.Stuck, "The copy on "+nameNodes([]string{nodeOf(r.Shard)})+" cannot be used: "+r.Cause)
			}
		}
	}
	return findings, blocked
}
