package replication

import (
	"log/slog"
	"testing"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/server/shard"
)

// Whatever etcd holds, a node must be able to describe, plan and recover it.
func FuzzRecords(f *testing.F) {
	const (
		node      = `{"link": "h:2", "shards": ["h:1"]}`
		pool      = `{"name": "cA==", "set": "1", "replicas": 2, "plan": [["a/0", "b/0"], ["a/7"], [], ["/", "x", "a/-1"]]}`
		partition = `{"epoch": 1, "primary": {"shard": "a/0", "copy": "3"}, "backups": [{"shard": "gone/0", "copy": "5"}]}`
	)
	f.Add(node, pool, partition)
	f.Add(node, pool, `{"epoch": 9, "promoted": true, "floor": {"count": 1}, "takeovers": [{"epoch": 12}, {}, {"epoch": 2, "timeline": 1}]}`)
	f.Add("null", `{"plan": [null], "replicas": 7}`, "null")
	f.Add("", `{"plan": []}`, "[")
	f.Fuzz(func(t *testing.T, node, pool, partition string) {
		r := newRegistry(nil, slog.New(slog.DiscardHandler))
		r.view = newView()
		for key, value := range map[string]string{nodeKeys + "a": node, aliveKeys + "a": "", poolKey("p"): pool, stateKey(1, 0): partition} {
			r.take(keyValue{key: key, value: []byte(value), revision: 1})
		}
		own := &report{Shard: "a/0", Label: shard.ReplicaLabel{Identity: 3}}
		p := examinePartition(0, nil, holdElection(r.stateOf(1, 0), &survey{answered: []string{"a"}, reports: []*report{own}}), "")
		if p.rebuilt == nil && p.promoted == nil {
			t.Fatalf("a partition with a copy has no way back: %s", p.trouble)
		}
		alive, _ := r.census()
		for _, record := range r.allPools() {
			described, plan := directory{&Node{registry: r}}.Find("p"), placement.Plan("p", record.Plan, r.shardsOf(alive), record.Replicas)
			if len(described) != len(record.Plan) || len(plan) != len(record.Plan) {
				t.Fatalf("%d partitions are described as %d, and planned as %d", len(record.Plan), len(described), len(plan))
			}
		}
	})
}
