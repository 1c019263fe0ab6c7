// Package secure is TLS over a transport.Conn. Only its handshake blocks.
package secure

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/mcas-go/mcas/internal/transport"
)

// HandshakeByte starts what a TLS client sends first, and no preamble of ours.
const HandshakeByte = 0x16

// recordsAtOnce bounds what one Write encrypts, and so what a connection buffers.
const recordsAtOnce = 64 << 10

// Wait blocks until the connection may allow what is wanted, or fails to end the handshake.
type Wait func(want transport.Interest) error

// Conn is an encrypted transport.Conn.
type Conn struct {
	transport.Conn
	tls     *tls.Conn
	adapter adapter
	taken   int // how many of the caller's bytes the adapter holds, encrypted
}

// Client returns the client's end, whose Handshake is still to be made.
func Client(conn transport.Conn, config *tls.Config) *Conn {
	c := &Conn{Conn: conn, adapter: adapter{conn: conn}}
	c.tls = tls.Client(&c.adapter, config)
	return c
}

// Server is Client for the other end. It has read the first bytes already.
func Server(conn transport.Conn, config *tls.Config, first []byte) *Conn {
	c := &Conn{Conn: conn, adapter: adapter{conn: conn, first: first}}
	c.tls = tls.Server(&c.adapter, config)
	return c
}

// Handshake blocks through wait.
func (c *Conn) Handshake(wait Wait) error {
	c.adapter.wait = wait
	defer func() { c.adapter.wait = nil }()
	return c.tls.Handshake()
}

// PeerName returns the common name in the peer's certificate, if it has sent one that was verified.
func (c *Conn) PeerName() string {
	if chains := c.tls.ConnectionState().VerifiedChains; len(chains) > 0 {
		return chains[0][0].Subject.CommonName
	}
	return ""
}

// Read implements transport.Conn. It returns nothing only when the descriptor has nothing more either.
func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.tls.Read(p)
	switch {
	case n > 0 || errors.Is(err, errWouldBlock): // Any other error comes again.
		return n, nil
	case errors.Is(err, io.ErrUnexpectedEOF):
		return 0, io.EOF
	}
	return 0, err
}

// Write implements transport.Conn. Bytes count as sent only when their records have left, so after a 0 the next
// call must start with the same bytes.
func (c *Conn) Write(p []byte) (n int, err error) {
	if c.taken == 0 {
		if c.taken, err = c.tls.Write(p[:min(len(p), recordsAtOnce)]); err != nil {
			return 0, err
		}
	}
	if err := c.adapter.flush(); err != nil || len(c.adapter.unsent) > 0 {
		return 0, err
	}
	n, c.taken = min(c.taken, len(p)), 0
	return n, nil
}

// adapter is the net.Conn that crypto/tls wants. A write never fails half way, which TLS could not recover from.
type adapter struct {
	net.Conn // nil: TLS calls only the methods below
	conn     transport.Conn
	wait     Wait // nil after the handshake
	first    []byte
	unsent   []byte
}

// wouldBlock is a temporary error, after which TLS goes on where it was.
type wouldBlock struct{}

func (wouldBlock) Error() string   { return "no bytes have come" }
func (wouldBlock) Timeout() bool   { return true }
func (wouldBlock) Temporary() bool { return true }

var errWouldBlock error = wouldBlock{}

func (a *adapter) Read(p []byte) (int, error) {
	if len(a.first) > 0 {
		n := copy(p, a.first)
		a.first = a.first[n:]
		return n, nil
	}
	for {
		if n, err := a.conn.Read(p); n > 0 || err != nil {
			return n, err
		}
		if a.wait == nil {
			return 0, errWouldBlock
		}
		if err := a.wait(transport.Readable); err != nil {
			return 0, err
		}
	}
}

func (a *adapter) Write(p []byte) (int, error) {
	if len(a.unsent) > 2*recordsAtOnce { // TLS answers key updates by itself.
		return 0, errors.New("the peer asks for answers that it does not read")
	}
	for a.unsent = append(a.unsent, p...); a.wait != nil && len(a.unsent) > 0; {
		err := a.flush()
		if err == nil && len(a.unsent) > 0 {
			err = a.wait(transport.Writable)
		}
		if err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

func (a *adapter) flush() error {
	n, err := a.conn.Write(a.unsent)
	a.unsent = a.unsent[:copy(a.unsent, a.unsent[n:])]
	return err
}

func (a *adapter) Close() error                     { return nil }
func (a *adapter) SetWriteDeadline(time.Time) error { return nil }
