package mcas_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os/exec"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// These tests write the pool's size many times over, which would take long with a sync for each value.
var unsynced = testserver.Options{Durability: "process"}

func newCache(t *testing.T, transport string, options testserver.Options) *rig {
	t.Helper()
	r := &rig{T: t, transport: transport, server: testserver.Start(t, options)}
	r.client = r.connect()
	r.pool = r.create(poolName, poolUnit, mcas.Evict())
	return r
}

func onACache(t *testing.T, test func(*rig)) {
	t.Parallel()
	test(newCache(t, testserver.Transports()[0], unsynced))
}

// onEachCache runs test with each engine, taking the transports in turn.
func onEachCache(t *testing.T, test func(*rig)) {
	t.Parallel()
	for i, engine := range []string{"hstore", "hstore-cc", "mapstore"} {
		t.Run(engine, func(t *testing.T) {
			transports := testserver.Transports()
			test(newCache(t, transports[i%len(transports)], testserver.Options{Backend: engine, Durability: unsynced.Durability}))
		})
	}
}

func (r *rig) exists(key string) bool {
	r.Helper()
	found, err := r.pool.Exists(ctx, key)
	r.ok(err)
	return found
}

func (r *rig) leading(keys ...string) int {
	r.Helper()
	count, err := r.pool.CountLeading(ctx, keys)
	r.ok(err)
	return count
}

func (r *rig) stat(key string) mcas.KeyInfo {
	r.Helper()
	info, err := r.pool.Stat(ctx, key)
	r.ok(err)
	return info
}

// flood writes that many new values of 1 MiB.
func (r *rig) flood(prefix string, count int) {
	r.Helper()
	value := filled(mib, 'f')
	for i := range count {
		r.put(fmt.Sprint(prefix, i), value)
	}
}

func (r *rig) stopAndCheck() {
	r.Helper()
	if r.server.Stop(); r.server.Data != "" {
		if output, err := exec.Command(testserver.Binary(r), "check", r.server.Data).CombinedOutput(); err != nil {
			r.Fatalf("mcas check: %v\n%s", err, output)
		}
	}
}

// churn has writers put total bytes in sizes from 16 bytes to 4 MiB, while they keep reading some hot keys.
func (r *rig) churn(writers, total int) {
	r.Helper()
	source := noise(5*mib, 0)
	hot := map[string][]byte{}
	for i, size := range []int{8, 100, 3000, 20 * kib, 100 * kib, mib} {
		hot[fmt.Sprint("hot", i)] = noise(size, i)
		r.put(fmt.Sprint("hot", i), noise(size, i))
	}
	r.ok(atOnce(writers, func(writer int) error {
		random := rand.New(rand.NewPCG(8, uint64(writer)))
		for i, written, sinceRead := 0, 0, 0; written < total/writers; i++ {
			size := int(math.Exp2(4 + 18*random.Float64()))
			key, value := fmt.Sprint(writer, "/", i), source[random.IntN(mib):][:size]
			if err := r.pool.Put(ctx, key, value); err != nil {
				return fmt.Errorf("put of %d bytes after %d MiB: %w", size, written/mib, err)
			}
			// Other writers may have pushed it out already.
			if got, err := r.pool.Get(ctx, key); !bytes.Equal(got, value) && (writers == 1 || !errors.Is(err, mcas.ErrKeyNotFound)) {
				return fmt.Errorf("%s reads back as %d other bytes: %v", key, len(got), statusOf(err))
			}
			if written, sinceRead = written+size, sinceRead+size; sinceRead > mib/writers {
				sinceRead = 0
				for key, want := range hot {
					if got, err := r.pool.Get(ctx, key); !bytes.Equal(got, want) {
						return fmt.Errorf("%s is gone or changed after %d MiB: %v", key, written/mib, statusOf(err))
					}
				}
			}
		}
		return nil
	}))
	info := r.info()
	equal(r, "it evicts", info.Evict, true)
	equal(r, fmt.Sprintf("%d MiB in use are over half of it", info.Used/mib), info.Used > poolUnit/2 && info.Used <= info.Size, true)
	equal(r, "evictions are counted", r.statistics()["evicted_count"] > 0, true)
	equal(r, "keys in a scan", int64(len(r.scanAll("next:", 1000))), info.Count)
}

func TestCacheTakesTenTimesItsSize(t *testing.T) {
	onEachCache(t, func(r *rig) {
		writers := map[string]int{"hstore": 3, "hstore-cc": 3, "mapstore": 1}
		r.churn(writers[r.server.Backend], 10*poolUnit)
		r.stopAndCheck()
	})
}

// Unlike the other tests here, this one runs on each medium and in its own mode of durability.
func TestEvictionAndAWarmRestart(t *testing.T) {
	t.Parallel()
	r := newCache(t, testserver.Transports()[0], testserver.Defaults())
	r.put("pinned", noise(100*kib, 1))
	r.ok(r.pool.Pin(ctx, "pinned"))
	r.flood("old", 34)
	r.ok(r.pool.Put(ctx, "mortal", nil, mcas.TTL(time.Hour)))
	keys, expires := r.scanAll("next:", 100), r.stat("mortal").Expires
	equal(r, "it is warm", len(keys) > 20 && len(keys) < 35, true)

	r.server.Restart()
	r.sameKeys(r.scanAll("next:", 100), keys)
	equal(r, "the expiry", r.stat("mortal").Expires.Equal(expires), true)
	r.flood("new", 5)
	r.holds("old33", filled(mib, 'f'))
	r.holds("pinned", noise(100*kib, 1))
	equal(r, "the oldest keys have gone first", r.exists("old5"), false)
}

func TestCacheDropsWhatWasUsedLongestAgo(t *testing.T) {
	onACache(t, func(r *rig) {
		buffer := make([]byte, 100*kib)
		uses := map[string]func(key string) error{
			"get":     func(key string) error { return errOf(r.pool.Get(ctx, key)) },
			"direct":  func(key string) error { return errOf(r.pool.GetDirect(ctx, key, buffer)) },
			"range":   func(key string) error { return r.pool.GetDirectOffset(ctx, key, 1, buffer[:1]) },
			"batch":   func(key string) error { return r.pool.GetMany(ctx, itemsFor([]string{key})) },
			"view":    func(key string) error { return r.view(key).Close(ctx) },
			"put":     func(key string) error { return r.pool.Put(ctx, key, nil) },
			"leading": func(key string) error { return errOf(r.pool.CountLeading(ctx, []string{key})) },
		}
		for name := range uses {
			r.put(name, buffer)
			r.put("small "+name, buffer[:8])
		}
		r.put("looked at", buffer)
		for round := range 5 {
			r.flood(fmt.Sprint(round, "/"), 10)
			for name, use := range uses {
				equal(r, name+" is a use", r.exists(name) && r.exists("small "+name), true)
				r.ok(errors.Join(use(name), use("small "+name)))
			}
			if r.exists("looked at") {
				r.stat("looked at")
			}
		}
		r.lacks("looked at")
		r.lacks("0/9")
		r.holds("3/0", filled(mib, 'f'))
	})
}

// Hot keys lie all over the pool, so that dropping the cold ones leaves no gap that is large enough.
func TestCacheMakesRoomForALargeValueAmongHotKeys(t *testing.T) {
	onACache(t, func(r *rig) {
		items := numberedItems(3000)
		var hot []string
		for i := range items {
			if items[i].Value = noise([]int{200, 3000, 30 * kib}[i%3], i); i%20 == 0 && i > 1000 {
				hot = append(hot, items[i].Key)
			}
		}
		r.putMany(items)
		equal(r, "hot keys", r.leading(hot...), len(hot))
		r.put("large", noise(20*mib, 0))
		for i, item := range items {
			if i%20 == 0 && i > 1000 {
				r.holds(item.Key, item.Value)
			}
		}
		r.holds("large", noise(20*mib, 0))
		r.put("large", filled(20*mib, 1)) // There is no room for both values.
		r.holds("large", filled(20*mib, 1))
		r.stopAndCheck()
	})
}

func TestCacheKeepsItsKeysWhenAValueCannotFit(t *testing.T) {
	onACache(t, func(r *rig) {
		r.flood("old", 10)
		if err := r.pool.Put(ctx, "huge", make([]byte, poolUnit+1)); !errors.Is(err, mcas.ErrTooLarge) {
			r.fails(err, mcas.ErrPoolFull)
		}
		r.flood("pinned", 18)
		for i := range 18 {
			r.ok(r.pool.Pin(ctx, fmt.Sprint("pinned", i)))
		}
		r.fails(r.pool.Put(ctx, "large", make([]byte, 16*mib)), mcas.ErrPoolFull)
		r.fails(r.pool.Put(ctx, "old0", make([]byte, 8*mib), mcas.DontStomp), mcas.ErrKeyExists)
		equal(r, "count", r.info().Count, 28)
		for i := range 18 {
			r.ok(r.pool.Unpin(ctx, fmt.Sprint("pinned", i)))
		}
		r.put("large", make([]byte, 16*mib))
	})
}

func TestCacheNeverReusesAValueThatIsBeingRead(t *testing.T) {
	onACache(t, func(r *rig) {
		views := map[int]*mcas.View{}
		for _, size := range pathSizes {
			r.put(fmt.Sprint(size), noise(size, 0))
			views[size] = r.view(fmt.Sprint(size))
		}
		r.ok(r.pool.Put(ctx, "mortal", noise(50*kib, 0), mcas.TTL(time.Hour)))
		views[50*kib] = r.view("mortal")
		r.ok(r.pool.SetTTL(ctx, "mortal", time.Millisecond))
		r.churn(1, 2*poolUnit)
		for size, view := range views {
			r.same(view.Bytes(), noise(size, 0))
			r.ok(view.Close(ctx))
		}
		r.put("large", make([]byte, 26*mib))
		r.stopAndCheck()
	})
}

func TestCachePins(t *testing.T) {
	onACache(t, func(r *rig) {
		r.fails(r.pool.Pin(ctx, "missing"), mcas.ErrKeyNotFound)
		r.fails(r.pool.Unpin(ctx, "missing"), mcas.ErrKeyNotFound)
		other := r.connect()
		pinner := r.open(other)
		for _, key := range []string{"replaced", "patched", "before", "unpinned", "erased", "overwritten"} {
			r.put(key, noise(100*kib, 0))
			r.ok(pinner.Pin(ctx, key))
			r.wait(pinner.AsyncPin(ctx, key))
		}
		r.ok(other.Close())
		r.put("replaced", []byte("new"))
		r.ok(r.pool.PutDirectOffset(ctx, "patched", 0, []byte("new")))
		r.ok(r.pool.Rename(ctx, "before", "after"))
		r.wait(r.pool.AsyncUnpin(ctx, "unpinned"))
		r.ok(r.pool.Erase(ctx, "erased"))
		r.put("erased", noise(kib, 0))
		r.put("loose", nil)
		r.ok(r.pool.Rename(ctx, "loose", "overwritten"))
		r.fails(r.open(r.client, mcas.ReadOnly()).Unpin(ctx, "after"), mcas.ErrReadOnly)

		r.server.Restart()
		pinned := map[string]bool{"replaced": true, "patched": true, "after": true, "unpinned": false, "erased": false, "overwritten": true}
		for key, want := range pinned {
			equal(r, key+" is pinned", r.stat(key).Pinned, want)
		}
		r.flood("flood", 40)
		for key, want := range pinned {
			equal(r, key+" has stayed", r.exists(key), want)
		}
	})
}

func TestCacheExpiry(t *testing.T) {
	onEachCache(t, func(r *rig) {
		const brief = 20 * time.Millisecond
		ttl, large := mcas.TTL(brief), make([]byte, 300*kib)
		r.put("lasting", nil)
		r.put("pinned", nil)
		r.put("asked", large)
		r.ok(errors.Join(
			r.pool.Put(ctx, "put", nil, ttl), r.pool.PutDirect(ctx, "direct", large, ttl, mcas.DontStomp),
			r.pool.PutGather(ctx, "gather", pieces(large), ttl), r.pool.PutTensor(ctx, "tensor", smallTensor, large[:8], ttl),
			r.pool.PutMany(ctx, []mcas.Item{{Key: "batch"}, {Key: "large batch", Value: large}}, ttl),
			errOf(r.pool.AsyncPut(ctx, "async", nil, mcas.TTL(time.Nanosecond)).Wait()),
			r.pool.Pin(ctx, "pinned"), r.pool.SetTTL(ctx, "pinned", brief), errOf(r.pool.AsyncSetTTL(ctx, "asked", brief).Wait()),
		))
		time.Sleep(brief + 2*time.Millisecond)
		expired := []string{"put", "direct", "gather", "tensor", "batch", "large batch", "async", "pinned", "asked"}
		for _, key := range expired {
			writes, reads := keyCalls(r.pool, key)
			for _, call := range append(reads, writes[:3]...) {
				r.fails(call(), mcas.ErrKeyNotFound)
			}
			r.fails(r.pool.SetTTL(ctx, key, time.Hour), mcas.ErrKeyNotFound)
			equal(r, "leading keys", r.leading("lasting", key), 1)
		}
		r.ok(r.pool.Put(ctx, "pinned", nil, mcas.DontStomp))
		equal(r, "a new key has an old one's pin", r.stat("pinned").Pinned, false)

		r.ok(r.pool.Put(ctx, "never asked for", large, ttl))
		r.eventually("expired keys leave the count", func() bool { return r.info().Count == 2 })
		r.sameKeys(r.scanAll("next:", 100), []string{"lasting", "pinned"})
		equal(r, "expired", r.statistics()["expired_count"], uint64(len(expired)+1))
		equal(r, "evicted", r.statistics()["evicted_count"], 0)
	})
}

func TestCacheKeepsAndReplacesATimeToLive(t *testing.T) {
	onACache(t, func(r *rig) {
		for _, size := range []int{8, 1000, changedInPlace} {
			before := time.Now()
			r.ok(r.pool.Put(ctx, "key", noise(size, 0), mcas.TTL(time.Hour)))
			expires := r.stat("key").Expires
			equal(r, "it expires in an hour", expires.After(before.Add(time.Hour-time.Second)) && time.Until(expires) < time.Hour+time.Second, true)
			r.ok(errors.Join(r.pool.PutDirectOffset(ctx, "key", 1, []byte("x")), r.pool.Pin(ctx, "key"), r.pool.Rename(ctx, "key", "moved")))
			r.fails(r.pool.Put(ctx, "moved", nil, mcas.DontStomp, mcas.TTL(time.Minute)), mcas.ErrKeyExists)
			equal(r, "the expiry is kept", r.stat("moved").Expires.Equal(expires), true)
			r.ok(r.pool.SetTTL(ctx, "moved", 0))
			equal(r, "no expiry", r.stat("moved").Expires.IsZero(), true)
			r.fails(r.pool.SetTTL(ctx, "moved", math.MaxInt64), mcas.ErrInvalid, "limit")
			r.ok(r.pool.SetTTL(ctx, "moved", mcas.MaxTTL))
			equal(r, "the longest time lies ahead", r.stat("moved").Expires.After(before.AddDate(100, 0, 0)), true)
			r.put("moved", noise(size, 1))
			equal(r, "no expiry after a put", r.stat("moved").Expires.IsZero(), true)
		}
		r.fails(r.pool.Put(ctx, "key", nil, mcas.TTL(0)), mcas.ErrInvalid)
		r.fails(r.pool.Put(ctx, "key", nil, mcas.TTL(-time.Second)), mcas.ErrInvalid)
		r.fails(r.pool.SetTTL(ctx, "moved", -time.Second), mcas.ErrInvalid)
		r.fails(r.pool.Rename(ctx, "moved", "key", mcas.TTL(time.Hour)), mcas.ErrInvalid)

		r.ok(r.pool.Put(ctx, "key", nil, mcas.TTL(50*time.Millisecond)))
		r.server.Kill()
		time.Sleep(52 * time.Millisecond)
		r.server.Restart()
		r.lacks("key")
		r.eventually("it leaves the count", func() bool { return r.info().Count == 1 })
	})
}

func TestCacheCallsInOtherPools(t *testing.T) {
	onACache(t, func(r *rig) {
		equal(r, "an existing cache opens as it is", r.create(poolName, poolUnit) != nil && r.info().Evict, true)
		r.pool = r.create("plain", poolUnit)
		r.fails(errOf(r.client.CreatePool(ctx, "plain", poolUnit, mcas.Evict())), mcas.ErrInvalid)
		items := numberedItems(20000)
		r.putMany(items)
		key := items[0].Key
		for _, err := range []error{
			r.pool.Pin(ctx, key), r.pool.Unpin(ctx, key), r.pool.SetTTL(ctx, key, time.Hour),
			r.pool.Put(ctx, key, []byte("new"), mcas.TTL(time.Hour)), r.pool.PutDirect(ctx, key, make([]byte, mib), mcas.TTL(time.Hour)),
		} {
			r.fails(err, mcas.ErrNotSupported, "eviction")
		}
		r.holds(key, nil)

		keys := r.scanAll("next:", len(items))
		equal(r, "no keys", r.leading(), 0)
		equal(r, "all keys", r.leading(keys...), len(keys))
		for _, gap := range []int{19999, 10000, 1, 0} {
			r.ok(r.pool.Erase(ctx, keys[gap]))
			equal(r, "leading keys", r.leading(keys...), gap)
			equal(r, "leading keys of an operation", r.wait(r.pool.AsyncCountLeading(ctx, keys)).Length, gap)
		}

		r.flood("large", 20)
		r.fails(r.pool.Put(ctx, "more", make([]byte, 16*mib)), mcas.ErrPoolFull)
		equal(r, "count", r.info().Count, int64(len(keys)-4+20))
	})
}
