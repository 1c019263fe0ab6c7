package shard_test

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"runtime"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/mapstore"
)

type storage func(pmem.Waker) (*catalog.Catalog, error)

func inMemory(pmem.Waker) (*catalog.Catalog, error) { return mapstore.NewCatalog(), nil }

func onDisk(path string, engine store.Engine, power bool) storage {
	return func(waker pmem.Waker) (*catalog.Catalog, error) {
		folder, err := pmem.OpenDirectory(path, waker)
		return &catalog.Catalog{Folders: []pmem.Folder{folder}, Engine: engine, Power: power}, err
	}
}

// runInProcess returns the address of a shard that runs until the test ends.
func runInProcess(t testing.TB, storage storage) string {
	s, err := shard.New(shard.Options{
		Address: netip.MustParseAddrPort("127.0.0.1:0"), Core: -1, Storage: storage, Log: slog.New(slog.DiscardHandler),
	})
	check(t, err)
	ended := make(chan error)
	go func() { ended <- s.Run() }()
	t.Cleanup(func() {
		s.Stop()
		check(t, errors.Join(<-ended, s.Close()))
	})
	return s.Address().String()
}

func TestSmallOperationsAllocateNothing(t *testing.T) {
	for name, storage := range map[string]storage{
		"mapstore":        inMemory,
		"hstore-process":  onDisk(testserver.Folder(t), store.HStore, false),
		"hstore-power":    onDisk(testserver.Folder(t), store.HStore, true),
		"hstore-cc-power": onDisk(testserver.Folder(t), store.HStoreCC, true),
	} {
		for _, transport := range testserver.Transports() {
			t.Run(name+"/"+transport, func(t *testing.T) {
				client := must(mcas.Connect(ctx, transport+"://"+runInProcess(t, storage)))
				defer client.Close()
				pool, value := must(client.CreatePool(ctx, poolName, poolSize)), make([]byte, 100)
				const rounds = 200
				var before, after runtime.MemStats
				for range 2 { // The first time, buffers grow.
					runtime.ReadMemStats(&before)
					for range rounds {
						check(t, errors.Join(pool.Put(ctx, "k", value[:8]), pool.Put(ctx, "k", value)))
						must(pool.GetInto(ctx, "k", value))
						check(t, pool.Erase(ctx, "k"))
						must(pool.Exists(ctx, "k"))
					}
					runtime.ReadMemStats(&after)
				}
				// The runtime allocates now and then for itself.
				if count := after.Mallocs - before.Mallocs; count > rounds/4 {
					t.Fatalf("%d rounds of five calls allocated %d times", rounds, count)
				}
			})
		}
	}
}

// hostileSeeds returns one request of every kind in a row, and copies of that with a few bytes changed.
func hostileSeeds() [][]byte {
	large := make([]byte, wire.InlineLimit+1)
	valid := bytes.Join([][]byte{
		frame(wire.OpPut, 1, 3, "k", []byte("one")), frame(wire.OpGet, 2, 9, "k", nil), frame(wire.OpStat, 3, 12, "k", nil),
		frame(wire.OpPutRange, 4, 1, "k", []byte("x")), frame(wire.OpGetRange, 5, 2, "k", nil),
		frame(wire.OpGetAfter, 6, 2, "k", []byte("x")), frame(wire.OpRename, 7, 0, "k", []byte("l")),
		frame(wire.OpSearch, 8, 0, "", wire.Marshal(&wire.Search{Expression: "regex:.*", Limit: 3})),
		frame(wire.OpConfigurePool, 9, 0, "", []byte("RemoveIndex::")), frame(wire.OpErase, 10, 0, "l", nil),
		frame(wire.OpInvoke, 18, 1, "k", append(wire.Invocation{RequestLen: 1}.Append(nil), 'x')),
		frame(wire.OpInvokePut, 19, 2, "k", append(wire.Invocation{Flags: wire.ADODetached, RequestLen: 1}.Append(nil), "xy"...)),
		frame(wire.OpRelease, 11, 0, "", nil), frame(wire.OpPoolInfo, 12, 0, "", nil), frame(wire.OpListPools, 13, 0, "", nil),
		frame(wire.OpMark, 20, wire.MarkPin, "k", nil), frame(wire.OpCluster, 21, 0, "", nil),
		frame(wire.OpLocate, 22, 0, "", wire.Marshal(&wire.OpenPool{Name: poolName})),
		frame(wire.OpStatistics, 14, 0, "", nil), frame(wire.OpClosePool, 15, 0, "", nil),
		frame(wire.OpDeletePool, 16, 0, "", wire.Marshal(&wire.OpenPool{Name: poolName})), frame(wire.OpGoodbye, 17, 0, "", nil),
	}, nil)
	seeds := [][]byte{valid, bytes.Join([][]byte{frame(wire.OpPut, 1, len(large), "k", nil), large, frame(wire.OpGet, 2, len(large), "k", nil)}, nil)}
	random := rand.New(rand.NewPCG(5, 5))
	for range 150 {
		changed := bytes.Clone(valid)
		for range 1 + random.IntN(4) {
			changed[random.IntN(len(changed))] ^= 1 << random.IntN(8)
		}
		seeds = append(seeds, changed)
	}
	return seeds
}

// tamed keeps a stream from asking for much memory or time, which a client has every right to do.
func tamed(stream []byte) []byte {
	stream = bytes.Clone(stream)
	var request wire.Request
	for rest := stream; len(rest) >= wire.RequestSize && request.Decode(rest) == nil; {
		if request.TimeoutMS %= 200; request.Op == wire.OpGrowPool || request.Op == wire.OpOpenPool {
			request.Op = wire.OpPoolInfo
		}
		request.Encode(rest)
		rest = rest[min(uint64(len(rest)), uint64(request.FrameLen())+request.StreamLen()):]
	}
	return stream
}

func FuzzShardSurvivesAnyBytes(f *testing.F) {
	for _, seed := range hostileSeeds() {
		f.Add(seed)
	}
	address := runInProcess(f, inMemory)
	client := must(mcas.Connect(ctx, address))
	defer client.Close()
	must(client.CreatePool(ctx, poolName, poolSize))
	bystander := must(client.CreatePool(ctx, "bystander", poolSize))
	check(f, bystander.Put(ctx, "k", []byte("untouched")))
	// However much of a frame the stream leaves open, these zeros complete it and then break the protocol.
	padding := make([]byte, 2*wire.RequestSize+wire.MaxKey+wire.MaxRequestBody)

	f.Fuzz(func(t *testing.T, stream []byte) {
		raw := testserver.DialRaw(t, address)
		check(t, raw.SetLinger(0)) // Fuzzing would use up the ports otherwise.
		raw.Greet(poolName)
		go raw.Write(append(tamed(stream), padding...)) //nolint:errcheck // The shard hangs up part way.
		replies, err := io.ReadAll(raw)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the shard neither answered nor hung up")
		}
		for reply := new(wire.Reply); len(replies) >= wire.ReplySize; {
			check(t, reply.Decode(replies))
			length := wire.ReplySize + int(reply.BodyLen)
			if reply.Form == wire.FormStreamed {
				length += int(reply.Size)
			}
			replies = replies[min(length, len(replies)):]
		}
		if value := must(bystander.Get(ctx, "k")); string(value) != "untouched" {
			t.Fatalf("another pool now holds %q", value)
		}
	})
}
