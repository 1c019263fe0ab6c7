package wire

import (
	_ "embed"
	"encoding/hex"
	"fmt"
	"reflect"
	"strings"
	"testing"

	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire/schema"
)

// Programs carry the client of the release that they were built with, so what is pinned here can never change.

// messages1 has firstMessages as the first release encoded them, one on each line.
//
//go:embed testdata/messages1.hex
var messages1 string

var (
	somePart      = placement.Part{Set: 11, Founders: 12, Index: 13, Count: 14, Shards: 15, Replicas: 16}
	somePartition = Partition{Pool: "pool", Index: 21, Epoch: 22, Primary: "primary", Backups: []string{"backup"}, Joining: []string{"joining"}}

	// No two fields are alike, and no message has two flags, so that none can take another's place.
	firstMessages = []Message{
		&Hello{Session: 1, Ticket: "ticket", Token: "token", User: 2},
		&Welcome{Session: 1, LocalSocket: 2, Connection: 3, Ticket: "ticket", Proof: "proof", RDMAPort: 4},
		&OpenPool{Name: "name", Create: true, Size: 1, ExpectedCount: 2, Identity: 3, Part: somePart},
		&OpenPool{CreateOnly: true}, &OpenPool{ReadOnly: true}, &OpenPool{Evict: true}, &OpenPool{Located: true},
		&PoolInfo{
			Name: "name", Identity: 1, Size: 2, Used: 3, Count: 4, Backend: "backend", Medium: "medium", Survives: "survives",
			Fault: "fault", Mapped: true, Part: somePart, Handles: 5, Replicas: somePartition,
		},
		&PoolList{Pools: []PoolInfo{{Evict: true}, {Backup: true}}, Shard: 1},
		&Cluster{Group: "group", Nodes: []Node{{Name: "name", Address: "address", State: "state", Shards: []string{"shard"}}}, Partitions: []Partition{somePartition}},
		&Search{Expression: "expression", From: "from", ByPosition: true, Position: 1, Limit: 2},
		&Matches{Keys: []string{"key"}, Position: 1, More: true, Next: "next"},
		&Statistics{Counters: []Counter{{Name: "name", Value: 1}}},
	}
)

func TestMessagesOfTheFirstReleaseAreStillRead(t *testing.T) {
	lines := strings.Fields(messages1)
	for i, want := range firstMessages {
		body, err := hex.DecodeString(lines[i])
		if err != nil {
			t.Fatal(err)
		}
		for _, body := range [][]byte{body, Marshal(want)} {
			if got := blank(want); Unmarshal(body, got) != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%+v is read as %+v", want, got)
			}
		}
	}
}

// This is how a later release tells its peer what it can do.
func TestAGreetingMayHaveFurtherFields(t *testing.T) {
	const fields = 20
	b := flatbuffers.NewBuilder(0)
	b.StartObject(fields)
	schema.HelloAddSession(b, 7) // A welcome starts with the same field.
	b.PrependUint64Slot(fields-1, 1<<64-1, 0)
	b.Finish(b.EndObject())
	for _, want := range []Message{&Hello{Session: 7}, &Welcome{Session: 7}} {
		if got := blank(want); Unmarshal(b.FinishedBytes(), got) != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v is read as %+v", want, got)
		}
	}
}

func TestNumbersKeepTheirMeanings(t *testing.T) {
	for want, got := range map[string]any{
		"[1 2 4 8 16 32 64]": [...]any{FlagDontStomp, FlagDirect, FlagMapped, FlagView, FlagClip, FlagRemote, FlagProbe},
		"[0 1 2 3 4]":        [...]any{FormInline, FormStreamed, FormLocated, FormPushed, FormAgain},
		"[1 2 3]":            [...]any{MarkPin, MarkUnpin, MarkTTL},
		"[16384 8388608]":    [...]any{InlineLimit, MaxReplyBody},
		"[-200 -102 -103]":   [...]status.Code{Moved, status.Protocol, status.VersionMismatch},
		"[0 255 77 67 65 83 46 65 68 79 255 0 0 0 0 0 0 0 1 2]": []byte(MemoryKey(0x102)),
	} {
		if text := fmt.Sprintf("%d", got); text != want {
			t.Errorf("got %s, want %s", text, want)
		}
	}
}
