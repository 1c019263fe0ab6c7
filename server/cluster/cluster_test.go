package cluster

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/hashicorp/memberlist"

	"github.com/mcas-go/mcas/internal/testserver"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// start runs a node in this process. Whole servers are tested with the command.
func start(t *testing.T, name string, options Options) *Node {
	t.Helper()
	options.Group, options.Name, options.Patience = "group", name, time.Minute
	options.Listen, options.Advertise, options.Log = netip.AddrPortFrom(loopback, 0), loopback, slog.New(slog.DiscardHandler)
	if options.Shards == nil {
		options.Shards = []Shard{{name, 1}}
	}
	n, err := Start(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		n.cancel()
		_ = n.list.Shutdown()
	})
	return n
}

func at(n *Node) []string { return []string{n.Address().String()} }

func TestTheMostShardsReachANodeThatNeverJoinedTheirOwner(t *testing.T) {
	t.Parallel()
	var shards []Shard
	var want []string
	for i := range MaxShards {
		shards = append(shards, Shard{fmt.Sprint("host-", i%3), uint16(1 + i*61)})
		want = append(want, fmt.Sprintf("host-%d:%d", i%3, 1+i*61))
	}
	heard := make(chan Event, 8)
	seed := start(t, "seed", Options{})
	start(t, "listener", Options{Peers: at(seed), Listeners: []func(Event){func(e Event) { heard <- e }}})
	start(t, "large", Options{Peers: at(seed), Shards: shards})
	testserver.Eventually(t, "both have been heard of", func() bool { return len(heard) == 2 })
	for range 2 {
		if e := <-heard; e.Kind != Join || e.Name != "seed" && !slices.Equal(e.Shards, want) {
			t.Errorf("got a %s of %s with %d shards", e.Kind, e.Name, len(e.Shards))
		}
	}
}

func TestAStuckListenerHoldsUpNothingElse(t *testing.T) {
	t.Parallel()
	stuck, heard := make(chan struct{}), make(chan Event, 8)
	defer close(stuck)
	a := start(t, "a", Options{Listeners: []func(Event){func(Event) { <-stuck }, func(e Event) { heard <- e }}})
	start(t, "b", Options{Peers: at(a)})
	start(t, "c", Options{Peers: at(a)})
	testserver.Eventually(t, "the other listener has heard of both", func() bool { return len(heard) == 2 })
	for range listenerBacklog + 1 {
		a.publish(Event{Kind: Join})
	}
	a.Leave()
	a.AwaitListeners()
}

func TestANodeWithUnprintableTextIsKeptOut(t *testing.T) {
	t.Parallel()
	d := &delegate{Node: start(t, "a", Options{})}
	const good = `{"run":1,"shards":[{"host":"h","ports":[1]}]}`
	for _, c := range []struct {
		name, metadata string
		admitted       bool
	}{
		{"b", good, true},
		{"b\x1b[2J", good, false},
		{"b", "", false},
		{"b", strings.Replace(good, `"h"`, `"h\u001b"`, 1), false},
		{"b", strings.Replace(good, `"h"`, `"h:1,other"`, 1), false},
	} {
		if err := d.NotifyAlive(&memberlist.Node{Name: c.name, Meta: []byte(c.metadata)}); (err == nil) != c.admitted {
			t.Errorf("%q with %s: got %v", c.name, c.metadata, err)
		}
	}
}

func TestAnAddressWithAZoneIsNotTakenForTheWildcard(t *testing.T) {
	_, err := Start(Options{Listen: netip.MustParseAddrPort("[::1%lo]:0")})
	if err == nil || !strings.Contains(err.Error(), "without a zone") {
		t.Errorf("got %v", err)
	}
}

func TestWhatStrangersCauseIsLoggedRarelyAndSafely(t *testing.T) {
	var text strings.Builder
	rare := &rareLog{log: slog.New(slog.NewJSONHandler(&text, nil))}
	for range 100 {
		_, _ = fmt.Fprintf(rare, "[ERR] memberlist: from \u009b\u202e%s\n", strings.Repeat("x", 5000))
	}
	lines := slices.Collect(strings.Lines(text.String()))
	if len(lines) != warningsEachMinute || len(lines[0]) > 2*maxLineBytes || strings.ContainsAny(lines[0], "\u009b\u202e") {
		t.Errorf("got %d lines, such as %q", len(lines), lines[0])
	}
}

func FuzzParseCard(f *testing.F) {
	f.Add(card{Name: "n", Run: 1, Shards: groupByHost([]Shard{{"a", 1}, {"a", 2}, {"::1", 3}})}.encode())
	f.Add([]byte(`{"run":1,"leaving":true,"shards":[{"host":"\u001b","ports":[70000]}]}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		c, err := parseCard(text)
		if err != nil {
			return
		}
		addresses := c.addresses()
		for _, address := range addresses {
			if strings.ContainsFunc(address, func(r rune) bool { return r == ',' || !unicode.IsPrint(r) }) {
				t.Errorf("%q was accepted", address)
			}
		}
		if metadata, _ := c.split(); len(addresses) > MaxShards || len(metadata) > memberlist.MetaMaxSize {
			t.Errorf("%d shards give %d bytes of metadata", len(addresses), len(metadata))
		}
	})
}
