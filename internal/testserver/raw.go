package testserver

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/wire"
)

// Raw is a TCP connection on which a test writes frames itself. Any failure of I/O fails the test.
type Raw struct {
	*net.TCPConn
	t      testing.TB
	lastID uint32
}

// DialRaw connects, and checks the server's preamble. It sends nothing.
func DialRaw(t testing.TB, address string) *Raw {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(Scale(30 * time.Second)))
	r := &Raw{TCPConn: conn.(*net.TCPConn), t: t}
	if err := wire.CheckPreamble(r.Take(wire.PreambleSize), "server"); err != nil {
		t.Fatal(err)
	}
	return r
}

// Frame encodes a request. It sets the lengths in the header from key and body.
func Frame(header wire.Request, key string, body []byte) []byte {
	header.KeyLen, header.BodyLen = uint16(len(key)), uint32(len(body))
	frame := make([]byte, wire.RequestSize)
	header.Encode(frame)
	return append(append(frame, key...), body...)
}

// Greet starts a session, and opens the named pool under handle 1.
func (r *Raw) Greet(pool string) {
	r.t.Helper()
	r.Send(wire.AppendPreamble(nil))
	r.succeed(wire.OpHello, &wire.Hello{})
	r.succeed(wire.OpOpenPool, &wire.OpenPool{Name: pool})
}

func (r *Raw) succeed(op wire.Op, message wire.Message) {
	r.t.Helper()
	if reply, text := r.Call(wire.Request{Op: op, Pool: 1, TimeoutMS: 30_000}, "", wire.Marshal(message)); reply.Status != 0 {
		r.t.Fatalf("operation %d: %v: %s", op, reply.Status, text)
	}
}

// Call sends a request under a new id, and returns the next reply.
func (r *Raw) Call(header wire.Request, key string, body []byte) (wire.Reply, []byte) {
	r.t.Helper()
	r.lastID++
	header.ID = r.lastID
	r.Send(Frame(header, key, body))
	return r.Reply()
}

// Send writes b as it is.
func (r *Raw) Send(b []byte) {
	r.t.Helper()
	if _, err := r.Write(b); err != nil {
		r.t.Fatal(err)
	}
}

// Take reads n bytes.
func (r *Raw) Take(n int) []byte {
	r.t.Helper()
	b := make([]byte, n)
	if _, err := io.ReadFull(r, b); err != nil {
		r.t.Fatalf("reading %d bytes: %v", n, err)
	}
	return b
}

// Reply reads a reply and its body.
func (r *Raw) Reply() (wire.Reply, []byte) {
	r.t.Helper()
	var reply wire.Reply
	if err := reply.Decode(r.Take(wire.ReplySize)); err != nil {
		r.t.Fatal(err)
	}
	return reply, r.Take(int(reply.BodyLen))
}
