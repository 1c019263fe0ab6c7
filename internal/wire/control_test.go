package wire

import (
	"reflect"
	"strings"
	"testing"

	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire/schema"
)

var samples = []Message{
	&Hello{Session: 1, Ticket: "ticket"},
	&Welcome{Session: 1, LocalSocket: 2, RDMAPort: 3, Ticket: "ticket", Proof: "proof"},
	&OpenPool{Name: "\x00\xff", Create: true, CreateOnly: true, ReadOnly: true, Size: 1 << 40, ExpectedCount: 2, Identity: 3},
	&PoolInfo{Name: "n", Identity: 1, Size: 2, Used: 3, Count: 4, Backend: "b", Medium: "m", Survives: "s", Fault: "f", Mapped: true},
	&PoolList{Pools: []PoolInfo{{Name: "a"}, {Name: "b", Size: 1}}},
	&OpenPool{Evict: true, Located: true, Part: placement.Part{Set: 1, Founders: 2, Index: 3, Count: 4, Shards: 5, Replicas: 6}},
	&PoolList{Shard: 1, Pools: []PoolInfo{{Evict: true, Backup: true, Handles: 2, Part: placement.Part{Count: 3}, Replicas: Partition{Epoch: 4}}}},
	&Cluster{
		Group: "g", Nodes: []Node{{Name: "n", Address: "a", State: "s", Shards: []string{"x", "y"}}},
		Partitions: []Partition{{Pool: "\xff", Index: 1, Epoch: 2, Primary: "p", Backups: []string{"b"}, Joining: []string{"j", ""}}},
	},
	&Search{Expression: "prefix:\xff", From: "\x00", ByPosition: true, Position: 1 << 33, Limit: 2, SkipDamaged: true},
	&Matches{Keys: []string{"", "\x00", "key"}, Position: 1, More: true, Next: "next"},
	&Statistics{Counters: []Counter{{"a", 1}, {"b", 1 << 63}}},
	&Welcome{Features: FeatureVerify | 1<<63},
	&OpenPool{Verify: true, MinReplicas: 2},
	&PoolInfo{MinReplicas: 2, Degraded: "d", Damaged: 3, Replicas: Partition{Trouble: "t"}},
	&Scrubbed{Next: 1 << 63, Keys: 2, Bytes: 3, Damage: []Damage{{Key: "\xff", Fate: Dropped}, {}}, Fault: "f"},
	&Recover{Pool: "\xff", Promote: true, Node: "n", Confirm: 1 << 63},
	&Recovery{Findings: []Finding{{Pool: "\xff", Index: -1, Outcome: 2, Text: "t"}, {Index: 3}}, Digest: 1 << 63},
}

func blank(like Message) Message {
	return reflect.New(reflect.TypeOf(like).Elem()).Interface().(Message)
}

func TestMessagesRoundTripAndKeepNoReference(t *testing.T) {
	for _, sample := range samples {
		body, got := Marshal(sample), blank(sample)
		err := Unmarshal(body, got)
		if clear(body); err != nil || !reflect.DeepEqual(got, sample) {
			t.Errorf("%+v became %+v: %v", sample, got, err)
		}
	}
}

func TestLongestSearchFitsARequest(t *testing.T) {
	key := strings.Repeat("k", MaxKey)
	if size := len(Marshal(&Search{Expression: "prefix:" + key, From: key, Limit: MaxPage})); size > MaxRequestBody {
		t.Fatalf("it has %d bytes", size)
	}
}

func TestMessageCannotReadPastItsBody(t *testing.T) {
	body := Marshal(&Hello{Ticket: strings.Repeat("t", 100)})
	for length := range len(body) - 4 { // The rest is padding.
		var got Hello
		if err := Unmarshal(body[:length], &got); got.Ticket != "" || err != nil && status.Of(err) != status.Protocol {
			t.Fatalf("its first %d bytes gave %+v and %v", length, got, err)
		}
	}
}

func TestMessageCannotExpand(t *testing.T) {
	b := flatbuffers.NewBuilder(0)
	text := b.CreateString(strings.Repeat("k", 10_000))
	schema.KeyStart(b)
	schema.KeyAddKey(b, text)
	key := schema.KeyEnd(b)
	keys := buildVector(b, 10_000, func(int) flatbuffers.UOffsetT { return key })
	schema.MatchesStart(b)
	schema.MatchesAddKeys(b, keys)
	b.Finish(schema.MatchesEnd(b))
	if err := Unmarshal(b.FinishedBytes(), new(Matches)); status.Of(err) != status.Protocol {
		t.Fatalf("one key that is named 10,000 times gave %v", err)
	}
}

func FuzzUnmarshal(f *testing.F) {
	for kind, sample := range samples {
		f.Add(uint8(kind), Marshal(sample))
	}
	f.Fuzz(func(t *testing.T, kind uint8, body []byte) {
		sample := samples[int(kind)%len(samples)]
		first, second := blank(sample), blank(sample)
		if err := Unmarshal(body, first); err != nil {
			if status.Of(err) != status.Protocol {
				t.Fatal(err)
			}
			return
		}
		if err := Unmarshal(Marshal(first), second); err != nil || !reflect.DeepEqual(first, second) {
			t.Fatalf("%+v became %+v: %v", first, second, err)
		}
	})
}
