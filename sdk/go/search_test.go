package mcas_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func (r *rig) sameKeys(got, want []string) {
	r.Helper()
	if !slices.Equal(got, want) {
		r.Fatalf("got %d keys %.20q, want %d keys %.20q", len(got), got[:min(len(got), 20)], len(want), want[:min(len(want), 20)])
	}
}

func (r *rig) scanAll(expression string, limit int) (keys []string) {
	r.Helper()
	for page := (mcas.Page{More: true}); page.More; {
		var err error
		page, err = r.pool.Scan(ctx, expression, page.Next, limit)
		r.ok(err)
		equal(r, "the page is within its limit", len(page.Keys) <= limit, true)
		keys = append(keys, page.Keys...)
	}
	return keys
}

// findAll checks each match's position against all, the pool's keys in order.
func (r *rig) findAll(expression string, all []string) (keys []string) {
	r.Helper()
	for from := int64(0); ; {
		key, position, err := r.pool.Find(ctx, expression, from)
		if errors.Is(err, mcas.ErrKeyNotFound) {
			return keys
		}
		r.ok(err)
		equal(r, "the key at the position", all[position], key)
		keys, from = append(keys, key), position+1
	}
}

func TestExpressions(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.sameKeys(r.findAll("next:", nil), nil)
		all := []string{"", "a", "a\n", "ab", "abc", "b", "ba", "layer.1", "layer.10", "layer.2", "\xff"}
		for _, key := range slices.Backward(all) {
			r.put(key, nil)
		}
		for expression, want := range map[string][]string{
			"next:": all, "prefix:": all, "regex:.*": all,
			"exact:": {""}, "exact:ab": {"ab"}, "exact:abcd": nil,
			"prefix:ab": {"ab", "abc"}, "prefix:\xff": {"\xff"}, "prefix:z": nil,
			"regex:a": {"a"}, "regex:a|ba": {"a", "ba"}, "regex:a.": {"a\n", "ab"}, `regex:layer\.\d`: {"layer.1", "layer.2"},
		} {
			r.sameKeys(r.findAll(expression, all), want)
			r.sameKeys(r.scanAll(expression, 2), want)
		}
		for _, bad := range []string{"", "layer", "glob:*", "next:x", "regex:("} {
			r.fails(errOf(r.pool.Scan(ctx, bad, "", 1)), mcas.ErrInvalid)
		}
		_, _, err := r.pool.Find(ctx, "next:", -1)
		r.fails(err, mcas.ErrInvalid)
	})
}

func TestIndexFollowsEveryChange(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("before", nil)
		r.ok(r.pool.Configure(ctx, "AddIndex::VolatileTree"))
		r.put("large", make([]byte, mib))
		r.put("gone", nil)
		r.ok(r.pool.Erase(ctx, "gone"))
		r.ok(r.pool.Rename(ctx, "before", "after"))
		r.fails(r.pool.Put(ctx, "refused", make([]byte, poolUnit)), mcas.ErrPoolFull)
		r.sameKeys(r.scanAll("next:", 10), []string{"after", "large"})
		r.ok(r.pool.Configure(ctx, "RemoveIndex::"))
		r.put("unindexed", nil)
		r.sameKeys(r.scanAll("next:", 10), []string{"after", "large", "unindexed"})
		r.server.Restart()
		r.sameKeys(r.scanAll("next:", 10), []string{"after", "large", "unindexed"})
		r.fails(r.pool.Configure(ctx, "AddIndex::Other"), mcas.ErrInvalid, "AddIndex::VolatileTree")
	})
}

func TestScanOfLongKeysComesInBoundedPages(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		items := numberedItems(effort(40, 200))
		var want []string
		for i := range items {
			items[i].Key += strings.Repeat("x", 60*kib)
			want = append(want, items[i].Key)
		}
		r.putMany(items)
		r.sameKeys(r.scanAll("next:", 1<<30), want)
	})
}

func TestKeysStopsAndReportsErrors(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.putMany(numberedItems(3))
		for key, err := range r.pool.Keys(ctx, "next:") {
			r.ok(err)
			equal(r, "first key", key, "key-000000")
			break
		}
		var errs []error
		for _, err := range r.pool.Keys(ctx, "bad") {
			errs = append(errs, err)
		}
		equal(r, "results", len(errs), 1)
		r.fails(errs[0], mcas.ErrInvalid)
	})
}

func TestScansUnderChange(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		const stable = 6000
		r.putMany(numberedItems(stable))
		var done atomic.Bool
		defer done.Store(true)
		churn := inBackground(func() (err error) {
			// More come than go, so the table grows while the index is built.
			for round := 0; round < effort(10, 300) && !done.Load() && err == nil; round++ {
				items := make([]mcas.Item, 300)
				for i := range items {
					items[i].Key = fmt.Sprintf("key-%06d+%d", i*stable/len(items), round)
				}
				err = errors.Join(r.pool.PutMany(ctx, items), r.pool.EraseMany(ctx, items[:200]))
			}
			return err
		})
		for range effort(2, 6) {
			r.ok(r.pool.Configure(ctx, "RemoveIndex::"))
			seen, last := 0, ""
			for key, err := range r.pool.Keys(ctx, "prefix:key-") {
				r.ok(err)
				equal(r, "keys ascend", key > last, true)
				if last = key; !strings.Contains(key, "+") {
					seen++
				}
			}
			equal(r, "keys that existed throughout", seen, stable)
			key, _, err := r.pool.Find(ctx, `regex:.*-005999`, 0)
			r.ok(err)
			equal(r, "found", key, "key-005999")
		}
		done.Store(true)
		r.ok(<-churn)
		equal(r, "indexed keys", int64(len(r.scanAll("next:", 4096))), r.info().Count)
	})
}

func TestCostlySearchDoesNotHoldOthersUp(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		items := numberedItems(100)
		for i := range items {
			items[i].Key += strings.Repeat("x", 60*kib)
		}
		r.putMany(items)
		cancelable, cancel := context.WithCancel(ctx)
		defer cancel()
		search := inBackground(func() error { return errOf(r.pool.Scan(cancelable, "regex:(?:.*x){100}y", "", 1)) })
		r.stillWaiting(search)
		for range 20 {
			r.lacks("k")
		}
		cancel()
		r.fails(<-search, mcas.ErrCanceled)
	})
}
