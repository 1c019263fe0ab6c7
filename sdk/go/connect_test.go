package mcas_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestTransportIsForcedOrChosen(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		equal(r, "forced transport", r.client.Transport(), r.transport)
		client, err := mcas.Connect(ctx, r.server.Address())
		r.ok(err)
		equal(r, "best transport", client.Transport(), "shm")
		r.ok(client.Close())
		r.fails(errOf(mcas.Connect(ctx, r.address(), mcas.WithTimeout(0))), mcas.ErrInvalid, "timeout")
		r.fails(errOf(mcas.Connect(ctx, "smoke://"+r.server.Address())), mcas.ErrInvalid, "transport")
	})
}

func TestRefusedConnection(t *testing.T) {
	t.Parallel()
	r := &rig{T: t}
	// A socket that is bound and does not listen refuses, and keeps its port from everyone else.
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	r.ok(err)
	defer unix.Close(fd)
	r.ok(unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := unix.Getsockname(fd)
	r.ok(err)
	address := fmt.Sprint("127.0.0.1:", bound.(*unix.SockaddrInet4).Port)
	for _, transport := range testserver.Transports() {
		r.fails(errOf(mcas.Connect(ctx, transport+"://"+address)), mcas.ErrUnreachable, address, "refused", "mcas serve")
	}
}

// fakeServer runs serve on each connection, and returns its address.
func fakeServer(t *testing.T, serve func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				serve(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

func replyFrame(header wire.Reply, body []byte) []byte {
	header.BodyLen = uint32(len(body))
	frame := make([]byte, wire.ReplySize)
	header.Encode(frame)
	return append(frame, body...)
}

// answering speaks the protocol properly until a data call comes, and leaves that to answer.
func answering(answer func(id uint32) []byte) func(net.Conn) {
	return func(conn net.Conn) {
		_, _ = conn.Write(wire.AppendPreamble(nil))
		_, _ = io.CopyN(io.Discard, conn, wire.PreambleSize)
		for header := make([]byte, wire.RequestSize); errOf(io.ReadFull(conn, header)) == nil; {
			var request wire.Request
			_ = request.Decode(header)
			_, _ = io.CopyN(io.Discard, conn, int64(request.FrameLen()-wire.RequestSize))
			switch {
			case request.Op == wire.OpHello:
				_, _ = conn.Write(replyFrame(wire.Reply{ID: request.ID}, wire.Marshal(&wire.Welcome{Session: 1})))
			case request.Op.IsControl():
				_, _ = conn.Write(replyFrame(wire.Reply{ID: request.ID}, wire.Marshal(&wire.PoolInfo{Identity: 1})))
			default:
				_, _ = conn.Write(answer(request.ID))
			}
		}
	}
}

func TestPeerThatIsNoServer(t *testing.T) {
	t.Parallel()
	preamble := string(wire.AppendPreamble(nil))
	for _, test := range []struct {
		says string
		want mcas.Status
		text string
	}{
		{"HTTP/1.1 400 Bad Request\r\n", mcas.ErrProtocol, "not an MCAS server"},
		{"MCAS\x63\x00\x00\x00", mcas.ErrVersionMismatch, "version 99 and this end speaks version 1"},
		{preamble + strings.Repeat("\xff", 64), mcas.ErrProtocol, "malformed"},
		{preamble + string(replyFrame(wire.Reply{ID: 1}, []byte("no table"))), mcas.ErrProtocol, "control message"},
		{preamble + string(replyFrame(wire.Reply{Status: status.MaxReached}, []byte("too\x1bmany"))), mcas.ErrMaxReached, "too\ufffdmany"},
		{"", mcas.ErrDisconnected, "lost the connection"},
	} {
		address := fakeServer(t, func(conn net.Conn) {
			if _, _ = io.WriteString(conn, test.says); test.says != "" {
				_, _ = io.Copy(io.Discard, conn)
			}
		})
		wantError(t, errOf(mcas.Connect(ctx, "tcp://"+address)), test.want, test.text)
	}
}

func TestBrokenRepliesNeverReachTheBuffer(t *testing.T) {
	t.Parallel()
	location := wire.Location{}.Append(nil)
	for name, answer := range map[string]func(id uint32) []byte{
		"earlier id":     func(id uint32) []byte { return replyFrame(wire.Reply{ID: id - 1, Size: 1}, []byte("x")) },
		"later id":       func(id uint32) []byte { return replyFrame(wire.Reply{ID: id + 1, Size: 1}, []byte("x")) },
		"too long":       func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Size: 9}, filled(9, 'x')) },
		"wrong size":     func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Size: 1}, filled(9, 'x')) },
		"long stream":    func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Form: wire.FormStreamed, Size: 9}, nil) },
		"empty stream":   func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Form: wire.FormStreamed}, nil) },
		"unasked place":  func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Form: wire.FormLocated}, location) },
		"unknown form":   func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Form: 9}, nil) },
		"failure's form": func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Status: -1, Form: 1}, nil) },
	} {
		t.Run(name, func(t *testing.T) {
			r := fakeRig(t, answer)
			buffer := filled(8, '.')
			r.fails(errOf(r.pool.GetDirect(ctx, "k", buffer)), mcas.ErrProtocol, "malformed")
			r.same(buffer, filled(8, '.'))
		})
	}
}

func fakeRig(t *testing.T, answer func(id uint32) []byte) *rig {
	r := &rig{T: t}
	var err error
	r.client, err = mcas.Connect(ctx, "tcp://"+fakeServer(t, answering(answer)))
	r.ok(err)
	t.Cleanup(func() { _ = r.client.Close() })
	r.pool = r.open(r.client)
	return r
}

func TestServerThatPromisesTooMuch(t *testing.T) {
	t.Parallel()
	r := fakeRig(t, func(id uint32) []byte {
		return replyFrame(wire.Reply{ID: id, Form: wire.FormStreamed, Size: 1 << 47}, nil)
	})
	r.fails(errOf(r.pool.Get(ctx, "k")), mcas.ErrTooLarge, "memory")
	equal(r, "outcome unknown", r.fails(r.pool.Put(ctx, "k", nil), mcas.ErrProtocol).MayHaveBeenApplied, true)

	r = fakeRig(t, func(id uint32) []byte { return replyFrame(wire.Reply{ID: id, Form: wire.FormStreamed, Size: 8}, nil) })
	r.fails(errOf(r.pool.Get(r.within(100*time.Millisecond), "k")), mcas.ErrTimeout)
}

func TestFallsBackToTCPWithoutSharedMemory(t *testing.T) {
	t.Parallel()
	r := &rig{T: t}
	address := fakeServer(t, answering(nil))
	r.fails(errOf(mcas.Connect(ctx, "shm://"+address)), mcas.ErrUnreachable, "same host")
	client, err := mcas.Connect(ctx, address)
	r.ok(err)
	equal(r, "transport", client.Transport(), "tcp")
	r.ok(client.Close())
}

func TestBuildsWithoutCgo(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip("this machine has no Go toolchain")
	}
	build := exec.Command("go", "build", ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
}

func TestStatusesKeepTheOriginalNumbers(t *testing.T) {
	for got, want := range map[mcas.Status]int32{
		mcas.ErrFail: -1, mcas.ErrInvalid: -2, mcas.ErrInsufficientBuffer: -7, mcas.ErrNotSupported: -15,
		mcas.ErrOutOfBounds: -16, mcas.ErrPoolFull: -23, mcas.ErrPoolExists: -28, mcas.ErrTimeout: -30,
		mcas.ErrMaxReached: -31, mcas.ErrKeyExists: -51, mcas.ErrKeyNotFound: -52, mcas.ErrPoolNotFound: -53,
		mcas.ErrTooLarge: -55, mcas.ErrPoolInUse: -56,
	} {
		if int32(got) != want {
			t.Errorf("%q has the number %d, not %d", got, got, want)
		}
	}
}
