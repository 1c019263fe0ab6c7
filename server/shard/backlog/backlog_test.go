package backlog

import (
	"context"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/clock"
)

func readAll(t *testing.T, r *Reader) (keys []string, through uint64) {
	t.Helper()
	through, err := r.Next(context.Background(), func(_ uint64, record *Record) bool {
		keys = append(keys, string(record.Key))
		return true
	})
	if err != nil {
		t.Fatal(err)
	}
	return keys, through
}

func TestCommitsWaitForRequiredReadersAndValuesForAll(t *testing.T) {
	b, released := New(Term{Clock: clock.Now}, func() {}), false
	if b.Append(Record{Key: []byte("alone")}); b.Committed() != 1 {
		t.Fatal("a primary without backups has to wait")
	}
	backup, joining := b.NewReader(), b.NewReader()
	backup.Require()
	b.Append(Record{Key: []byte("both")}.Borrowing(func() { released = true }))
	b.Append(Record{Key: []byte("own")}.For(joining))
	if backup.Acknowledge(3); b.Committed() != 1 {
		t.Fatal("a backup has acknowledged what it has not read")
	}
	keys, through := readAll(t, backup)
	if backup.Acknowledge(through); !slices.Equal(keys, []string{"both"}) || b.Committed() != 3 || released {
		t.Fatal(keys, b.Committed(), released)
	}
	keys, through = readAll(t, joining)
	if joining.Acknowledge(through); !slices.Equal(keys, []string{"both", "own"}) || !released {
		t.Fatal(keys, released)
	}
}

func TestNothingIsCommittedAfterTheEnd(t *testing.T) {
	b := New(Term{Clock: clock.Now}, func() {})
	backup := b.NewReader()
	backup.Require()
	b.ServeUntil(1 << 62)
	b.Append(Record{})
	b.End()
	if backup.Close(); b.Committed() != 0 || b.Serving() {
		t.Fatal(b.Committed(), b.Serving())
	}
}

func TestAFullBacklogWakesTheShardWhenItHasRoom(t *testing.T) {
	woken := 0
	b := New(Term{Clock: clock.Now}, func() { woken++ })
	joining := b.NewReader()
	for !b.Crowded() {
		b.Append(Record{})
	}
	if joining.Close(); b.Newest() != maxRecords || b.Crowded() || woken != 1 {
		t.Fatal(b.Newest(), b.Crowded(), woken)
	}
}
