package securitytest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

var (
	large  = make([]byte, 100_000)
	tensor = mcas.TensorInfo{DType: "uint8", Shape: []int64{int64(len(large))}}
)

type target struct {
	*mcas.Pool
	client *mcas.Client
	cache  *mcas.Pool
}

func batch(call func([]mcas.Item) error) error {
	items := []mcas.Item{{Key: "small", Value: make([]byte, 8)}}
	return cmp.Or(call(items), items[0].Err)
}

// calls has every call of a client, under the rights that it needs. Each leaves the keys that the others use.
var calls = map[string]map[string]func(target) error{
	"read": {
		"Get":                func(p target) error { return failure(p.Get(ctx, "small")) },
		"Get, large":         func(p target) error { return failure(p.Get(ctx, "large")) },
		"GetDirect":          func(p target) error { return failure(p.GetDirect(ctx, "large", slices.Clone(large))) },
		"GetScatter":         func(p target) error { return failure(p.GetScatter(ctx, "large", [][]byte{slices.Clone(large)})) },
		"GetDirectOffset":    func(p target) error { return p.GetDirectOffset(ctx, "large", 1, make([]byte, 50_000)) },
		"AsyncGet":           func(p target) error { return failure(p.AsyncGet(ctx, "small").Wait()) },
		"Exists":             func(p target) error { return failure(p.Exists(ctx, "small")) },
		"Stat":               func(p target) error { return failure(p.Stat(ctx, "small")) },
		"Attribute":          func(p target) error { return failure(p.Attribute(ctx, mcas.AttributeCRC32, "small")) },
		"StatTensor":         func(p target) error { return failure(p.StatTensor(ctx, "tensor")) },
		"GetTensor":          func(p target) error { return p.GetTensor(ctx, "tensor", tensor, slices.Clone(large)) },
		"Scan":               func(p target) error { return failure(p.Scan(ctx, "next:", "", 1)) },
		"Find":               func(p target) error { _, _, err := p.Find(ctx, "next:", 0); return err },
		"GetMany":            func(p target) error { return batch(func(i []mcas.Item) error { return p.GetMany(ctx, i) }) },
		"GetDirectMany":      func(p target) error { return batch(func(i []mcas.Item) error { return p.GetDirectMany(ctx, i) }) },
		"ExistsMany":         func(p target) error { return batch(func(i []mcas.Item) error { return p.ExistsMany(ctx, i) }) },
		"CountLeading":       func(p target) error { return failure(p.CountLeading(ctx, []string{"small"})) },
		"AsyncCountLeading":  func(p target) error { return failure(p.cache.AsyncCountLeading(ctx, []string{"small"}).Wait()) },
		"Get, spread cache":  func(p target) error { return failure(p.cache.Get(ctx, "small")) },
		"Scan, spread cache": func(p target) error { return failure(p.cache.Scan(ctx, "next:", "", 1)) },
		"View": func(p target) error {
			view, err := p.View(ctx, "large")
			if err == nil {
				err = view.Close(ctx)
			}
			return err
		},
	},
	"write": {
		"Put":             func(p target) error { return p.Put(ctx, "new", nil) },
		"PutDirect":       func(p target) error { return p.PutDirect(ctx, "new", large) },
		"PutGather":       func(p target) error { return p.PutGather(ctx, "new", [][]byte{large}) },
		"PutDirectOffset": func(p target) error { return p.PutDirectOffset(ctx, "large", 0, large) },
		"PutTensor":       func(p target) error { return p.PutTensor(ctx, "new", tensor, large) },
		"AsyncPut":        func(p target) error { return failure(p.AsyncPut(ctx, "new", nil).Wait()) },
		"PutMany":         func(p target) error { return batch(func(i []mcas.Item) error { return p.PutMany(ctx, i) }) },
		"Put, with a TTL": func(p target) error { return p.cache.Put(ctx, "new", nil, mcas.TTL(time.Hour)) },
		"SetTTL":          func(p target) error { return p.cache.SetTTL(ctx, "small", time.Hour) },
		"Pin":             func(p target) error { return p.cache.Pin(ctx, "small") },
		"Unpin":           func(p target) error { return p.cache.Unpin(ctx, "small") },
		"AsyncSetTTL":     func(p target) error { return failure(p.cache.AsyncSetTTL(ctx, "small", 0).Wait()) },
		"AsyncPin":        func(p target) error { return failure(p.cache.AsyncPin(ctx, "small").Wait()) },
		"AsyncUnpin":      func(p target) error { return failure(p.cache.AsyncUnpin(ctx, "small").Wait()) },
		"Rename":          func(p target) error { return p.Rename(ctx, "small", "small") },
		"Erase":           func(p target) error { return unlessMissing(p.Erase(ctx, "new")) },
		"EraseMany": func(p target) error {
			items := []mcas.Item{{Key: "new"}}
			return cmp.Or(p.EraseMany(ctx, items), unlessMissing(items[0].Err))
		},
	},
	"invoke": {
		"InvokeADO":        func(p target) error { return failure(p.InvokeADO(ctx, "small", nil, 0)) },
		"InvokeADO, async": func(p target) error { return failure(p.InvokeADO(ctx, "", large, 0, mcas.ADOAsync)) },
		"InvokeADOMany": func(p target) error {
			invocations := []mcas.Invocation{{}}
			return cmp.Or(p.InvokeADOMany(ctx, invocations, mcas.ADOReadOnly), invocations[0].Err)
		},
	},
	"invoke write": {
		"InvokePutADO": func(p target) error { return failure(p.InvokePutADO(ctx, "new", nil, large, 0)) },
	},
	"admin": {
		"Grow":               func(p target) error { return p.Grow(ctx, unit) },
		"Configure":          func(p target) error { return p.Configure(ctx, "AddIndex::VolatileTree") },
		"Statistics":         func(p target) error { return failure(p.client.Statistics(ctx)) },
		"Scrub":              func(p target) error { return scrub(p.client, "pool") },
		"Scrub, spread":      func(p target) error { return scrub(p.client, "cache") },
		"Grow, spread":       func(p target) error { return p.cache.Grow(ctx, 2*unit) },
		"CreatePool":         func(p target) error { return createAndDelete(p.client) },
		"CreatePool, spread": func(p target) error { return createAndDelete(p.client, mcas.Partitions(2)) },
		"Cluster": func(p target) error {
			if _, err := p.client.ClusterInfo(ctx); !errors.Is(err, mcas.ErrNotSupported) { // The server is in none.
				return err
			}
			return nil
		},
		"DeletePool": func(p target) error {
			if err := p.client.DeletePool(ctx, "missing"); !errors.Is(err, mcas.ErrPoolNotFound) {
				return err
			}
			return nil
		},
	},
	"": {
		"Info":                       func(p target) error { return failure(p.Info(ctx)) },
		"Count":                      func(p target) error { return failure(p.Count(ctx)) },
		"Info, spread":               func(p target) error { return failure(p.cache.Info(ctx)) },
		"Count, spread":              func(p target) error { return failure(p.cache.Count(ctx)) },
		"CreatePool, that is spread": func(p target) error { return failure(p.client.CreatePool(ctx, "cache", unit, mcas.Partitions(2))) },
		"CreatePool, that is there":  func(p target) error { return failure(p.client.CreatePool(ctx, "pool", unit)) },
	},
}

func scrub(client *mcas.Client, pool string) (err error) {
	notFound := operator.Scrub(ctx, client, pool, func(step operator.ScrubStep) { err = cmp.Or(err, step.Err) })
	return cmp.Or(notFound, err)
}

func createAndDelete(client *mcas.Client, options ...mcas.PoolOption) error {
	created, err := client.CreatePool(ctx, "created", unit, options...)
	if err != nil {
		return err
	}
	return errors.Join(created.Close(ctx), client.DeletePool(ctx, "created"))
}

func unlessMissing(err error) error {
	if errors.Is(err, mcas.ErrKeyNotFound) {
		return nil
	}
	return err
}

// rightsOf returns the rights whose bits are set.
func rightsOf(bits int) (rights []string) {
	for i, right := range allRights {
		if bits&(1<<i) != 0 {
			rights = append(rights, right)
		}
	}
	return rights
}

func TestEveryCallWithEverySetOfRights(t *testing.T) {
	const all = 15
	sets := []int{1, 2, 4, 8, all - 1, all - 2, all - 4, all - 8, all}
	if !testing.Short() {
		sets = append(sets, 3, 5, 6, 9, 10, 12)
	}
	for _, withTLS := range []bool{true, false} {
		var identities []object
		for _, bits := range sets {
			identities = append(identities, identity(t, fmt.Sprint(bits), object{"*": rightsOf(bits)}))
		}
		r := start(t, withTLS, object{"security": object{"identities": identities}}, object{"ado_plugins": []string{"passthru"}})
		pool := must(r.connect("tcp", fmt.Sprint(all)).CreatePool(ctx, "pool", unit))
		check(t, errors.Join(pool.Put(ctx, "small", nil), pool.Put(ctx, "large", large), pool.PutTensor(ctx, "tensor", tensor, large)))
		cache := must(r.connect("tcp", fmt.Sprint(all)).CreatePool(ctx, "cache", 2*unit, mcas.Evict(), mcas.Partitions(2)))
		check(t, cache.Put(ctx, "small", nil))
		for _, transport := range testserver.Transports() {
			for _, bits := range sets {
				client := r.connect(transport, fmt.Sprint(bits))
				pools := target{must(client.OpenPool(ctx, "pool")), client, must(client.OpenPool(ctx, "cache"))}
				tryAll(t, fmt.Sprintf("over %s, TLS %t", transport, withTLS), pools, rightsOf(bits))
				check(t, client.Close())
			}
		}
		if testing.Short() {
			return
		}
	}
}

func tryAll(t *testing.T, how string, p target, rights []string) {
	for needed, group := range calls {
		allowed := !slices.ContainsFunc(strings.Fields(needed), func(right string) bool { return !slices.Contains(rights, right) })
		for name, call := range group {
			if err := call(p); allowed && err != nil || !allowed && !errors.Is(err, mcas.ErrPermissionDenied) {
				t.Errorf("%s %s with the rights %v gave %v", name, how, rights, err)
			}
		}
	}
}

func TestPoolsOfOthersStayHidden(t *testing.T) {
	t.Run("plain", func(t *testing.T) { testHiding(t) })
	t.Run("spread", func(t *testing.T) { testHiding(t, mcas.Partitions(2)) })
}

func testHiding(t *testing.T, options ...mcas.PoolOption) {
	r := start(t, false, object{"security": object{"identities": []object{
		identity(t, "root", object{"*": allRights}),
		identity(t, "team", object{"team-*": allRights, "shared": []string{"read"}, "drop": []string{"write"}}),
	}}}, nil)
	for _, name := range []string{"team-a", "shared", "shared2", "team", "drop"} {
		must(r.connect("tcp", "root").CreatePool(ctx, name, unit, options...))
	}
	for _, transport := range testserver.Transports() {
		client := r.connect(transport, "team")
		var listed []string
		for _, pool := range must(client.ListPools(ctx)) {
			listed = append(listed, pool.Name)
		}
		if want := []string{"drop", "shared", "team-a"}; !slices.Equal(listed, want) {
			t.Fatalf("the list has %q", listed)
		}
		for _, name := range []string{"shared2", "team", "missing"} {
			wantError(t, failure(client.OpenPool(ctx, name)), mcas.ErrPermissionDenied, "any right")
			wantError(t, failure(client.CreatePool(ctx, name, unit, append(options, mcas.CreateOnly())...)), mcas.ErrPermissionDenied, "any right")
			wantError(t, client.DeletePool(ctx, name), mcas.ErrPermissionDenied, "admin")
		}
		wantError(t, client.DeletePool(ctx, "shared"), mcas.ErrPermissionDenied, "admin")
		check(t, must(client.OpenPool(ctx, "shared")).Close(ctx))
		check(t, must(client.CreatePool(ctx, "team-b", unit, options...)).Close(ctx))
		check(t, client.DeletePool(ctx, "team-b"))
		wantError(t, failure(client.Statistics(ctx)), mcas.ErrPermissionDenied, "admin")
		wantError(t, failure(client.ClusterInfo(ctx)), mcas.ErrPermissionDenied, "admin")
	}
}

func TestEveryPartitionCountsTowardsAQuota(t *testing.T) {
	owner := identity(t, "owner", object{"*": allRights})
	owner["quota"] = "96MiB"
	client := start(t, false, object{"security": object{"identities": []object{owner}}}, nil).connect("tcp", "owner")
	wantError(t, failure(client.CreatePool(ctx, "spread", 1, mcas.Partitions(4))), mcas.ErrQuotaExceeded, "owner")
	must(client.CreatePool(ctx, "spread", 1, mcas.Partitions(3))) // The refused one has left nothing.
	wantError(t, failure(client.CreatePool(ctx, "plain", 1)), mcas.ErrQuotaExceeded, "owner")
}

func TestARefusedGrowthLeavesTheQuotaAsItWas(t *testing.T) {
	owner := identity(t, "owner", object{"*": allRights})
	owner["quota"] = "160MiB"
	client := start(t, false, object{"security": object{"identities": []object{owner}}}, nil).connect("tcp", "owner")
	pool := must(client.CreatePool(ctx, "spread", 1, mcas.Partitions(3)))
	wantError(t, pool.Grow(ctx, 6*unit), mcas.ErrQuotaExceeded, "owner") // Two partitions would fit.
	must(client.CreatePool(ctx, "plain", 2*unit))
	wantError(t, failure(client.CreatePool(ctx, "more", 1)), mcas.ErrQuotaExceeded, "owner")
}

func TestQuotaOutlastsARestart(t *testing.T) {
	owner := identity(t, "owner", object{"*": allRights})
	owner["quota"] = "96MiB"
	r := start(t, false, object{"security": object{"identities": []object{owner, identity(t, "other", object{"*": allRights})}}},
		object{"default_backend": "hstore", "durability": "process", "dax_config": []object{{"path": testserver.Folder(t)}}})
	client, other := r.connect("tcp", "owner"), r.connect("tcp", "other")
	first := must(client.CreatePool(ctx, "first", 2*unit))
	wantError(t, failure(client.CreatePool(ctx, "second", 2*unit)), mcas.ErrQuotaExceeded, "owner")
	check(t, first.Grow(ctx, 3*unit))
	check(t, first.Close(ctx))
	r.Restart()
	wantError(t, failure(client.CreatePool(ctx, "second", 1)), mcas.ErrQuotaExceeded, "quota")
	first = must(other.OpenPool(ctx, "first"))
	wantError(t, first.Grow(ctx, 4*unit), mcas.ErrQuotaExceeded, "owner")
	check(t, errors.Join(first.Close(ctx), other.DeletePool(ctx, "first")))
	must(other.CreatePool(ctx, "theirs", 4*unit))
	must(client.CreatePool(ctx, "second", 3*unit))

	r.top["security"] = object{"identities": []object{owner}}
	r.Config = r.config()
	r.Restart()
	wantError(t, must(client.OpenPool(ctx, "theirs")).Grow(ctx, 5*unit), mcas.ErrQuotaExceeded, "no identity")
}
