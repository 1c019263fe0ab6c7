package pmem

import (
	"bytes"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
)

// Stored pools have these bytes. Part is encoded by the order of its fields, so this pins that too.
func TestLabelKeepsItsLayout(t *testing.T) {
	want := Label{
		Name: "name", Owner: "owner", Engine: 2, Identity: 3, Evicts: true,
		Part: placement.Part{Set: 6, Founders: 7, Index: 8, Count: 9, Shards: 10, Replicas: 11},
	}
	stored, written := make([]byte, 2048), make([]byte, 2048)
	for at, value := range map[int]byte{8: 1, 12: 2, 14: 4, 16: 3, 24: 5, 26: 1, 32: 6, 40: 7, 48: 8, 50: 9, 52: 10, 54: 11} {
		stored[at] = value
	}
	copy(stored, "MCASPOOL")
	copy(stored[64:], "nameowner")
	le.PutUint64(stored[2040:], xxh3.Hash(stored[:2040]))
	want.write(written)
	if got, err := ReadLabel(stored); err != nil || got != want || !bytes.Equal(written, stored) {
		t.Fatalf("it is read as %+v (%v), and written as %q", got, err, written[:80])
	}
}
