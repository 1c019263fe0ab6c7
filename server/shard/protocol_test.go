package shard_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	poolName = "pool"
	poolSize = 32 << 20
	patient  = 600_000 // milliseconds
)

var ctx = context.Background()

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a server with a pool, and a well-behaved client to show that it still serves.
type rig struct {
	*testing.T
	server *testserver.Server
	client *mcas.Client
	pool   *mcas.Pool
}

func newRig(t *testing.T, wrapper ...string) *rig {
	t.Parallel()
	options := testserver.Defaults()
	options.Wrapper = wrapper
	r := &rig{T: t, server: testserver.Start(t, options)}
	r.client = must(mcas.Connect(ctx, r.server.Address()))
	t.Cleanup(func() { _ = r.client.Close() })
	r.pool = must(r.client.CreatePool(ctx, poolName, poolSize))
	return r
}

func (r *rig) greeted() *testserver.Raw {
	raw := testserver.DialRaw(r, r.server.Address())
	raw.Greet(poolName)
	return raw
}

func (r *rig) holds(key string, want []byte) {
	r.Helper()
	if got, err := r.pool.Get(ctx, key); err != nil || !bytes.Equal(got, want) {
		r.Fatalf("key %s has %d bytes, %.20q: %v", key, len(got), got, err)
	}
}

func (r *rig) stillServes() {
	r.Helper()
	check(r, r.pool.Put(ctx, "alive", []byte("yes")))
	r.holds("alive", []byte("yes"))
}

func (r *rig) awaitUsed(what string, holds func(used int64) bool) {
	r.Helper()
	testserver.Eventually(r, what, func() bool { return holds(must(r.pool.Info(ctx)).Used) })
}

// drain returns what arrives until the server hangs up.
func (r *rig) drain(raw *testserver.Raw) []byte {
	r.Helper()
	rest, err := io.ReadAll(raw)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		r.Fatal("the server did not hang up")
	}
	return rest
}

func frame(op wire.Op, id uint32, size int, key string, body []byte) []byte {
	return testserver.Frame(wire.Request{Op: op, ID: id, Pool: 1, TimeoutMS: patient, Size: uint64(size)}, key, body)
}

func TestMalformedInputEndsOnlyItsConnection(t *testing.T) {
	r := newRig(t)
	preamble := string(wire.AppendPreamble(nil))
	tests := []struct {
		greeted bool
		sent    string
		code    status.Code
		text    string
	}{
		{false, "GET / HTTP/1.1\r\n\r\n", status.Protocol, "not an MCAS client"},
		{false, "MCAS\x63\x00\x00\x00", status.VersionMismatch, "version 99 and this end speaks version 1"},
		{false, preamble + string(frame(wire.OpGet, 1, 0, "k", nil)), status.Protocol, "hello"},
		{false, preamble + string(frame(wire.OpHello, 1, 0, "", []byte("no table"))), status.Protocol, "control message"},
		{true, string(frame(wire.OpHello, 1, 0, "", wire.Marshal(&wire.Hello{}))), status.Protocol, "hello"},
		{true, string(frame(200, 1, 0, "", nil)), status.Protocol, "unknown operation 200"},
		{true, string(testserver.Frame(wire.Request{Op: wire.OpGet, Flags: 0x80}, "", nil)), status.Protocol, "unknown flags"},
		{true, string(frame(wire.OpSearch, 1, 0, "", make([]byte, wire.MaxRequestBody+1))[:wire.RequestSize]), status.Protocol, "over the limit"},
		{true, string(frame(wire.OpPut, 1, wire.MaxValue+1, "k", nil)), status.Protocol, "over the limit"},
		{true, string(frame(wire.OpPut, 1, 5, "k", []byte("four"))), status.Protocol, "does not fit"},
	}
	for _, test := range tests {
		raw := testserver.DialRaw(t, r.server.Address())
		if test.greeted {
			raw.Greet(poolName)
		}
		raw.Send([]byte(test.sent))
		reply, text := raw.Reply()
		if reply.ID != 0 || reply.Status != test.code || !strings.Contains(string(text), test.text) || len(r.drain(raw)) > 0 {
			t.Errorf("%.50q gave %+v: %s", test.sent, reply, text)
		}
		r.stillServes()
	}
	if counters := must(r.client.Statistics(ctx)); counters["dismissed_connection_count"] != uint64(len(tests)) || counters["client_count"] != 1 {
		t.Errorf("after %d dismissals the statistics are %v", len(tests), counters)
	}
}

func TestBadRequestsLeaveTheConnectionUsable(t *testing.T) {
	r := newRig(t)
	r.stillServes()
	raw := r.greeted()
	open := func(request wire.OpenPool) []byte { return wire.Marshal(&request) }
	for _, test := range []struct {
		header wire.Request
		body   []byte
		code   status.Code
	}{
		{wire.Request{Op: wire.OpGet, Pool: 2}, nil, status.Invalid},
		{wire.Request{Op: wire.OpRelease, Pool: 1, Offset: 7}, nil, status.Invalid},
		{wire.Request{Op: wire.OpRelease, Flags: wire.FlagView, Pool: 1, Offset: 7}, nil, status.Invalid},
		{wire.Request{Op: wire.OpGetRange, Pool: 1, Offset: 1<<64 - 1, Size: 2}, nil, status.OutOfBounds},
		{wire.Request{Op: wire.OpGetRange, Flags: wire.FlagClip, Pool: 1, Offset: 4}, nil, status.OutOfBounds},
		{wire.Request{Op: wire.OpPutRange, Pool: 1, Offset: 1<<64 - 1, Size: 2}, []byte("xx"), status.OutOfBounds},
		{wire.Request{Op: wire.OpGetAfter, Pool: 1, Size: 1<<64 - 1}, []byte("yes!"), status.TensorMismatch},
		{wire.Request{Op: wire.OpRename, Pool: 1}, make([]byte, wire.MaxKey+1), status.TooLarge},
		{wire.Request{Op: wire.OpGrowPool, Pool: 1, Size: 1<<64 - 1}, nil, status.TooLarge},
		{wire.Request{Op: wire.OpSearch, Pool: 1}, []byte("no table"), status.Protocol},
		{wire.Request{Op: wire.OpOpenPool, Pool: 2}, open(wire.OpenPool{}), status.Invalid},
		{wire.Request{Op: wire.OpOpenPool, Pool: 2}, open(wire.OpenPool{Name: "new", Create: true}), status.Invalid},
		{wire.Request{Op: wire.OpOpenPool, Pool: 1}, open(wire.OpenPool{Name: "new", Create: true, Size: 1}), status.Invalid},
		{wire.Request{Op: wire.OpOpenPool, Pool: 2}, open(wire.OpenPool{Name: "new", Create: true, Size: 1, ExpectedCount: 1<<64 - 1}), status.OK},
	} {
		test.header.TimeoutMS = patient
		if reply, text := raw.Call(test.header, "alive", test.body); reply.Status != test.code || reply.ID == 0 {
			t.Errorf("%+v gave %+v: %s", test.header, reply, text)
		}
	}
	if _, value := raw.Call(wire.Request{Op: wire.OpGet, Pool: 1, Size: 3}, "alive", nil); string(value) != "yes" {
		t.Fatalf("the value is now %q", value)
	}
}

func TestPipelinedRequestsApplyInOrderHoweverTheyArrive(t *testing.T) {
	r := newRig(t)
	large := bytes.Repeat([]byte("L"), wire.InlineLimit+1)
	stream := bytes.Join([][]byte{
		frame(wire.OpPut, 1, 3, "k", []byte("one")), frame(wire.OpGet, 2, 1<<20, "k", nil),
		frame(wire.OpPut, 3, len(large), "k", nil), large, frame(wire.OpGet, 4, 1<<20, "k", nil),
		frame(wire.OpErase, 5, 0, "k", nil), frame(wire.OpGet, 6, 1<<20, "k", nil),
	}, nil)
	for _, piece := range []int{len(stream), 1000, 7} {
		raw := r.greeted()
		for rest := stream; len(rest) > 0; rest = rest[min(piece, len(rest)):] {
			raw.Send(rest[:min(piece, len(rest))])
		}
		for i, want := range []string{"", "one", "", string(large), "", ""} {
			reply, value := raw.Reply()
			if reply.Form == wire.FormStreamed {
				value = raw.Take(int(reply.Size))
			}
			if reply.ID != uint32(i+1) || string(value) != want || (reply.Status == status.KeyNotFound) != (i == 5) {
				t.Fatalf("in pieces of %d, reply %d is %+v with %.20q", piece, i+1, reply, value)
			}
		}
	}
}

func TestUnfinishedPutLeavesTheOldValueAndNoSpace(t *testing.T) {
	r := newRig(t)
	old := bytes.Repeat([]byte("o"), 4<<20)
	check(t, r.pool.Put(ctx, "k", old))
	before := must(r.pool.Info(ctx)).Used
	for _, op := range []wire.Op{wire.OpPut, wire.OpPutRange} {
		for _, timeoutMS := range []uint32{patient, 100} {
			raw := r.greeted()
			raw.Send(testserver.Frame(wire.Request{Op: op, ID: 9, Pool: 1, TimeoutMS: timeoutMS, Size: 4 << 20}, "k", nil))
			raw.Send(make([]byte, 1000))
			r.holds("k", old)
			if timeoutMS == patient {
				raw.Send(make([]byte, 1<<20))
				r.awaitUsed("the space is reserved", func(used int64) bool { return used > before })
				check(t, raw.Close())
			} else if rest := r.drain(raw); len(rest) > 0 {
				t.Fatalf("half a put was answered with %q", rest)
			}
			r.awaitUsed("the space is free", func(used int64) bool { return used == before })
			r.holds("k", old)
		}
	}
}

func TestStalledReaderDelaysARangeWriteOnlyUntilItsDeadline(t *testing.T) {
	r := newRig(t)
	const size = 24 << 20 // more than the sockets hold
	check(t, r.pool.Put(ctx, "k", make([]byte, size)))
	raw := r.greeted()
	raw.Call(wire.Request{Op: wire.OpGet, Pool: 1, TimeoutMS: 300, Size: size}, "k", nil)
	r.stillServes()
	check(t, r.pool.PutDirectOffset(ctx, "k", size-3, []byte("new")))
	if got := r.drain(raw); len(got) == size || bytes.Contains(got, []byte("n")) {
		t.Fatalf("the reader got %d bytes, or a changed one", len(got))
	}
}

func TestWaitingRequestEndsAtItsDeadline(t *testing.T) {
	r := newRig(t)
	check(t, r.pool.Put(ctx, "k", make([]byte, 1<<20)))
	view := must(r.pool.View(ctx, "k"))
	reply, text := r.greeted().Call(wire.Request{Op: wire.OpPutRange, Pool: 1, TimeoutMS: 50, Size: 3}, "k", []byte("new"))
	if reply.Status != status.Timeout || reply.MaybeApplied || !strings.Contains(string(text), "view") {
		t.Fatalf("got %+v: %s", reply, text)
	}
	check(t, view.Close(ctx))
	r.holds("k", make([]byte, 1<<20))
}

func TestClientThatNeverReadsIsHeldBack(t *testing.T) {
	r := newRig(t)
	const requests = 20_000 // whose replies have 320 MiB
	check(t, r.pool.Put(ctx, "k", make([]byte, wire.InlineLimit)))
	raw := r.greeted()
	go raw.Write(bytes.Repeat(frame(wire.OpGet, 1, wire.InlineLimit, "k", nil), requests)) //nolint:errcheck // It ends with the connection.
	time.Sleep(300 * time.Millisecond)
	r.stillServes()
	if answered := must(r.client.Statistics(ctx))["op_get_count"]; answered > requests/4 {
		t.Fatalf("the server queued %d replies", answered)
	}
	must(io.CopyN(io.Discard, raw, requests*(wire.ReplySize+wire.InlineLimit)))
}

func TestRunningOutOfDescriptorsIsNotTheEnd(t *testing.T) {
	r := newRig(t, "prlimit", "--nofile=40")
	clients := make(chan error)
	const count = 60
	for range count {
		go func() {
			client, err := mcas.Connect(ctx, "tcp://"+r.server.Address(), mcas.WithTimeout(testserver.Scale(time.Second)))
			if time.Sleep(100 * time.Millisecond); err == nil {
				err = client.Close()
			}
			clients <- err
		}()
	}
	for range count {
		if err := <-clients; err != nil && !errors.Is(err, mcas.ErrTimeout) {
			t.Error(err)
		}
		r.stillServes()
	}
	r.greeted()
	if log := r.server.Log(); strings.Count(log, "open files\" shard") != 1 {
		t.Fatal("the log should name the limit once")
	}
}
