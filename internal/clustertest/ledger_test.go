//go:build cluster

package clustertest

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// ledger writes each key once, so that no later write can hide the loss of an earlier one.
type ledger struct {
	t            *testing.T
	prefix       string
	lock         sync.Mutex
	entries      []entry
	acknowledged int
}

type entry struct {
	size            int
	unknown, absent bool
}

func newLedger(t *testing.T, name string) *ledger { return &ledger{t: t, prefix: name + "/"} }

func (l *ledger) key(number int) string { return fmt.Sprint(l.prefix, number) }

func (l *ledger) size() int {
	l.lock.Lock()
	defer l.lock.Unlock()
	return l.acknowledged
}

// add writes a batch of new keys. Only one goroutine may change the ledger.
func (l *ledger) add(pool *mcas.Pool, count, size int) error {
	items := make([]mcas.Item, count)
	for i := range items {
		items[i] = mcas.Item{Key: l.key(len(l.entries) + i), Value: noise(size, len(l.entries)+i)}
	}
	// A batch stops at a write that is in doubt, and the items that it has not sent must then be absent.
	inDoubt := outcomeUnknown(pool.PutMany(ctx, items, mcas.DontStomp))
	l.lock.Lock()
	defer l.lock.Unlock()
	for _, item := range items {
		if item.Err == nil {
			l.acknowledged++
		} else if !inDoubt && !outcomeUnknown(item.Err) {
			return fmt.Errorf("put of %s in a batch: %w", item.Key, item.Err)
		}
		l.entries = append(l.entries, entry{size: size, unknown: outcomeUnknown(item.Err), absent: item.Err != nil && !outcomeUnknown(item.Err)})
	}
	return nil
}

// fill adds keys in small, middling and large values, about 5 MiB in all.
func (l *ledger) fill(pool *mcas.Pool) {
	l.t.Helper()
	check(l.t, errors.Join(l.add(pool, 1000, 50), l.add(pool, 60, 20*kib), l.add(pool, 12, 300*kib)))
}

// eraseEvery erases each nth of the acknowledged keys.
func (l *ledger) eraseEvery(pool *mcas.Pool, n int) {
	l.t.Helper()
	for i := 0; i < len(l.entries); i += n {
		if !l.entries[i].unknown {
			if err := insist(func() error { return pool.Erase(ctx, l.key(i)) }); !errors.Is(err, mcas.ErrKeyNotFound) {
				check(l.t, err)
			}
			l.entries[i].absent = true
		}
	}
}

// verify checks each key's value, and that a scan finds the same keys.
func (l *ledger) verify(pool *mcas.Pool) {
	l.t.Helper()
	items := make([]mcas.Item, len(l.entries))
	for i := range items {
		items[i].Key = l.key(i)
	}
	check(l.t, pool.GetMany(ctx, items))
	listed := map[string]bool{}
	for key, err := range pool.Keys(ctx, "prefix:"+l.prefix) {
		check(l.t, err)
		listed[key] = true
	}
	for i, item := range items {
		missing := errors.Is(item.Err, mcas.ErrKeyNotFound)
		switch e := l.entries[i]; {
		case e.absent && !missing:
			l.t.Fatalf("%s was erased or refused, and is there: %v", item.Key, item.Err)
		case missing && (e.absent || e.unknown):
		case item.Err != nil || !bytes.Equal(item.Value, noise(e.size, i)):
			l.t.Fatalf("%s has %d bytes, not the %d that were put: %v", item.Key, len(item.Value), e.size, item.Err)
		}
		if listed[item.Key] == missing && !l.entries[i].unknown {
			l.t.Fatalf("a scan and a get disagree about %s: %v", item.Key, item.Err)
		}
	}
}
