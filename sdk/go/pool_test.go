package mcas_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func (r *rig) listPools() []mcas.PoolInfo {
	r.Helper()
	pools, err := r.client.ListPools(ctx)
	r.ok(err)
	return pools
}

func (r *rig) files(pattern string) []string {
	r.Helper()
	paths, err := filepath.Glob(filepath.Join(r.server.Data, pattern))
	r.ok(err)
	return paths
}

func (r *rig) onDevice() bool { return testserver.IsDevice(r.server.Data) }

// poolFile returns the path of what holds the server's only pool.
func (r *rig) poolFile() string {
	if r.onDevice() {
		return r.server.Data
	}
	return r.files("*.pool")[0]
}

func TestCreateAndOpen(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", []byte("v"))
		r.pool = r.create(poolName, 4*poolUnit)
		r.holds("k", []byte("v"))
		equal(r, "size of the existing pool", r.info().Size, poolUnit)
		equal(r, "name", r.pool.Name(), poolName)
		r.fails(errOf(r.client.CreatePool(ctx, poolName, 1, mcas.CreateOnly())), mcas.ErrPoolExists, `"pool"`)
		r.fails(errOf(r.client.OpenPool(ctx, "nowhere")), mcas.ErrPoolNotFound, "nowhere")
		r.fails(r.client.DeletePool(ctx, "nowhere"), mcas.ErrPoolNotFound, "nowhere")

		r.pool = r.create("rounded", poolUnit+1, mcas.CreateOnly())
		plain := r.info()
		equal(r, "rounded size", plain.Size, 2*poolUnit)
		r.lacks("k")
		r.pool = r.create("expecting", 1, mcas.ExpectedCount(50_000))
		if used := r.info().Used; used < 50_000*64 || used <= plain.Used {
			r.Fatalf("a table for 50,000 keys takes %d bytes, and a plain one %d", used, plain.Used)
		}
	})
}

func TestBadPoolArguments(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		long := strings.Repeat("n", mcas.MaxPoolNameLength+1)
		r.fails(errOf(r.client.CreatePool(ctx, "", 1)), mcas.ErrInvalid, "empty")
		r.fails(errOf(r.client.CreatePool(ctx, long, 1)), mcas.ErrTooLarge, "1024")
		r.fails(r.client.DeletePool(ctx, long), mcas.ErrTooLarge)
		r.fails(errOf(r.client.CreatePool(ctx, "p", 0)), mcas.ErrInvalid)
		r.fails(errOf(r.client.CreatePool(ctx, "p", 1<<62)), mcas.ErrTooLarge)
		r.fails(errOf(r.client.CreatePool(ctx, "p", 1, mcas.ExpectedCount(-1))), mcas.ErrInvalid)
		r.fails(errOf(r.client.OpenPool(ctx, poolName, mcas.CreateOnly())), mcas.ErrInvalid)
		r.fails(errOf(r.client.OpenPool(ctx, poolName, mcas.ExpectedCount(1))), mcas.ErrInvalid)
		equal(r, "pools", len(r.listPools()), 1)
	})
}

func TestPoolNamesAreData(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		names := []string{"../escape", "a/b", "a_b", "..", "\x00\xff", "POOL", "red\x1b[31m\n", strings.Repeat("é", mcas.MaxPoolNameLength/2)}
		for _, name := range names {
			r.ok(r.create(name, 1, mcas.CreateOnly()).Put(ctx, "name", []byte(name)))
		}
		r.server.Restart()
		var listed []string
		for _, info := range r.listPools() {
			listed = append(listed, info.Name)
		}
		r.sameKeys(listed, slices.Sorted(slices.Values(append(names, poolName))))
		for _, name := range names {
			r.pool = r.create(name, 1)
			r.holds("name", []byte(name))
		}
		if !r.onDevice() {
			r.sameKeys(r.files("../*"), []string{r.server.Data})
		}
		equal(r, "the log holds an escape", strings.Contains(r.server.Log(), "\x1b"), false)
	})
}

func TestListingShowsSizeAndUse(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		empty := r.info()
		r.put("k", make([]byte, mib))
		listed := r.listPools()[0]
		equal(r, "listing", listed, r.info())
		count, err := r.pool.Count(ctx)
		r.ok(err)
		if count != 1 || listed.Count != 1 || listed.Used-empty.Used != mib || listed.Backend == "" || listed.Survives == "" || listed.Fault != "" {
			r.Fatalf("after a put of 1 MiB, %+v became %+v with a count of %d", empty, listed, count)
		}
	})
}

func TestReadOnlyIsEnforced(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", noise(mib, 0))
		r.pool = r.open(r.client, mcas.ReadOnly())
		for range 2 {
			writes, _ := keyCalls(r.pool, "k")
			for _, write := range writes {
				r.fails(write(), mcas.ErrReadOnly, "read-only")
			}
			r.fails(r.pool.Grow(ctx, 2*poolUnit), mcas.ErrReadOnly)
			r.readsBack("k", noise(mib, 0))
			r.sameKeys(r.scanAll("next:", 10), []string{"k"})
			r.server.Restart()
		}
	})
}

func TestHandlesAreCounted(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		other := r.connect()
		second := r.open(r.client)
		r.open(other)
		r.ok(r.pool.Close(ctx))
		r.fails(r.pool.Close(ctx), mcas.ErrInvalid, "closed")
		writes, reads := keyCalls(r.pool, "k")
		for _, call := range append(writes, reads...) {
			r.fails(call(), mcas.ErrInvalid, "closed")
		}
		r.ok(second.Put(ctx, "k", nil))
		r.fails(r.client.DeletePool(ctx, poolName), mcas.ErrPoolInUse, "2 open")
		r.ok(second.Close(ctx))
		r.fails(r.client.DeletePool(ctx, poolName), mcas.ErrPoolInUse, "1 open")
		r.ok(other.Close())
		r.eventually("the pool can be deleted", func() bool { return r.client.DeletePool(ctx, poolName) == nil })
		r.fails(errOf(r.client.OpenPool(ctx, poolName)), mcas.ErrPoolNotFound)
	})
}

func TestHandleLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tcp", defaultsInMemory) // Through shared memory, each handle would take a descriptor.
	for range 4096 - 1 {
		r.open(r.client)
	}
	r.fails(errOf(r.client.OpenPool(ctx, poolName)), mcas.ErrMaxReached, "4096")
	r.ok(r.pool.Close(ctx))
	r.open(r.client)
}

func TestDeletionWipesTheData(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		secret := []byte("a secret of some length")
		for _, repeats := range []int{1, 100, 50_000} {
			r.put(fmt.Sprint(repeats), bytes.Repeat(secret, repeats))
		}
		var kept []*os.File // An open descriptor shows what became of a file that was removed.
		for _, path := range r.files("*") {
			file, err := os.Open(path)
			r.ok(err)
			defer file.Close()
			kept = append(kept, file)
		}
		readable := func() bool {
			return slices.ContainsFunc(kept, func(file *os.File) bool {
				content, err := io.ReadAll(io.NewSectionReader(file, 0, 1<<40))
				r.ok(err)
				return bytes.Contains(content, secret)
			})
		}
		if r.onDevice() {
			device := testserver.MapDevice(r, r.server.Data, 2*mib+poolUnit) // The first pool follows the header.
			readable = func() bool { return bytes.Contains(device, secret) }
		}
		equal(r, "readable before", readable(), true)
		r.ok(r.pool.Close(ctx))
		r.ok(r.client.DeletePool(ctx, poolName))
		equal(r, "readable afterwards", readable(), false)
		r.sameKeys(r.files("[^.]*"), nil) // The folder's lock stays.
		r.pool = r.create(poolName, 1, mcas.CreateOnly())
		equal(r, "count", r.info().Count, 0)
	})
}

// fill puts values of ever smaller sizes until none fits, and returns how many did.
func (r *rig) fill() (count int) {
	r.Helper()
	for _, size := range []int{4 * mib, 100 * kib, 10 * kib, 2 * kib} {
		for ; ; count++ {
			err := r.pool.Put(ctx, fmt.Sprint(count), filled(size, byte(count)))
			if err != nil {
				equal(r, "outcome unknown", r.fails(err, mcas.ErrPoolFull).MayHaveBeenApplied, false)
				break
			}
		}
	}
	return count
}

func TestFullPool(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		empty := r.info().Used
		count := r.fill()
		for _, size := range []int{10 * kib, 100 * kib, 4 * mib} {
			r.fails(r.pool.Put(ctx, "0", noise(size, 1)), mcas.ErrPoolFull, "grow")
		}
		r.holds("0", filled(4*mib, 0))
		for i := range count {
			r.ok(r.pool.Erase(ctx, fmt.Sprint(i)))
		}
		r.put("most", make([]byte, poolUnit*8/10))
		r.ok(r.pool.Erase(ctx, "most"))
		r.eventually("all space is free", func() bool { return r.info().Used == empty })
	})
}

func TestGrowthWhileInUse(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("old", noise(20*mib, 0))
		view, other := r.view("old"), r.open(r.connect())
		var done atomic.Bool
		defer done.Store(true)
		user := inBackground(func() error {
			for i := 0; !done.Load(); i++ {
				value := noise(pathSizes[i%len(pathSizes)], i)
				if err := other.Put(ctx, "busy", value); err != nil {
					return err
				}
				if got, err := other.Get(ctx, "busy"); err != nil || !bytes.Equal(got, value) {
					return errors.Join(err, errors.New("a value did not read back"))
				}
			}
			return nil
		})
		r.fails(r.pool.Put(ctx, "new", noise(20*mib, 1)), mcas.ErrPoolFull)
		r.ok(r.pool.Grow(ctx, poolUnit+1))
		r.ok(r.pool.Grow(ctx, 2*poolUnit))
		r.fails(r.pool.Grow(ctx, poolUnit), mcas.ErrInvalid, "shrink")
		r.put("new", noise(20*mib, 1))
		r.holds("new", noise(20*mib, 1))
		r.same(view.Bytes(), noise(20*mib, 0))
		r.ok(view.Close(ctx))
		done.Store(true)
		r.ok(<-user)
		r.server.Restart()
		equal(r, "size", r.info().Size, 2*poolUnit)
		r.holds("new", noise(20*mib, 1))
	})
}

func TestFullDisk(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", []byte("v"))
		r.server.Wrapper = []string{"prlimit", fmt.Sprint("--fsize=", poolUnit*3/2)}
		r.server.Restart()
		files := r.files("*")
		var system unix.Statfs_t
		r.ok(unix.Statfs(r.server.Data, &system))
		sizes := []int64{2 * poolUnit, 2 * int64(system.Blocks) * system.Bsize}
		if r.onDevice() {
			sizes = []int64{testserver.DeviceSize(r, r.server.Data)}
		}
		for _, size := range sizes {
			r.fails(errOf(r.client.CreatePool(ctx, "large", size)), mcas.ErrDiskFull, "large")
			r.fails(r.pool.Grow(ctx, size), mcas.ErrDiskFull)
		}
		r.sameKeys(r.files("*"), files)
		equal(r, "pools", len(r.listPools()), 1)
		equal(r, "size", r.info().Size, poolUnit)
		r.holds("k", []byte("v"))
		r.put("k", noise(mib, 0))
		r.create("large", 1, mcas.CreateOnly())
	})
}

func TestSpaceIsReservedAtCreation(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		if r.onDevice() {
			whole := (testserver.DeviceSize(r, r.server.Data) - 2*mib) / poolUnit * poolUnit
			r.fails(errOf(r.client.CreatePool(ctx, "whole", whole)), mcas.ErrDiskFull)
			return
		}
		var stat unix.Stat_t
		r.ok(unix.Stat(r.poolFile(), &stat))
		if stat.Blocks*512 < poolUnit {
			r.Fatalf("a pool of %d bytes has only %d on the disk", poolUnit, stat.Blocks*512)
		}
	})
}
