package replication

import (
	"bytes"
	"crypto/ed25519"
	_ "embed"
	"encoding/gob"
	"encoding/hex"
	"log/slog"
	"net"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// Nodes of different releases share a cluster during an upgrade, so what is pinned here can never change.

func registryWith(records map[string]string) (*registry, *bytes.Buffer) {
	log := new(bytes.Buffer)
	r := newRegistry(nil, slog.New(slog.NewTextHandler(log, nil)))
	r.view = newView()
	for key, value := range records {
		r.take(keyValue{key: key, value: []byte(value), revision: 1})
	}
	return r, log
}

func TestRecordsKeepTheirKeysAndFields(t *testing.T) {
	const set = 1<<63 + 1
	records := map[string]string{
		"nodes/a":                        `{"link":"h:2","shards":["h:1"],"version":1}`,
		"pools/70ff":                     `{"expected":4,"name":"cP8=","owner":"o","plan":[["a/0","b/1"]],"replicas":2,"set":"9223372036854775809","size":3,"version":1}`,
		"partitions/8000000000000001/10": `{"backups":[{"shard":"b/1","copy":"7"}],"epoch":5,"primary":{"shard":"a/0","copy":"6"},"version":1}`,
		"deleted/8000000000000001":       "",
		"alive/a":                        "",
	}
	r, _ := registryWith(records)
	node := &nodeRecord{Link: "h:2", Shards: []string{"h:1"}}
	pool := &poolRecord{
		Name: []byte("p\xff"), Owner: "o", Set: set, Size: 3, Expected: 4, Replicas: 2,
		Plan: [][]string{{shardName("a", 0), shardName("b", 1)}}, revision: 1, stored: []byte(records["pools/70ff"]),
	}
	partition := &state{Epoch: 5, Primary: holder{"a/0", 6}, Backups: []holder{{"b/1", 7}}, revision: 1, stored: []byte(records[stateKey(set, 10)])}
	for key, record := range map[string]struct{ read, want any }{
		nodeKeys + "a": {r.nodes[nodeKeys+"a"], node}, poolKey("p\xff"): {r.pools[poolKey("p\xff")], pool}, stateKey(set, 10): {r.stateOf(set, 10), partition},
	} {
		if written := encodeRecord(record.want, nil); !reflect.DeepEqual(record.read, record.want) || string(written) != records[key] {
			t.Errorf("%s is read as %+v, and written as %s", key, record.read, written)
		}
	}
	if alive, _ := r.census(); len(alive) != 1 || !r.marks[deletedKey(set)] {
		t.Error("a mark is not found")
	}
}

func TestHistoriesAndMemosKeepTheirFields(t *testing.T) {
	const stored = `{"backups":[{"shard":"a node whose name is too long/1","copy":"7"}],"change":2,"epoch":5,` +
		`"floor":{"timeline":9,"epoch":5,"count":30},"forfeited":[{"shard":"c/0","copy":"8","epoch":3}],` +
		`"primary":{"shard":"a/0","copy":"6"},"processes":{"a/0":11},"promoted":true,"stopped":true,"takeovers":[{"timeline":9,"epoch":4,` +
		`"from":{"timeline":8,"epoch":3,"count":20},"replaced":{"timeline":8,"epoch":3,"count":1},"settled":3}],"version":1}`
	s, err := decodeState(keyValue{value: []byte(stored), revision: 1})
	if written := string(encodeRecord(s, nil)); err != nil || written != stored {
		t.Fatalf("a state is written as %s: %v", written, err)
	}
	m := memoOf(s, 2)
	encoded := m.encode()
	if sum := xxh3.Hash(encoded); sum != 0x2e2916892cfa99ea || decodeMemo(encoded) != m || m.version() != s.version() {
		t.Fatalf("a memo of the nodes %q has the hash %#x", m.nodes(), sum)
	}
	for at := range encoded {
		damaged := bytes.Clone(encoded)
		damaged[at] ^= 1
		if decodeMemo(damaged) != (memo{}) {
			t.Fatalf("damage at byte %d of a memo goes unnoticed", at)
		}
	}
}

func TestANewPlanKeepsTheFieldsOfALaterRelease(t *testing.T) {
	const stored = `{"expected":0,"later":{"n":18446744073709551615},"name":"cA==","owner":"","plan":[["a/0"]],"replicas":1,"set":"1","size":3,"version":1}`
	r, _ := registryWith(map[string]string{poolKey("p"): stored})
	pool := r.pool("p")
	pool.Plan = [][]string{{"b/0"}}
	if written := string(encodeRecord(pool, pool.stored)); written != strings.Replace(stored, "a/0", "b/0", 1) {
		t.Fatalf("it becomes %s", written)
	}
}

func TestARecordOfALaterVersionIsNotActedOn(t *testing.T) {
	for _, key := range []string{nodeKeys + "a", poolKey("p"), stateKey(1, 0)} {
		r, log := registryWith(map[string]string{key: `{"version": 2, "epoch": "another type", "replicas": 1, "plan": [[]]}`})
		if len(r.nodes)+len(r.pools)+len(r.states) > 0 || !strings.Contains(log.String(), "version 2, and this release reads version 1") {
			t.Errorf("%s was taken, or the log has only %q", key, log)
		}
		if r.knowsAllNodes() == strings.HasPrefix(key, nodeKeys) {
			t.Errorf("with %s unread, plans are made or held up wrongly", key)
		}
		r.take(keyValue{key: key, deleted: true})
		if !r.knowsAllNodes() {
			t.Errorf("%s holds plans up after its removal", key)
		}
	}
}

func TestAClusterKeyGivesTheSameSecrets(t *testing.T) {
	key := []byte("a cluster's key")
	config, err := sharedKeyTLS(key, "group")
	if err != nil {
		t.Fatal(err)
	}
	seed := config.Certificates[0].PrivateKey.(ed25519.PrivateKey).Seed()
	got := keyMark(nil, "group") + " " + keyMark(key, "group") + " " + hex.EncodeToString(seed)
	if got != "026e83932a22c920 4c18fa46556a892b a6e418eafd60bb0580ffd618b3f5145c09503aafcd03d7486e729c447f0959c4" {
		t.Fatalf("got %s", got)
	}
}

// messages1 has firstMessages, as the first release sent them.
//
//go:embed testdata/messages1.gob
var messages1 []byte

var firstMessages = []any{
	&hello{Purpose: forWrites, Copy: copyID{Shard: 1, Index: 2, Set: 3}, Epoch: 4, Identity: 5, Size: 6},
	&hello{Purpose: forLeases},
	&hello{Purpose: forInventory},
	&welcome{Refusal: "no", Identity: 1, Failover: time.Second, Doubts: []string{"\xff"}},
	&batch{Streamed: true, Through: 1, Committed: 2, Records: []backlog.Record{
		{Kind: backlog.Set, Key: []byte("k"), From: []byte("f"), Value: []byte("v"), Offset: 3, Length: 4, UnixNano: 5, CRC32: 6},
		{Kind: backlog.Erase}, {Kind: backlog.Rename}, {Kind: backlog.Range}, {Kind: backlog.Grow},
	}},
	&acknowledgement{Through: 1, Failure: "full"},
	&inventory{Stamps: []shard.Stamp{{Key: []byte("k"), Length: 1, CRC32: 2, UnixNano: 3}}, More: true},
}

// gob skips a field whose name it does not find, so a renamed one would silently be zero.
func TestMessagesOfTheFirstReleaseAreStillRead(t *testing.T) {
	decoder := gob.NewDecoder(bytes.NewReader(messages1))
	for _, want := range firstMessages {
		got := reflect.New(reflect.TypeOf(want).Elem()).Interface()
		if err := decoder.Decode(got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v is read as %+v: %v", want, got, err)
		}
	}
}

// greetAs returns both ends of a connection whose caller has sent a preamble, and a hello with a further field.
func greetAs(t *testing.T, start string) (caller, called *peer) {
	near, far := net.Pipe()
	caller, called = newPeer(t.Context(), near, near), newPeer(t.Context(), far, far)
	_, _ = caller.out.WriteString(start)
	if err := caller.encoder.Encode(struct{ Epoch, Later uint64 }{4, 5}); err != nil {
		t.Fatal(err)
	}
	go func() { _ = caller.out.Flush() }() // The greeting would fail.
	return caller, called
}

func TestALaterNodeMayAddFields(t *testing.T) {
	_, called := greetAs(t, "MCASNODE\x01")
	if request, err := called.greet(time.Minute); err != nil || *request != (hello{Epoch: 4}) {
		t.Fatalf("got %+v and %v", request, err)
	}
}

func TestBothNodesHearOfAnotherVersion(t *testing.T) {
	caller, called := greetAs(t, "MCASNODE\x02")
	refusal := make(chan string)
	go func() {
		var answer welcome
		_ = caller.decoder.Decode(&answer) // The refusal would be empty.
		refusal <- answer.Refusal
	}()
	_, err := called.greet(time.Minute)
	called.close()
	if heard := <-refusal; err == nil || heard != err.Error() || !strings.Contains(heard, "version 2") || !strings.Contains(heard, "version 1") {
		t.Fatalf("got %v, and the caller %q", err, heard)
	}
}

func TestAStreamedRecordOfAnUnknownKindIsRefused(t *testing.T) {
	in := batch{Streamed: true, Records: []backlog.Record{{Kind: backlog.Grow + 1, Length: 1}}}
	if err := (&feed{replica: new(shard.Replica)}).take(t.Context(), new(peer), &in); status.Of(err) != status.Protocol {
		t.Fatalf("got %v", err)
	}
}
