package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/mcas-go/mcas/server/cluster"
)

// A row names this many of a pool's shards, and counts the rest.
const shardsShown = 3

func (p poolStatus) kind() string {
	switch {
	case p.Replicas > 0:
		return "replicated"
	case p.Partitions > 0:
		return "spread"
	}
	return "plain"
}

func (p poolStatus) lacking() []partitionStatus {
	return slices.DeleteFunc(slices.Clone(p.partitions), func(partition partitionStatus) bool { return !partition.lacksCopies() })
}

// shardState returns "ok", "down" if its node is not alive, or "silent" with the cause.
func (s *clusterStatus) shardState(address string) (state, cause string) {
	switch shard := s.shards[address]; {
	case shard == nil:
		return "down", ""
	case shard.err != nil:
		return "silent", shard.err.Error()
	}
	return "ok", ""
}

func (s *clusterStatus) printText(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		for i, cell := range cells {
			cells[i] = cmp.Or(strings.ReplaceAll(printable(cell), "\t", " "), "-")
		}
		_, _ = fmt.Fprintln(table, strings.Join(cells, "\t")) // Flush reports any error.
	}
	heading := func(cells ...string) {
		_, _ = fmt.Fprintln(table)
		row(cells...)
	}
	alive := 0
	for _, node := range s.Nodes {
		if node.State == cluster.Alive {
			alive++
		}
	}
	row(fmt.Sprintf("group %q: %d of %s alive", s.Group, alive, plural(int64(len(s.Nodes)), "node")))
	heading("NODE", "STATE", "GOSSIP", "SHARD", "ANSWERS")
	for _, node := range s.Nodes {
		for _, address := range node.Shards {
			state, cause := s.shardState(address)
			row(node.Name, node.State, node.Address, address, map[string]string{"ok": "yes", "silent": "no: " + cause}[state])
		}
	}
	if len(s.pools) > 0 {
		heading("POOL", "KIND", "PARTITIONS", "COPIES", "SIZE", "USED", "KEYS", "SHARDS", "STATE")
	}
	var lacking []partitionStatus
	for _, pool := range s.pools {
		row(pool.cells()...)
		lacking = append(lacking, pool.lacking()...)
	}
	if len(lacking) > 0 {
		heading("LACKS COPIES", "PARTITION", "COPIES", "PRIMARY", "BACKUPS", "DOWN", "JOINING", "TROUBLE")
	}
	for _, p := range lacking {
		row(strconv.Quote(p.Pool), strconv.Itoa(p.Index), fmt.Sprintf("%d of %d", p.copies, p.wanted),
			p.Primary, strings.Join(p.Backups, ","), strings.Join(p.down, ","), strings.Join(p.Joining, ","), p.Trouble)
	}
	return table.Flush()
}

func (p poolStatus) cells() []string {
	shards := strings.Join(p.shards, ",")
	if len(p.shards) > shardsShown {
		shards = plural(int64(len(p.shards)), "shard")
	}
	var troubles []string
	if count := len(p.lacking()); count > 0 {
		troubles = append(troubles, "degraded: too few copies of "+plural(int64(count), "partition"))
	} else if p.Degraded != "" {
		troubles = append(troubles, "degraded: "+p.Degraded)
	}
	if p.Fault != "" {
		troubles = append(troubles, p.Fault)
	}
	return []string{
		strconv.Quote(p.Name), p.kind() + either(p.Evict, " cache", ""), strconv.Itoa(max(p.Partitions, 1)), strconv.Itoa(max(p.Replicas, 1)),
		formatSize(p.Size), formatSize(p.Used), strconv.FormatInt(p.Count, 10), shards, cmp.Or(strings.Join(troubles, "; "), "ok"),
	}
}

func (s *clusterStatus) printJSON(out io.Writer) error {
	list := func(texts []string) []string { return append([]string{}, texts...) } // Never null.
	var lines []object
	for _, node := range s.Nodes {
		shards := []object{}
		for _, address := range node.Shards {
			state, cause := s.shardState(address)
			shards = append(shards, object{"address": address, "state": state, "error": cause})
		}
		lines = append(lines, object{"type": "node", "group": s.Group, "node": node.Name, "state": node.State, "address": node.Address, "shards": shards})
	}
	for _, pool := range s.pools {
		lines = append(lines, object{
			"type": "pool", "kind": pool.kind(), "evict": pool.Evict, "partitions": pool.Partitions, "replicas": pool.Replicas,
			"size_bytes": pool.Size, "used_bytes": pool.Used, "keys": pool.Count, "shards": list(pool.shards),
			"partitions_lacking_copies": len(pool.lacking()), "fault": pool.Fault, "degraded": pool.Degraded, "min_replicas": pool.MinReplicas,
		}.with("pool", pool.Name))
		for _, p := range pool.partitions {
			lines = append(lines, object{
				"type": "partition", "partition": p.Index, "epoch": p.Epoch, "primary": p.Primary, "backups": list(p.Backups),
				"joining": list(p.planned), "down": list(p.down), "copies": p.copies, "lacks_copies": p.lacksCopies(), "trouble": p.Trouble,
			}.with("pool", pool.Name))
		}
	}
	for _, line := range lines {
		if err := printJSON(out, line); err != nil {
			return err
		}
	}
	return nil
}
