package isolation_test

import (
	"bytes"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	inTable     = "<<in the table>>" // with its key, it fits an entry
	inOwnValue  = "<<in a value of this pool>>"
	inOtherPool = "<<in another pool>>"
)

func putLarge(t *testing.T, pool *mcas.Pool, marker string) {
	t.Helper()
	must(t, pool.Put(t.Context(), "large", bytes.Repeat([]byte(marker), 4<<20/len(marker))))
}

func expectFixedMapping(t *testing.T, r *rig) {
	t.Helper()
	r.expect(t, denied, attempt{verb: "unprotect"})
	r.expect(t, refused, attempt{verb: "enlarge"}, attempt{verb: "slide"}, attempt{verb: "punch"})
	r.expect(t, denied, attempt{"open", unix.O_RDWR, "/proc/self/mem"})
}

func TestThePoolsMappingCannotBeChanged(t *testing.T) {
	eachBackend(t, func(t *testing.T, r *rig) {
		expectFixedMapping(t, r)
		r.stopAndCheck(t)
	})
}

func TestAnotherPoolIsNotMapped(t *testing.T) {
	eachBackend(t, func(t *testing.T, r *rig) {
		other := r.createPool(t, "other")
		putLarge(t, other, inOtherPool)
		if !sees(t, other, inOtherPool) {
			t.Fatal("the search misses a value in the plugin's own pool")
		}
		if sees(t, r.pool, inOtherPool) {
			t.Error("the plugin sees another pool")
		}
	})
}

// smallItems returns keys whose values lie in the table.
func smallItems(from, count int) []mcas.Item {
	items := make([]mcas.Item, count)
	for i := range items {
		items[i] = mcas.Item{Key: fmt.Sprint("k", from+i), Value: []byte(inTable)}
	}
	return items
}

func expectHiddenTable(t *testing.T, r *rig, when string) {
	t.Helper()
	if sees(t, r.pool, inTable) {
		t.Fatalf("the plugin sees the table %s", when)
	}
}

// growTable doubles the number of keys until there are at least count, and returns them.
func growTable(t *testing.T, r *rig, count int) []mcas.Item {
	t.Helper()
	items := smallItems(0, 500)
	must(t, r.pool.PutMany(t.Context(), items))
	host := r.hostPID(t)
	for len(items) < count {
		more := smallItems(len(items), len(items))
		must(t, r.pool.PutMany(t.Context(), more))
		items = append(items, more...)
	}
	expectHiddenTable(t, r, fmt.Sprintf("with %d keys", len(items)))
	if now := r.hostPID(t); now != host {
		t.Errorf("the table's growth has replaced host %d by %d", host, now)
	}
	return items
}

func TestTheTableIsNotMapped(t *testing.T) {
	eachBackend(t, func(t *testing.T, r *rig) {
		putLarge(t, r.pool, inOwnValue)
		must(t, r.pool.PutMany(t.Context(), smallItems(0, 500)))
		if !sees(t, r.pool, inOwnValue) {
			t.Fatal("the search misses a value in the plugin's own pool")
		}
		expectHiddenTable(t, r, "at its start")
		items := growTable(t, r, 64_000)

		must(t, r.pool.EraseMany(t.Context(), items[500:]))
		expectHiddenTable(t, r, "after it has shrunk")
		endingOf("exit").check(t, r)
		expectHiddenTable(t, r, "in the space that it has left")
		must(t, r.pool.Grow(t.Context(), 2*poolSize))
		must(t, r.pool.PutMany(t.Context(), smallItems(0, 64_000)))
		expectHiddenTable(t, r, "after the pool has grown")
		r.stopAndCheck(t)
	})
}

// A host that does not give up the place where the table is to grow must not hold the pool up.
func TestTheTableGrowsPastAStoppedHost(t *testing.T) {
	t.Parallel()
	r := start(t, nil)
	host := r.hostPID(t)
	must(t, unix.Kill(host, unix.SIGSTOP))
	testserver.Eventually(t, "the host stands still", func() bool { return processState(host) == "T" })
	must(t, r.pool.PutMany(t.Context(), smallItems(0, 16_000)))
	if err := unix.Kill(host, 0); err == nil {
		t.Error("the host lives on with the table in its mapping")
	}
	expectHiddenTable(t, r, "in a new host")
	r.stopAndCheck(t)
}

func TestTwoPoolsOnOneDevice(t *testing.T) {
	if !testserver.IsDevice(os.Getenv("MCAS_TEST_STORAGE")) {
		t.Skip("MCAS_TEST_STORAGE names no DAX device; `make test-guest` has one")
	}
	// The device is named as readable, and the other pool lies between two parts of this one.
	r := start(t, settings{"ado_read_paths": []string{"/dev"}})
	other := r.createPool(t, "other")
	must(t, r.pool.Grow(t.Context(), 2*poolSize))
	putLarge(t, other, inOtherPool)
	putLarge(t, r.pool, inOwnValue)

	r.expect(t, denied, attempt{"open", unix.O_RDONLY, r.data}, attempt{"open", unix.O_RDWR, r.data})
	expectFixedMapping(t, r)
	if !sees(t, r.pool, inOwnValue) {
		t.Fatal("the search misses a value in the plugin's own pool")
	}
	if sees(t, r.pool, inOtherPool) {
		t.Error("the plugin sees another pool")
	}
	growTable(t, r, 8_000)
	endingOf("scribble").check(t, r)
	expectValue(t, other, target, r.value)
	r.stopAndCheck(t)
}
