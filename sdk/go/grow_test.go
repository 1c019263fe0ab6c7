package mcas_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// limitFiles restarts a server as if its disk had room for no file above size.
func limitFiles(server *testserver.Server, size int) {
	server.Wrapper = []string{"prlimit", fmt.Sprint("--fsize=", size)}
	server.Restart()
}

// poolFileSizes returns the lengths of the pools' files, whole or not, on these servers.
func poolFileSizes(r *rig, servers ...*testserver.Server) (sizes []int64) {
	r.Helper()
	for _, server := range servers {
		paths, err := filepath.Glob(filepath.Join(server.Data, "*-*.*"))
		r.ok(err)
		for _, path := range paths {
			info, err := os.Stat(path)
			if err == nil && filepath.Ext(path) != ".log" {
				sizes = append(sizes, info.Size())
			}
		}
	}
	return sizes
}

func expectFiles(r *rig, got []int64, want ...int64) {
	r.Helper()
	if !slices.Equal(got, want) {
		r.Fatalf("the pools' files have %d bytes, not %d", got, want)
	}
}

func TestSpreadGrowthThatFailsChangesNothing(t *testing.T) {
	s := newSpread(t)
	keys := s.stock()
	limitFiles(s.servers[1], 2*poolUnit)
	s.fails(s.pool.Grow(ctx, 9*poolUnit), mcas.ErrDiskFull)
	equal(s.rig, "size", s.info().Size, 3*poolUnit)
	expectFiles(s.rig, poolFileSizes(s.rig, s.servers...), poolUnit, poolUnit, poolUnit)

	s.ok(s.pool.Grow(ctx, 6*poolUnit))
	expectFiles(s.rig, poolFileSizes(s.rig, s.servers...), 2*poolUnit, 2*poolUnit, 2*poolUnit)
	s.sameKeys(s.scanAll("next:", 1000), keys)
}

func TestSpreadCreationThatFailsLeavesNothing(t *testing.T) {
	s := newSpread(t)
	limitFiles(s.servers[1], poolUnit)
	for i := range 6 { // The name decides which shard has the first partition.
		s.fails(errOf(s.client.CreatePool(ctx, fmt.Sprint("pool", i), 6*poolUnit)), mcas.ErrDiskFull)
	}
	pools, err := s.client.ListPools(ctx)
	s.ok(err)
	equal(s.rig, "pools", len(pools), 0)
	expectFiles(s.rig, poolFileSizes(s.rig, s.servers...))
}

func TestClientsGrowASpreadPoolAtOnce(t *testing.T) {
	s := newSpread(t, "--backend", "hstore-cc")
	keys := s.stock()
	other := s.open(s.connectTo(2, 1, 0))
	for size := int64(2); size < 8; size += 2 {
		smaller := inBackground(func() error { return other.Grow(ctx, 3*size*poolUnit) })
		s.ok(s.pool.Grow(ctx, 3*(size+1)*poolUnit))
		err := <-smaller
		if err != nil {
			s.fails(err, mcas.ErrInvalid, "shrink")
		}
		each := (size + 1) * poolUnit
		expectFiles(s.rig, poolFileSizes(s.rig, s.servers...), each, each, each)
		equal(s.rig, "size", s.info().Size, 3*each)
	}
	s.sameKeys(s.scanAll("next:", 1000), keys)
}

// reserver is a client that stops between the two phases of a growth.
type reserver struct {
	*testserver.Raw
	rig *rig
}

func newReserver(r *rig) reserver {
	raw := testserver.DialRaw(r.T, r.server.Address())
	raw.Greet(poolName)
	return reserver{raw, r}
}

func (r reserver) ask(phase, size uint64, want status.Code) {
	r.rig.Helper()
	reply, text := r.Call(wire.Request{Op: wire.OpGrowPool, Pool: 1, Offset: phase, Size: size, TimeoutMS: 30_000}, "", nil)
	if reply.Status != want {
		r.rig.Fatalf("phase %d of a growth to %d gives %v, not %v: %s", phase, size, reply.Status, want, text)
	}
}

func TestReservedSpaceIsGivenBack(t *testing.T) {
	for _, backend := range []string{"hstore", "hstore-cc"} {
		t.Run(backend, func(t *testing.T) {
			t.Parallel()
			r := &rig{T: t, server: testserver.Start(t, testserver.Options{Data: testserver.FolderIn(t, ""), Backend: backend})}
			var err error
			r.client, err = mcas.Connect(ctx, r.server.Address())
			r.ok(err)
			defer r.client.Close()
			r.pool = r.create(poolName, poolUnit)
			files := func() []int64 { return poolFileSizes(r, r.server) }

			first, second := newReserver(r), newReserver(r)
			first.ask(wire.GrowReserve, 4*poolUnit, status.OK)
			second.ask(wire.GrowReserve, 3*poolUnit, status.OK)
			expectFiles(r, files(), 4*poolUnit)
			equal(r, "size", r.info().Size, poolUnit)
			first.ask(wire.GrowRelease, 0, status.OK)
			first.ask(wire.GrowRelease, 0, status.OK)
			first.ask(wire.GrowRelease+1, poolUnit, status.Protocol)
			expectFiles(r, files(), 3*poolUnit)

			// A third client grows into part of the reservation, and keeps its view when that client dies.
			r.ok(r.pool.Grow(ctx, 2*poolUnit))
			value := noise(poolUnit+mib, 0)
			r.put("large", value)
			view := r.view("large")
			r.ok(second.Close())
			r.eventually("the dead client's space is back", func() bool { return files()[0] == 2*poolUnit })
			r.same(view.Bytes(), value)
			r.ok(view.Close(ctx))
			r.holds("large", value)

			newReserver(r).ask(wire.GrowReserve, 4*poolUnit, status.OK)
			r.server.Restart()
			expectFiles(r, files(), 2*poolUnit)
			r.holds("large", value)
		})
	}
}
