//go:build cluster

package clustertest

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// manual has the commands of docs/recovery.md that have not been run yet, by their headings.
type manual struct {
	*cluster
	scripts map[string]string
}

func readManual(c *cluster) *manual {
	page, err := os.ReadFile("../../docs/recovery.md")
	check(c.T, err)
	m := &manual{c, map[string]string{}}
	for _, section := range strings.Split(string(page), "\n## ") {
		heading, _, _ := strings.Cut(section, "\n")
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1) {
			m.scripts[heading] += block[1]
		}
	}
	return m
}

// follow runs the commands of a section, with n as the node that they speak of, and expects words in their output.
func (m *manual) follow(heading string, n *node, words ...string) {
	m.Helper()
	script := strings.NewReplacer("ledger", poolName, "/var/lib/mcas", n.data, "north", n.name).Replace(m.scripts[heading])
	delete(m.scripts, heading)
	output, err := m.shell(n, script)
	check(m.T, err)
	check(m.T, lacks(output, words...))
}

func TestTheManualOfBackupAndRecovery(t *testing.T) {
	c := newCluster(t, settings{shard: object{"durability": "process"}, cluster: steady})
	m, north, south := readManual(c), c.nodes[0], c.nodes[1]
	pool, stock := c.create(2, 3), newLedger(t, "stock")
	check(t, stock.add(pool, 50, 100))

	m.follow("Back up a pool", north)
	restored, err := c.connect(north).OpenPool(ctx, poolName+"-restored")
	check(t, err)
	stock.verify(restored)
	check(t, restored.Close(ctx))
	check(t, c.connect(north).DeletePool(ctx, poolName+"-restored"))

	value := noise(20*kib, -1)
	check(t, insist(func() error { return pool.Put(ctx, "rotting", value) }))
	c.settle(3)
	south.FlipBit(value)
	m.follow("Damaged values", north, `"rotting"`, "1 mended")
	for _, n := range c.nodes {
		n.FlipBit(value)
	}
	m.follow("Values that no copy has", north, `"rotting"`)
	check(t, insist(func() error { return pool.Erase(ctx, "rotting") }))

	c.takeDown(north, 3, (*node).Stop)
	m.follow("Back up a server's folder", north, "ok")
	check(t, os.RemoveAll(north.data))
	c.restart(north)
	c.settle(3)
	m.follow("A node has lost its data", south, "replicated")

	c.kill(c.nodes...)
	c.wipeEtcd()
	c.restart(c.nodes...)
	m.follow("etcd has lost its data", south, "rebuilt")
	stock.verify(c.open(south))

	// South misses writes, and is then the only node that comes back.
	c.takeDown(south, 3, (*node).Kill)
	c.awaitExpelled(south)
	check(t, stock.add(pool, 50, 100))
	c.awaitPlacement("north is current", c.others(south), func(p mcas.PartitionInfo) bool { return len(p.Backups) != 1 })
	c.kill(c.others(south)...)
	c.restart(south)
	c.awaitOutput(south, "mcas cluster recover; echo succeeded", "It is not served", `"node1"`, "--promote")
	c.awaitOutput(south, "mcas cluster recover --promote", "nothing was promoted")
	m.follow("A partition is not served", south, "A promotion serves", "Promoted")
	if count, err := c.open(south).Count(ctx); count != 50 || err != nil {
		t.Fatalf("the promoted copies have %d keys: %v", count, err)
	}

	c.restart(c.others(south)...)
	c.awaitOutput(north, "mcas cluster status", "degraded", "has writes that the primary lacks")
	testserver.Eventually(t, "the last node is heard", func() bool {
		output, _ := c.shell(north, "mcas cluster recover")
		return strings.Contains(output, `"node1", "node3"`)
	})
	m.follow("A copy has diverged", north, "overwrites", "Promoted")
	c.settle(3)
	stock.verify(c.open(south))
	if len(m.scripts) > 0 {
		t.Errorf("no test runs these commands: %q", m.scripts)
	}
}
