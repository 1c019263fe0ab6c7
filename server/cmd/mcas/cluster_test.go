package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// statusLine is any line of `mcas cluster status --json`.
type statusLine struct {
	Type, Node, State, Pool, Kind, Fault string
	Keys, Copies                         int
	Lacks                                bool `json:"lacks_copies"`
}

func (s shell) clusterStatus() (lines []statusLine) {
	s.t.Helper()
	for text := range strings.Lines(s.ok("cluster", "status", "--json", "--timeout=1m")) {
		var line statusLine
		must(s.t, json.Unmarshal([]byte(text), &line))
		lines = append(lines, line)
	}
	return lines
}

func inOrder(members ...member) string {
	var addresses []string
	for _, m := range members {
		addresses = append(addresses, m.address)
	}
	slices.Sort(addresses)
	return strings.Join(addresses, ",")
}

func TestClusterStatusWithANodeDown(t *testing.T) {
	t.Parallel()
	a := startMember(t, "a", "", "")
	b := startMember(t, "b", a.asPeer(), "")
	a.awaitState("b", "alive")
	a.fill("one\x1b", 32*mib, map[string][]byte{"k": {1}})
	both := shell{t: t, address: inOrder(b, a)}
	both.fill("wide", 64*mib, map[string][]byte{"1": {1}, "2": {2}, "3": {3}, "4": {4}, "5": {5}})

	text := a.ok("cluster", "status", "--timeout=1m")
	expectWords(t, text, `group "`+t.Name()+`": 2 of 2 nodes alive`)
	expectWords(t, text, fmt.Sprintf("a alive %s %s yes b alive %s %s yes", a.gossip, a.address, b.gossip, b.address))
	expectWords(t, text, `"one\x1b" plain 1 1 32 MiB`)
	expectWords(t, text, `1 `+a.address+` ok "wide" spread 2 1 64 MiB`)
	expectWords(t, text, "5 "+both.address+" ok")

	b.server.Kill()
	expectWords(t, both.ok("cluster", "status", "--timeout=1m"), "only 1 of its 2 partitions")
	a.awaitState("b", "failed")
	lines := both.clusterStatus()
	want := []statusLine{
		{Type: "node", Node: "a", State: "alive"}, {Type: "node", Node: "b", State: "failed"},
		{Type: "pool", Pool: "one\x1b", Kind: "plain", Keys: 1},
	}
	if len(lines) != 4 || !slices.Equal(lines[:3], want) || lines[3].Kind != "spread" || lines[3].Fault == "" {
		t.Errorf("got %+v", lines)
	}
}

func TestAServerAloneHasNoCluster(t *testing.T) {
	t.Parallel()
	s := newShell(t, testserver.Options{Backend: "mapstore"})
	s.fails("this server is in no cluster", "cluster", "status")
	if log := s.server.Log(); strings.Contains(log, "cluster") {
		t.Errorf("it has logged %s", log)
	}
}

func TestPartitionsAreShownEvenIfNoShardAnswers(t *testing.T) {
	s := clusterStatus{shards: map[string]*shardStatus{"a:1": {err: mcas.ErrUnreachable}}}
	s.Nodes = []mcas.NodeInfo{{Name: "a\x1b[2J", State: "alive", Address: "a:9", Shards: []string{"a:1"}}}
	s.addPartition(mcas.PartitionInfo{Pool: "p", Primary: "b:1", Backups: []string{"a:1"}, Joining: []string{"c:1"}})
	var text strings.Builder
	must(t, s.printText(&text))
	expectWords(t, text.String(), "a\ufffd[2J alive a:9 a:1 no: ")
	expectWords(t, text.String(), `"p" 0 1 of 3 b:1 a:1 b:1,c:1 -`)
}
