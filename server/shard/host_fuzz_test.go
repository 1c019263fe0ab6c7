package shard

import (
	"bytes"
	"errors"
	"log/slog"
	"math"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/hstore"
	"github.com/mcas-go/mcas/server/store/mapstore"
)

const (
	fuzzedTarget   = "target"
	fuzzedDetached = 7
	fuzzedPoolSize = 4 << 20 // Making the pool is most of the work.
)

// hostRig is a shard with one call in flight. The test plays the host, at the far end of real rings.
type hostRig struct {
	*testing.T
	x    *plugins
	call *invocation
	peer *shm.Conn
}

func (r *hostRig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func newHostRig(t *testing.T) *hostRig {
	r, pools := &hostRig{T: t}, mapstore.NewCatalog()
	entry, created, err := pools.Create(pmem.Label{Name: "pool"}, fuzzedPoolSize, 0)
	r.check(err)
	t.Cleanup(func() {
		created.Abandon()
		r.check(entry.Delete())
		pools.Close()
	})
	s := &Shard{limits: DefaultLimits, log: slog.New(slog.DiscardHandler), supervisor: new(supervisor.Supervisor)}
	p := &pool{name: "pool", store: created, handles: 1, users: 1} // The user is the host.
	for key, size := range map[string]int{fuzzedTarget: store.PatchFrom, "large": store.PatchFrom, "small": 8} {
		r.check(created.Put([]byte(key), make([]byte, size), store.Write{}))
	}
	s.setWorking(p)
	s.advancePools()
	r.x, err = s.pluginsOf(p)
	r.check(err)
	r.connect()
	r.startCall()
	return r
}

func (r *hostRig) connect() {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	r.check(err)
	rings, err := shm.Adopt(ends[0])
	r.check(err)
	r.x.host, r.peer = &supervisor.Host{Rings: rings}, shm.Join(ends[1])
	r.Cleanup(r.peer.Close)
	r.check(r.peer.Connected())
}

func (r *hostRig) startCall() {
	x, caller := r.x, &conn{shard: r.x.shard, active: true}
	v := caller.newInvocation(x, []byte(fuzzedTarget))
	detached, err := x.pool.store.Reserve(nil, 100, store.Write{})
	r.check(err)
	detached.Advance(100)
	v.target.exclusive, v.detached, v.detachedKey, v.detachedLen = true, detached, []byte(wire.MemoryKey(fuzzedDetached)), 100
	caller.submit(v)
	r.check(x.send(v))
	x.markSent(v, true)
	r.call, x.sent = v, 1
}

// play sends stream and takes the answers, until nothing moves. Then the host dies.
func (r *hostRig) play(stream []byte) {
	r.run(stream)
	r.x.exit = &outcome{done: true, err: status.Errorf(status.PluginCrashed, "the plugin host died")}
	r.x.wake()
	r.run(nil)
}

func (r *hostRig) run(stream []byte) {
	const mostPasses = 1 << 20
	answers := make([]byte, smallBuffer)
	for range mostPasses {
		written, _ := r.peer.Write(stream) // The shard may have hung up.
		read, _ := r.peer.Read(answers)
		if stream = stream[written:]; !r.x.shard.pass() && written+read == 0 {
			return
		}
	}
	r.Fatal("the shard spins")
}

func (r *hostRig) checkAtRest() {
	x, p := r.x, r.x.pool
	if !r.call.finished || x.host != nil || x.busy || p.working {
		r.Fatalf("call finished: %t, host buried: %t, plugins busy: %t, pool busy: %t", r.call.finished, x.host == nil, x.busy, p.working)
	}
	if x.locks.held.count+len(x.kept) > 0 || p.users != 0 {
		r.Fatalf("left behind: %d locks, kept locks %v, %d users", x.locks.held.count, x.kept, p.users)
	}
	r.check(errors.Join(p.broken, p.store.Fault(), p.store.(*hstore.Pool).Check()))
}

func hostMessage(header link.Header, key string, payload []byte) []byte {
	header.Size = uint64(len(payload))
	return append(header.Append(nil, []byte(key)), payload...)
}

func hostChange(kind store.ChangeKind, key string, payload []byte) []byte {
	return hostMessage(link.Header{Kind: link.Change, Code: int32(kind)}, key, payload)
}

// wholeCall has a message of every kind, in an order that a sound host could send.
func wholeCall() [][]byte {
	ranges := append(store.AppendRange(append(store.AppendRange(nil, 1, 2), "ab"...), 60_000, 1), 'c')
	return [][]byte{
		hostMessage(link.Header{Kind: link.Open, Flags: link.KeepLocked}, "large", nil),
		hostMessage(link.Header{Kind: link.Open, Flags: link.LockOnly}, "small", nil),
		hostMessage(link.Header{Kind: link.Open, Flags: link.Create, Length: 4}, "new", nil),
		hostMessage(link.Header{Kind: link.List}, "", link.Period{To: math.MaxInt64}.Append(nil)),
		hostMessage(link.Header{Kind: link.Find}, "", []byte("prefix:s")),
		hostMessage(link.Header{Kind: link.Info}, "", nil),
		hostChange(store.Set, "new", make([]byte, store.MaxChangeValue+1)),
		hostChange(store.Patch, "large", ranges),
		hostChange(store.Erase, "small", nil),
		hostMessage(link.Header{Kind: link.Commit}, "", nil),
		hostMessage(link.Header{Kind: link.Unlock}, "small", nil),
		hostChange(store.Set, wire.MemoryKey(fuzzedDetached), []byte("kept")),
		hostChange(store.Patch, fuzzedTarget, ranges),
		hostMessage(link.Header{Kind: link.Done}, "", wire.AppendResponse(nil, 0, []byte("done"))),
	}
}

// It shows that the seeds reach a commit, and are not all refused at their first message.
func TestHostThatMakesSenseIsObeyed(t *testing.T) {
	r := newHostRig(t)
	r.play(bytes.Join(wholeCall(), nil))
	r.checkAtRest()
	var value store.Value
	r.check(errors.Join(r.call.err, r.x.pool.store.Get([]byte(fuzzedTarget), &value)))
	if !bytes.HasPrefix(value.Bytes, []byte("\x00ab\x00")) || !bytes.HasSuffix(r.call.responses, []byte("done")) {
		t.Fatalf("the value starts with %q, and the responses are %q", value.Bytes[:4], r.call.responses)
	}
}

func FuzzShardSurvivesAnyHost(f *testing.F) {
	random := rand.New(rand.NewPCG(5, 5))
	for cut := range len(wholeCall()) {
		f.Add(bytes.Join(wholeCall()[:cut], nil))
	}
	for range 150 {
		messages := wholeCall()
		for range 1 + random.IntN(3) {
			if message := messages[random.IntN(len(messages))]; random.IntN(3) == 0 {
				messages[random.IntN(len(messages))] = message
			} else {
				message[random.IntN(min(len(message), 2*link.HeaderSize))] ^= 1 << random.IntN(8)
			}
		}
		f.Add(bytes.Join(messages, nil))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		r := newHostRig(t)
		r.play(stream)
		r.checkAtRest()
	})
}
