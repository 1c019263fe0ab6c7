package mcas_test

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// lie is how a server's replies differ from the right ones. The zero value changes nothing.
type lie struct {
	after   uint8 // right replies come first
	lasting bool  // all later replies are wrong too
	hangUp  bool  // after the reply
	idSkew  int8
	code    int16
	form    uint8  // 1 more than the form to claim
	size    uint64 // 1 more than the size to claim
	cut     uint16 // this many bytes are missing from the body or the stream
	at      uint16 // where patch goes in the body
	patch   []byte
}

func (l lie) tell(reply *wire.Reply, body []byte) []byte {
	reply.ID, reply.Status = reply.ID+uint32(l.idSkew), status.Code(l.code)
	if l.form > 0 {
		reply.Form = wire.Form(l.form - 1)
	}
	// A client rightly makes room for any value that its machine could hold, so those sizes are left out.
	if l.size > mib {
		reply.Size = l.size | 1<<47
	} else if l.size > 0 {
		reply.Size = l.size - 1
	}
	body = body[:max(len(body)-int(l.cut), 0)]
	at := int(l.at) % (len(body) + 1)
	return append(append(body[:at:at], l.patch...), body[min(at+len(l.patch), len(body)):]...)
}

// liar is a server in which every key has a value, and which tells its lie once it is armed.
type liar struct {
	lie
	armed     atomic.Bool
	replies   atomic.Int64
	localName uint64
	pool      int // a file with the values
}

var (
	lieTensor = mcas.TensorInfo{DType: "uint8", Shape: []int64{8}}
	lieValues = map[string][]byte{
		"small": filled(8, 'v'), "large": filled(2*wire.InlineLimit, 'v'), "tensor": append(tensor.Info(lieTensor).Header(), filled(8, 'v')...),
	}
)

// truth returns the right reply, and its body or stream.
func (s *liar) truth(request wire.Request, key string, mapped bool) (wire.Reply, []byte) {
	reply, value := wire.Reply{ID: request.ID}, lieValues[key]
	info := wire.PoolInfo{Name: poolName, Identity: 1, Size: mib, Medium: "file", Mapped: mapped}
	switch request.Op {
	case wire.OpHello:
		return reply, wire.Marshal(&wire.Welcome{Session: 1, LocalSocket: s.localName, Ticket: "t", Proof: "p"})
	case wire.OpOpenPool, wire.OpPoolInfo:
		return reply, wire.Marshal(&info)
	case wire.OpListPools:
		return reply, wire.Marshal(&wire.PoolList{Pools: []wire.PoolInfo{info, info}})
	case wire.OpStatistics:
		return reply, wire.Marshal(&wire.Statistics{Counters: []wire.Counter{{Name: "count", Value: 1}}})
	case wire.OpSearch:
		return reply, wire.Marshal(&wire.Matches{Keys: []string{"large", "small"}})
	case wire.OpStat:
		reply.Size = uint64(len(value))
		return reply, wire.KeyInfo{}.Append(nil)
	case wire.OpInvoke, wire.OpInvokePut:
		value = wire.AppendResponse(nil, 0, value)
	case wire.OpGetRange, wire.OpGetAfter:
		value = value[:min(uint64(len(value)), request.Size)]
	case wire.OpGet:
	default:
		return reply, nil
	}
	if reply.Size = uint64(len(value)); reply.Size > wire.InlineLimit {
		if reply.Form = wire.FormStreamed; request.Flags&wire.FlagMapped != 0 && !request.Op.IsInvocation() {
			reply.Form, value = wire.FormLocated, wire.Location{Pin: 1}.Append(nil)
		}
	}
	return reply, value
}

func (s *liar) serve(conn io.ReadWriter) {
	rings, local := conn.(polledRings)
	_, _ = conn.Write(wire.AppendPreamble(nil))
	_, _ = io.CopyN(io.Discard, conn, wire.PreambleSize)
	var request wire.Request
	for header := make([]byte, wire.RequestSize); errOf(io.ReadFull(conn, header)) == nil && request.Decode(header) == nil; {
		key := make([]byte, request.KeyLen)
		_, _ = io.ReadFull(conn, key)
		_, _ = io.CopyN(io.Discard, conn, int64(request.BodyLen)+int64(request.StreamLen()))
		reply, body := s.truth(request, string(key), local)
		if local && request.Op == wire.OpOpenPool {
			_ = rings.SendFile(s.pool)
		}
		// A false welcome could send a client that shares memory to a socket that is not this test's.
		lying := s.armed.Load() && (s.localName == 0 || request.Op != wire.OpHello) && request.Op != wire.OpGoodbye
		if lying {
			n := s.replies.Add(1) - 1
			if lying = n == int64(s.after) || s.lasting && n > int64(s.after); lying {
				body = s.tell(&reply, body)
			}
		}
		frame := replyFrame(reply, body)
		if reply.Form == wire.FormStreamed {
			frame = append(replyFrame(reply, nil), body...)
		}
		if _, _ = conn.Write(frame); lying && s.hangUp {
			return
		}
	}
}

// polledRings blocks, as a socket does. What the liar writes always fits.
type polledRings struct{ *shm.Conn }

func (r polledRings) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		if n, err = r.Conn.Read(p); n == 0 && err == nil && r.Arm(transport.Readable) {
			transport.Await(r.Descriptor(), transport.Readable, time.Second)
			err = r.Acknowledge()
		}
	}
	return n, err
}

// shareMemory serves a local socket until the test ends.
func (s *liar) shareMemory(r *rig) {
	s.localName = rand.Uint64() | 1
	listener, err := shm.Listen(s.localName)
	r.ok(err)
	s.pool, err = unix.MemfdCreate("pool", unix.MFD_CLOEXEC)
	r.ok(err)
	r.ok(errOf(unix.Write(s.pool, lieValues["large"])))
	var group sync.WaitGroup
	var over atomic.Bool
	group.Go(func() {
		for !over.Load() {
			transport.Await(listener, transport.Readable, time.Second)
			if socket, _, err := unix.Accept4(listener, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC); err == nil {
				group.Go(func() {
					if conn, err := shm.Adopt(socket); err == nil {
						defer conn.Close()
						s.serve(polledRings{conn})
					}
				})
			}
		}
	})
	r.Cleanup(func() {
		over.Store(true)
		_ = unix.Shutdown(listener, unix.SHUT_RDWR)
		group.Wait()
		r.ok(errors.Join(unix.Close(listener), unix.Close(s.pool)))
	})
}

// believer makes one kind of call. Reads go to buffer, which is as long as key's value.
type believer func(ctx context.Context, r *rig, key string, buffer []byte) error

var believers = []believer{
	func(ctx context.Context, r *rig, key string, _ []byte) error { return errOf(r.pool.Get(ctx, key)) },
	func(ctx context.Context, r *rig, key string, b []byte) error {
		n, err := r.pool.GetScatter(ctx, key, [][]byte{b[:3], nil, b[3:]})
		equal(r, "the length fits the buffer", err != nil || n <= len(b), true)
		return err
	},
	func(ctx context.Context, r *rig, key string, b []byte) error {
		err := r.pool.GetDirectOffset(ctx, key, 0, b)
		equal(r, "the range is filled", err != nil || b[len(b)-1] != untouched, true)
		return err
	},
	func(ctx context.Context, r *rig, _ string, b []byte) error {
		err := r.pool.GetTensor(ctx, "tensor", lieTensor, b[:8])
		equal(r, "the tensor is filled", err != nil || b[7] != untouched, true)
		return err
	},
	func(ctx context.Context, r *rig, key string, _ []byte) error {
		view, err := r.pool.View(ctx, key)
		if err != nil {
			return err
		}
		uniform(view.Bytes()) // All of it must be readable.
		return view.Close(ctx)
	},
	func(ctx context.Context, r *rig, key string, b []byte) error {
		items := []mcas.Item{{Key: key, Value: b}, {Key: "small", Value: b[:8]}, {Key: key, Value: b}}
		return errors.Join(r.pool.GetDirectMany(ctx, items), r.pool.PutMany(ctx, items), r.pool.GetMany(ctx, items),
			r.pool.ExistsMany(ctx, items), r.pool.EraseMany(ctx, items), items[0].Err)
	},
	func(ctx context.Context, r *rig, key string, b []byte) error {
		return errors.Join(r.pool.Put(ctx, key, b), r.pool.PutDirectOffset(ctx, key, 0, b), r.pool.Rename(ctx, key, "new"), r.pool.Erase(ctx, key))
	},
	func(ctx context.Context, r *rig, key string, b []byte) error {
		return errors.Join(errOf(r.pool.AsyncGetDirect(ctx, key, b).Wait()), errOf(r.pool.AsyncPut(ctx, key, b).Wait()))
	},
	func(ctx context.Context, r *rig, key string, b []byte) error {
		return errors.Join(errOf(r.pool.InvokeADO(ctx, key, b, 0)), errOf(r.pool.InvokePutADO(ctx, key, nil, b, 0)),
			r.pool.InvokeADOMany(ctx, []mcas.Invocation{{Key: key}, {Key: key, Request: b}}))
	},
	func(ctx context.Context, r *rig, key string, _ []byte) error {
		return errors.Join(errOf(r.pool.Stat(ctx, key)), errOf(r.pool.StatTensor(ctx, "tensor")), errOf(r.pool.Exists(ctx, key)))
	},
	func(ctx context.Context, r *rig, _ string, _ []byte) error {
		for _, err := range r.pool.Keys(ctx, "next:") {
			if err != nil {
				return err
			}
		}
		_, _, err := r.pool.Find(ctx, "next:", 0)
		return err
	},
	func(ctx context.Context, r *rig, _ string, _ []byte) error {
		return errors.Join(errOf(r.pool.Attribute(ctx, mcas.AttributePercentUsed, "")), errOf(r.client.ListPools(ctx)), errOf(r.client.Statistics(ctx)),
			r.pool.Grow(ctx, mib), r.pool.Configure(ctx, "RemoveIndex::"), r.client.DeletePool(ctx, "other"), r.pool.Close(ctx))
	},
	func(ctx context.Context, r *rig, key string, _ []byte) error {
		client, err := mcas.Connect(ctx, r.transport)
		if err != nil {
			return err
		}
		defer client.Close()
		pool, err := client.CreatePool(ctx, poolName, mib)
		if err != nil {
			return err
		}
		return errOf(pool.Get(ctx, key))
	},
}

// untouched fills a buffer before a call. No reply has this byte.
const untouched = 0xEE

// believe makes calls to a server that lies, and returns their errors once it has checked what must always hold.
func believe(t *testing.T, call believer, local, large bool, l lie, timeout time.Duration) error {
	l.patch = []byte(strings.ReplaceAll(string(l.patch[:min(len(l.patch), kib)]), string([]byte{untouched}), "\xef"))
	r, server, key := &rig{T: t, transport: "tcp://"}, &liar{lie: l}, map[bool]string{false: "small", true: "large"}[large]
	if local {
		r.transport = "shm://"
		server.shareMemory(r)
	}
	r.transport += fakeServer(t, func(conn net.Conn) {
		_ = conn.(*net.TCPConn).SetLinger(0) // Fuzzing would use up the ports otherwise.
		server.serve(conn)
	})
	var err error
	r.client, err = mcas.Connect(ctx, r.transport)
	r.ok(err)
	t.Cleanup(func() { _ = r.client.Close() })
	r.pool = r.open(r.client)

	const margin = 64
	size := len(lieValues[key])
	memory := filled(size+2*margin, untouched)
	hang := time.AfterFunc(timeout+testserver.Scale(time.Minute), func() { panic("a call has outlived its deadline") })
	defer hang.Stop()
	server.armed.Store(true)
	err = call(r.within(timeout), r, key, memory[margin:][:size])
	server.armed.Store(false)

	r.same(append(memory[:margin:margin], memory[margin+size:]...), filled(2*margin, untouched))
	if _, typed := errors.AsType[*mcas.Error](err); err != nil && !typed {
		t.Fatalf("%#v has no status", err)
	}
	if err != nil && strings.ContainsFunc(strings.ReplaceAll(err.Error(), "\n", ""), unicode.IsControl) {
		t.Fatalf("%q is not safe to print", err)
	}
	return err
}

// Without this, the fuzzer might never get past a first reply.
func TestLiarCanTellTheTruth(t *testing.T) {
	for i := range 4 * len(believers) {
		if err := believe(t, believers[i/4], i&1 != 0, i&2 != 0, lie{}, time.Minute); err != nil {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func TestScanThatMakesNoProgressEnds(t *testing.T) {
	scan := func(ctx context.Context, r *rig, _ string, _ []byte) (err error) {
		for _, err = range r.pool.Keys(ctx, "next:") { //nolint:revive // The last error is all that matters.
		}
		return err
	}
	stuck := lie{lasting: true, cut: kib, patch: wire.Marshal(&wire.Matches{More: true, Next: "same"})}
	wantError(t, believe(t, scan, false, false, stuck, time.Minute), mcas.ErrProtocol, "no progress")
}

func FuzzClientSurvivesAnyServer(f *testing.F) {
	lies := []lie{
		{idSkew: 1}, {hangUp: true, cut: 3}, {size: 5, cut: 4}, {size: 1 << 40}, {patch: filled(12, 0xff)},
		{code: int16(status.InsufficientBuffer), size: 100, lasting: true}, {code: 77, patch: []byte("\x1b[2J")},
		{form: 1 + uint8(wire.FormAgain), lasting: true}, {form: 1 + uint8(wire.FormPushed), after: 1},
	}
	for call := range believers {
		for i, l := range lies {
			f.Add(uint8(call), (call+i)%2 == 0, (call/2+i)%2 == 0, l.after, l.lasting, l.hangUp, l.idSkew, l.code, l.form, l.size, l.cut, l.at, l.patch)
		}
		f.Add(uint8(call), false, false, uint8(0), false, false, int8(0), int16(0), uint8(0), uint64(5), uint16(4), uint16(0), []byte{})
	}
	f.Fuzz(func(t *testing.T, call uint8, local, large bool, after uint8, lasting, hangUp bool,
		idSkew int8, code int16, form uint8, size uint64, cut, at uint16, patch []byte,
	) {
		var before, now runtime.MemStats
		runtime.ReadMemStats(&before)
		l := lie{after % 16, lasting, hangUp, idSkew, code, form, size, cut, at, patch}
		_ = believe(t, believers[int(call)%len(believers)], local, large, l, 20*time.Millisecond)
		if runtime.ReadMemStats(&now); now.HeapSys > before.HeapSys+256*mib {
			t.Fatalf("the heap grew by %d MiB", (now.HeapSys-before.HeapSys)/mib)
		}
	})
}
