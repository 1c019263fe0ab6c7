package cluster

import (
	"encoding/hex"
	"net/netip"
	"reflect"
	"testing"
)

// Nodes of different releases gossip with each other during an upgrade, so what is pinned here can never change.

func TestCardKeepsItsFieldsAndSkipsLaterOnes(t *testing.T) {
	const fields = `"name":"n","run":9223372036854775809,"shards":[{"host":"h","ports":[1,2]}],"leaving":true`
	want := card{Name: "n", Run: 1<<63 + 1, Shards: groupByHost([]Shard{{"h", 1}, {"h", 2}}), Leaving: true}
	if got := want.encode(); string(got) != "{"+fields+"}" {
		t.Errorf("it is written as %s", got)
	}
	if got, err := parseCard([]byte(`{"later":[{}],` + fields + "}")); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("it is read as %+v: %v", got, err)
	}
}

func TestGossipKeepsItsLabelAndKey(t *testing.T) {
	n := &Node{card: card{Name: "n", Run: 1}, address: netip.MustParseAddrPort("127.0.0.1:1")}
	settings, err := n.settings(Options{Group: "group", Key: []byte("a cluster's key")})
	if err != nil {
		t.Fatal(err)
	}
	key := hex.EncodeToString(settings.SecretKey)
	if settings.Label != "group" || key != "61470d9cc63db8cd0feaf4c894426900a1f7ac1729ec7d8f9f480723323dcf72" {
		t.Fatalf("the label is %q, and the key %s", settings.Label, key)
	}
}
