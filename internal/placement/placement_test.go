package placement

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// Stored pools depend on these.
func TestKeysKeepTheirPartitions(t *testing.T) {
	var got []int
	for _, key := range []string{"", "a", "layer.0.weight", "{a}", "x{a}y{b}", "{}a", "{a"} {
		got = append(got, Of(key, 3), Of(key, 1000))
	}
	if want := []int{0, 241, 1, 350, 2, 184, 1, 350, 1, 350, 0, 714, 1, 983}; !slices.Equal(got, want) {
		t.Fatalf("got %#v", got)
	}
}

// The hash takes another path for each of these lengths.
func TestLongKeysKeepTheirPartitions(t *testing.T) {
	var got []int
	for _, length := range []int{3, 8, 16, 128, 240, 241, 65535} {
		got = append(got, Of(strings.Repeat("key-", length)[:length], MaxPartitions))
	}
	if want := []int{3713, 10657, 5328, 16008, 8178, 2558, 2800}; !slices.Equal(got, want) {
		t.Fatalf("got %#v", got)
	}
}

// Clients of different releases that create one pool at once must choose the same shards.
func TestANewPoolKeepsItsPlan(t *testing.T) {
	if got := fmt.Sprint(Plan("pool", make([][]string, 8), shardsOf(3, 1), 1)); got != "[[0/0] [2/0] [1/0] [2/0] [1/0] [0/0] [2/0] [0/0]]" {
		t.Fatalf("got %s", got)
	}
}

func TestKeysSpreadEvenlyAndMoveOnlyToANewPartition(t *testing.T) {
	const keys, partitions = 120_000, 12
	var counts [partitions]int
	for i := range keys {
		key := fmt.Sprint(i)
		counts[Of(key, partitions)]++
		if after := Of(key, partitions+1); after != partitions && after != Of(key, partitions) {
			t.Fatalf("%q moves to %d", key, after)
		}
	}
	if slices.Min(counts[:]) < keys/partitions*95/100 || slices.Max(counts[:]) > keys/partitions*105/100 {
		t.Fatal(counts)
	}
}

func shardsOf(nodes, each int) (shards []Shard) {
	for i := range nodes * each {
		shards = append(shards, Shard{Name: fmt.Sprint(i/each, "/", i%each), Node: fmt.Sprint(i / each)})
	}
	return shards
}

func TestAFourthNodeGetsAQuarter(t *testing.T) {
	for copies := 1; copies <= 3; copies++ {
		before := Plan("pool", make([][]string, 12), shardsOf(3, 1), copies)
		moved := 0
		for i, holders := range Plan("pool", before, shardsOf(4, 1), copies) {
			for _, name := range holders {
				if !slices.Contains(before[i], name) {
					moved++
				}
			}
		}
		if moved != 3*copies {
			t.Fatalf("%d of %d copies move", moved, 12*copies)
		}
	}
}

func TestPlansAreEvenStableAndApart(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		each, copies := rapid.IntRange(1, 3).Draw(t, "each"), rapid.IntRange(1, 3).Draw(t, "copies")
		plan := make([][]string, rapid.IntRange(1, 60).Draw(t, "partitions"))
		for _, nodes := range rapid.SliceOfN(rapid.IntRange(1, 7), 1, 4).Draw(t, "nodes") {
			shards := shardsOf(nodes, each)
			earlier := plan
			plan = Plan("pool", earlier, shards, copies)
			slices.Reverse(shards)
			if again, reversed := Plan("pool", plan, shards, copies), Plan("pool", earlier, shards, copies); fmt.Sprint(again, reversed) != fmt.Sprint(plan, plan) {
				t.Fatalf("%v becomes %v, or %v in another order", plan, again, reversed)
			}
			load := make([]int, len(shards))
			for _, holders := range plan {
				apart := map[byte]bool{}
				for _, name := range holders {
					apart[name[0]] = true
					load[slices.IndexFunc(shards, func(s Shard) bool { return s.Name == name })]++
				}
				if len(apart) != min(copies, nodes) || len(holders) != len(apart) {
					t.Fatalf("a partition is on %v", holders)
				}
			}
			if slices.Max(load)-slices.Min(load) > 2 {
				t.Fatalf("the loads are %v", load)
			}
		}
	})
}
