package mcas_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// spread is three servers, with a rig whose client knows them all. It has no pool yet.
type spread struct {
	*rig
	servers []*testserver.Server
}

func newSpread(t *testing.T, flags ...string) *spread {
	t.Parallel()
	s := &spread{rig: &rig{T: t}}
	for range 3 {
		s.addServer(flags...)
	}
	s.client = s.connectTo(0, 1, 2)
	return s
}

func (s *spread) addServer(flags ...string) {
	// Not on the medium under test, which may be a device that only one server can have.
	options := testserver.Options{Data: testserver.FolderIn(s.T, ""), Durability: "process", Flags: flags}
	s.servers = append(s.servers, testserver.Start(s.T, options))
}

// connectTo takes the transports in turn, so that one client mixes them.
func (s *spread) connectTo(servers ...int) *mcas.Client {
	s.Helper()
	var addresses []string
	for _, i := range servers {
		addresses = append(addresses, testserver.Transports()[i%len(testserver.Transports())]+"://"+s.servers[i].Address())
	}
	client, err := mcas.Connect(ctx, strings.Join(addresses, ","), mcas.WithTimeout(testserver.Scale(20*time.Second)))
	s.ok(err)
	s.Cleanup(func() { _ = client.Close() })
	return client
}

// through returns a rig on the same pool, whose client knows only those servers.
func (s *spread) through(servers ...int) *rig {
	s.Helper()
	r := &rig{T: s.T, client: s.connectTo(servers...)}
	r.pool = r.open(r.client)
	return r
}

// stock creates the pool, and gives each of some keys its own name as its value.
func (s *spread) stock(options ...mcas.PoolOption) (keys []string) {
	s.Helper()
	s.pool = s.create(poolName, poolUnit, options...)
	items := numberedItems(90)
	for i, item := range items {
		items[i].Value, keys = []byte(item.Key), append(keys, item.Key)
	}
	s.putMany(items)
	return keys
}

// keysOn divides keys into those that one server has and the rest, as a client of that server alone finds them.
func (s *spread) keysOn(server int, keys []string) (own, rest []string) {
	s.Helper()
	alone := s.through(server)
	defer alone.client.Close()
	for _, key := range keys {
		if value, err := alone.pool.Get(ctx, key); err == nil {
			s.same(value, []byte(key))
			own = append(own, key)
		} else {
			s.fails(err, mcas.ErrUnreachable, "partition")
			rest = append(rest, key)
		}
	}
	s.ok(alone.pool.Close(ctx))
	return own, rest
}

func itemsFor(keys []string) []mcas.Item {
	items := make([]mcas.Item, len(keys))
	for i, key := range keys {
		items[i].Key = key
	}
	return items
}

func TestSpreadPoolAnswersAsAPlainOne(t *testing.T) {
	s := newSpread(t, "--ado", "passthru")
	s.pool = s.create(poolName, 5*poolUnit, mcas.Partitions(5))
	plain, err := s.connectTo(0).CreatePool(ctx, "plain", 2*poolUnit)
	s.ok(err)
	seen := map[string]bool{}
	for step := range effort(2, 8) * len(poolCalls) {
		name, call := poolCalls[step%len(poolCalls)].name, poolCalls[step%len(poolCalls)].call
		answerOf := func(pool *mcas.Pool) string {
			result, err := call(&caller{Pool: pool, random: rand.New(rand.NewPCG(9, uint64(step)))})
			seen[name] = seen[name] || err == nil
			return fmt.Sprintf("%v, %s", result, statusOf(err))
		}
		if got, want := answerOf(s.pool), answerOf(plain); got != want {
			t.Fatalf("step %d, %s:\n got %.2000s\nwant %.2000s", step, name, got, want)
		}
	}
	for name, succeeded := range seen {
		equal(s.rig, name+" has succeeded", succeeded || testing.Short(), true)
	}
}

func TestSpreadPoolMergesWhatItsShardsSay(t *testing.T) {
	s := newSpread(t)
	keys := s.stock()
	info := s.info()
	equal(s.rig, "the pool", fmt.Sprint(info.Name, info.Size, info.Count, info.Partitions, info.Replicas, info.Evict),
		fmt.Sprint(poolName, 3*poolUnit, len(keys), 3, 0, false))
	equal(s.rig, "the list", fmt.Sprint(s.listPools()), fmt.Sprint([]mcas.PoolInfo{info}))

	held, puts := 0, uint64(0)
	for i := range s.servers {
		own, _ := s.keysOn(i, keys)
		equal(s.rig, "each shard has a fair share", len(own) > len(keys)/6, true)
		held, puts = held+len(own), puts+s.through(i).statistics()["op_put_count"]
	}
	equal(s.rig, "keys on the shards", held, len(keys))
	equal(s.rig, "puts on the shards", puts, uint64(len(keys)))
	equal(s.rig, "puts in all", s.statistics()["op_put_count"], puts)

	for _, limit := range []int{1, 7, 1000} {
		s.sameKeys(s.scanAll("next:", limit), keys)
	}
	s.sameKeys(s.findAll("next:", keys), keys)
	s.sameKeys(s.findAll("regex:.*[04]7", keys), []string{keys[7], keys[47]})
	s.sameKeys(s.findAll("prefix:key-00008", keys), keys[80:])
	s.fails(errOf(s.pool.Scan(ctx, "regex:(", "", 1)), mcas.ErrInvalid)
}

func TestSpreadPoolIsFoundByAnyListOfAddresses(t *testing.T) {
	s := newSpread(t)
	keys := s.stock(mcas.Partitions(7))
	s.addServer()
	for _, server := range s.servers {
		server.Restart()
	}
	for _, order := range [][]int{{2, 1, 0}, {1, 2, 0, 1}, {3, 0, 2, 1}} {
		r := s.through(order...)
		again := r.create(poolName, poolUnit)
		for _, key := range keys {
			r.holds(key, []byte(key))
		}
		for _, r.pool = range []*mcas.Pool{r.pool, again} {
			equal(r, "partitions", r.info().Partitions, 7)
			r.sameKeys(r.scanAll("next:", 50), keys)
		}
	}

	// The placement is in the shards' storage, and does not depend on where they listen.
	s.servers[0].Kill()
	s.servers[0] = testserver.Start(t, s.servers[0].Options)
	s.sameKeys(s.through(0, 1, 2).scanAll("next:", 50), keys)
}

func TestSpreadPoolNeverGivesAFalseMissToAClientWithSomeAddresses(t *testing.T) {
	s := newSpread(t)
	keys := s.stock()
	hidden, visible := s.keysOn(1, keys)
	some := s.through(2, 0)
	for _, some.pool = range []*mcas.Pool{some.pool, some.create(poolName, poolUnit)} {
		writes, reads := keyCalls(some.pool, hidden[0])
		writes[1] = func() error { return some.pool.Rename(ctx, hidden[0], hidden[1]) }
		for _, call := range slices.Concat(writes, reads, []func() error{
			func() error { return errOf(some.pool.Exists(ctx, hidden[0])) },
			func() error { return errOf(some.pool.CountLeading(ctx, keys)) },
			func() error { return errOf(some.pool.Count(ctx)) },
			func() error { return errOf(some.pool.Scan(ctx, "next:", "", 1000)) },
			func() error { _, _, err := some.pool.Find(ctx, "exact:"+hidden[0], 0); return err },
		}) {
			equal(some, "outcome unknown", s.fails(call(), mcas.ErrUnreachable, "partition").MayHaveBeenApplied, false)
		}
		items := itemsFor(keys)
		_ = some.pool.GetMany(ctx, items)
		for _, item := range items {
			if slices.Contains(visible, item.Key) {
				s.same(item.Value, []byte(item.Key))
			} else {
				s.fails(item.Err, mcas.ErrUnreachable)
			}
		}
	}
	equal(s.rig, "size", s.info().Size, 3*poolUnit)
	s.sameKeys(s.through(0, 1, 2).scanAll("next:", 1000), keys)
}

func TestSpreadPoolHasOneOfManyCreators(t *testing.T) {
	s := newSpread(t)
	clients := []*mcas.Client{s.client, s.connectTo(2, 1, 0), s.connectTo(1, 0, 2), s.connectTo(2, 0, 1)}
	for round := range 4 {
		name, exclusive, pools := fmt.Sprint("pool", round), round%2 == 0, make([]*mcas.Pool, len(clients))
		s.ok(atOnce(len(clients), func(i int) (err error) {
			options := []mcas.PoolOption{mcas.Partitions(3 + i%2)}
			if exclusive {
				options = append(options, mcas.CreateOnly())
			}
			if pools[i], err = clients[i].CreatePool(ctx, name, poolUnit, options...); err == nil {
				return pools[i].Put(ctx, fmt.Sprint(i), nil)
			} else if exclusive && errors.Is(err, mcas.ErrPoolExists) {
				return nil
			}
			return err
		}))
		pools = slices.DeleteFunc(pools, func(p *mcas.Pool) bool { return p == nil })
		equal(s.rig, "just one has succeeded", len(pools) == 1, exclusive)
		for _, s.pool = range pools {
			equal(s.rig, "count", s.info().Count, int64(len(pools)))
			s.ok(s.pool.Close(ctx))
		}
		s.ok(s.client.DeletePool(ctx, name))
		equal(s.rig, "pools", len(s.listPools()), 0)
	}
}

func TestSpreadPoolRenamesOnlyWithinAPartition(t *testing.T) {
	s := newSpread(t)
	keys := s.stock()
	own, rest := s.keysOn(0, keys)
	equal(s.rig, "outcome unknown", s.fails(s.pool.Rename(ctx, own[0], rest[0]), mcas.ErrNotSupported, "partition").MayHaveBeenApplied, false)
	s.fails(errOf(s.pool.AsyncRename(ctx, own[0], rest[0]).Wait()), mcas.ErrNotSupported)
	s.holds(own[0], []byte(own[0]))
	s.holds(rest[0], []byte(rest[0]))

	for _, key := range keys[:10] {
		from := key
		for _, to := range []string{"{%s}", "a{%s}b", "{%s}{other}", "}{%s}}"} {
			to = fmt.Sprintf(to, key)
			s.ok(s.pool.Rename(ctx, from, to))
			s.lacks(from)
			from = to
		}
		s.holds(from, []byte(key))
	}
}

func TestSpreadPoolWithADeadShard(t *testing.T) {
	s := newSpread(t)
	keys := s.stock()
	dead, alive := s.keysOn(1, keys)
	s.servers[1].Kill()
	late := s.through(0, 1, 2)
	for _, r := range []*rig{s.rig, late} {
		for _, key := range alive {
			r.holds(key, []byte(key))
		}
		s.ok(atOnce(3, func(i int) error {
			limited := r.within(200 * time.Millisecond)
			err := []func() error{
				func() error { return errOf(r.pool.Get(limited, dead[0])) },
				func() error { return errOf(r.pool.Count(limited)) },
				func() error { return errOf(r.pool.Scan(limited, "next:", "", 1000)) },
			}[i]()
			if errors.Is(err, mcas.ErrUnreachable) || errors.Is(err, mcas.ErrTimeout) {
				return nil
			}
			return fmt.Errorf("call %d needs the dead shard, and gave %v", i, statusOf(err))
		}))
	}
	// Creating it again must not put an empty partition in the place of the absent one.
	if pool, err := late.client.CreatePool(late.within(200*time.Millisecond), poolName, poolUnit); err == nil {
		equal(late, "a false miss", errors.Is(errOf(pool.Get(late.within(100*time.Millisecond), dead[0])), mcas.ErrKeyNotFound), false)
	}
	s.servers[1].Restart()
	for _, r := range []*rig{s.rig, late} {
		r.holds(dead[0], []byte(dead[0]))
		r.sameKeys(r.scanAll("next:", 1000), keys)
	}
}

func TestSpreadPoolNoticesAShardThatLostItsData(t *testing.T) {
	s := newSpread(t)
	keys := s.stock()
	lost, _ := s.keysOn(1, keys)
	s.servers[1].Data = testserver.FolderIn(t, "")
	s.servers[1].Restart()
	late := s.through(0, 1, 2)
	for _, pool := range []*mcas.Pool{s.pool, late.pool, late.create(poolName, poolUnit)} {
		if err := errOf(pool.Get(s.within(200*time.Millisecond), lost[0])); err == nil || errors.Is(err, mcas.ErrKeyNotFound) {
			t.Fatalf("a key of a lost partition gives %v", err)
		}
	}
}

func TestSpreadCacheMissesOnADeadShard(t *testing.T) {
	s := newSpread(t)
	keys := s.stock(mcas.Evict())
	dead, alive := s.keysOn(1, keys)
	s.servers[1].Kill()
	late := s.through(0, 1, 2)
	for _, r := range []*rig{s.rig, late} {
		_, reads := keyCalls(r.pool, dead[0])
		for _, read := range reads {
			r.fails(read(), mcas.ErrKeyNotFound)
		}
		r.put(dead[0], []byte(dead[0]))
		r.ok(r.pool.PutDirect(ctx, dead[1], noise(100*kib, 0)))
		r.wait(r.pool.AsyncPut(ctx, dead[1], nil))
		r.putMany(itemsFor(dead[2:5]))
		r.fails(errOf(r.pool.AsyncGet(ctx, dead[0]).Wait()), mcas.ErrKeyNotFound)
		equal(r, "it exists", r.exists(dead[0]), false)
		equal(r, "leading keys", r.leading(alive[0], alive[1], dead[0], alive[2]), 2)
		items := itemsFor(keys)
		r.ok(r.pool.GetMany(ctx, items))
		for _, item := range items {
			if slices.Contains(alive, item.Key) {
				r.same(item.Value, []byte(item.Key))
			} else {
				r.fails(item.Err, mcas.ErrKeyNotFound)
			}
		}
	}
	s.servers[1].Restart()
	for _, r := range []*rig{s.rig, late} {
		r.eventually("the shard is used again", func() bool { return r.exists(dead[5]) })
		r.holds(dead[5], []byte(dead[5]))
		for _, replaced := range dead[:5] {
			r.lacks(replaced)
		}
	}
}

func TestSpreadPoolGrowsAndIsDeletedAsAWhole(t *testing.T) {
	s := newSpread(t)
	keys := s.stock()
	large := make([]byte, poolUnit+mib)
	if err := s.pool.PutDirect(ctx, "large", large); !errors.Is(err, mcas.ErrTooLarge) {
		s.fails(err, mcas.ErrPoolFull)
	}
	s.ok(s.pool.Grow(ctx, 4*poolUnit))
	equal(s.rig, "size", s.info().Size, 6*poolUnit)
	s.fails(s.pool.Grow(ctx, poolUnit), mcas.ErrInvalid)
	s.ok(s.pool.PutDirect(ctx, "large", large))
	s.ok(s.pool.Erase(ctx, "large"))
	s.fails(s.open(s.client, mcas.ReadOnly()).Put(ctx, "key", nil), mcas.ErrReadOnly)
	s.fails(errOf(s.client.CreatePool(ctx, poolName, poolUnit, mcas.Evict())), mcas.ErrInvalid)
	s.ok(s.client.Close())
	s.client = s.connectTo(0, 1, 2)

	// A refused deletion must leave every partition, whichever shard refuses.
	for i := range s.servers {
		holder := s.through(i)
		s.fails(s.client.DeletePool(ctx, poolName), mcas.ErrPoolInUse)
		s.ok(holder.pool.Close(ctx))
	}
	s.fails(s.connectTo(0, 1).DeletePool(ctx, poolName), mcas.ErrUnreachable)
	s.pool = s.open(s.client)
	s.sameKeys(s.scanAll("next:", 1000), keys)
	s.ok(s.pool.Close(ctx))

	s.eventually("the closed client has let go", func() bool { return s.client.DeletePool(ctx, poolName) == nil })
	for i := range s.servers {
		s.fails(errOf(s.connectTo(i).OpenPool(ctx, poolName)), mcas.ErrPoolNotFound)
	}
	s.fails(s.client.DeletePool(ctx, poolName), mcas.ErrPoolNotFound)
}

func TestSpreadClientAndPlainPools(t *testing.T) {
	s := newSpread(t)
	alone := &rig{T: t, client: s.connectTo(1)}
	alone.pool = alone.create(poolName, poolUnit)
	alone.put("key", []byte("value"))
	for _, s.pool = range []*mcas.Pool{s.open(s.client), s.create(poolName, poolUnit)} {
		s.holds("key", []byte("value"))
		equal(s.rig, "partitions", s.info().Partitions, 0)
	}

	// Two pools have the name now, and choosing either would give false misses.
	s.ok(errOf(s.connectTo(2).CreatePool(ctx, poolName, poolUnit)))
	if _, err := s.connectTo(0, 1, 2).OpenPool(ctx, poolName); err == nil || errors.Is(err, mcas.ErrPoolNotFound) {
		t.Fatalf("opening a name that two pools have gives %v", err)
	}

	for _, bad := range []mcas.PoolOption{mcas.Partitions(-1), mcas.Partitions(1 << 30), mcas.Replicas(-1), mcas.Replicas(1000)} {
		s.fails(errOf(s.client.CreatePool(ctx, "bad", poolUnit, bad)), mcas.ErrInvalid)
	}
	s.fails(errOf(s.client.CreatePool(ctx, "bad", poolUnit, mcas.Replicas(2))), mcas.ErrNotSupported, "etcd")
	s.fails(errOf(s.client.OpenPool(ctx, "bad")), mcas.ErrPoolNotFound)
}
