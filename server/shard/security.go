package shard

import (
	"bytes"
	"crypto/tls"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/secure"
	"github.com/mcas-go/mcas/internal/transport/tcp"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/access"
)

// Security says who may connect to a shard, and how. The zero value lets everybody do everything.
type Security struct {
	// TLS, unless it is nil, is required of every TCP connection. The shard insists on version 1.3.
	TLS *tls.Config
	// Policy is nil for a server without identities.
	Policy *access.Policy
}

func (s *Shard) adoptSecurity(security Security) {
	if s.secured, s.policy = security != (Security{}), security.Policy; s.policy == nil {
		s.policy = access.NewPolicy(nil)
	}
	if security.TLS != nil {
		s.tls = security.TLS.Clone()
		s.tls.MinVersion, s.tls.SessionTicketsDisabled = tls.VersionTLS13, true
	}
}

// inTheClear reports whether the connection is TCP without TLS.
func (c *conn) inTheClear() bool {
	_, encrypted := c.link.(*secure.Conn)
	return c.polled == nil && !encrypted
}

// checkEncryption looks at the first byte of a TCP connection, and reports whether the shard can go on reading.
func (c *conn) checkEncryption() bool {
	if !c.inTheClear() {
		return true
	}
	switch offered := c.in.Bytes()[0] == secure.HandshakeByte; {
	case offered && c.shard.tls != nil:
		c.startHandshake()
	case offered:
		c.refuse(status.Errorf(status.Unauthenticated, "this server has no TLS"))
	case c.shard.tls != nil:
		c.out = wire.AppendPreamble(nil)
		c.refuse(status.Errorf(status.Unauthenticated, "this server requires TLS; set MCAS_TLS_CA or MCAS_TLS=1, or give credentials when connecting"))
	default:
		return true
	}
	return false
}

// startHandshake takes the connection off the shard's thread, and brings it back encrypted.
func (c *conn) startHandshake() {
	s, fd := c.shard, c.link.Descriptor()
	link, deadline := secure.Server(c.link, s.tls, bytes.Clone(c.in.Bytes())), time.Now().Add(c.deadline-s.now)
	peer := peerOf(c.link)
	c.closed = true
	delete(s.conns, fd)
	delete(s.timed, c)
	s.handshakes[fd] = struct{}{} // It stays watched, and its events are ignored meanwhile.
	s.inBackground(func() error {
		return link.Handshake(func(want transport.Interest) error { return awaitParked(fd, want, deadline) })
	}, func(err error) {
		if delete(s.handshakes, fd); err == nil && !s.stopping.Load() {
			s.welcome(link).deadline = c.deadline
			return
		}
		link.Close()
		if err != nil {
			s.noteRefusal(peer, err)
		}
	})
}

// awaitParked waits in Go's poller, so that slow clients do not take a thread each.
func awaitParked(fd int, want transport.Interest, deadline time.Time) error {
	duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(duplicate), "handshake")
	defer file.Close()
	raw, err := file.SyscallConn()
	if err = errors.Join(err, file.SetDeadline(deadline)); err != nil {
		return err
	}
	ready := func(uintptr) bool { return transport.Await(duplicate, want, 0) }
	if want == transport.Writable {
		return raw.Write(ready)
	}
	return raw.Read(ready)
}

func peerOf(link transport.Conn) string {
	if _, peer := tcp.Ends(link.Descriptor()); peer.IsValid() {
		return peer.String()
	}
	return "not TCP"
}

// refuse ends the connection of a client that has not shown who it is.
func (c *conn) refuse(err error) {
	c.shard.noteRefusal(peerOf(c.link), err)
	c.dismiss(err)
}

func (s *Shard) noteRefusal(peer string, err error) {
	s.stats.refused++
	s.refusals.warn(s.log.With("peer", peer), "refused a client; further refusals within a minute are only counted", err)
}

// authenticate returns the identity of a connection that would join a session, or start one if that is nil. Shared
// memory and RDMA can only join, by the secret that the session was given over TCP.
func (c *conn) authenticate(hello *wire.Hello, joined *session) (*access.Identity, error) {
	switch {
	case c.local != nil && joined != nil && c.shard.secured && !c.isUser(joined.user):
		return nil, status.Errorf(status.Unauthenticated, "shared memory is only for the user that began the session, as this host knows it")
	case c.polled != nil && joined != nil:
		return joined.identity, nil
	case c.polled != nil && c.shard.secured:
		return nil, status.Errorf(status.Disconnected, "the server does not know this client any more; a session starts over TCP")
	}
	var certified string
	if link, encrypted := c.link.(*secure.Conn); encrypted {
		certified = link.PeerName()
	}
	identity, err := c.shard.policy.Authenticate(hello.Token, certified)
	if err == nil && joined != nil && joined.identity != identity {
		return nil, status.Errorf(status.Unauthenticated, "that session is another identity's")
	}
	return identity, err
}

// isUser keeps somebody who has caught a ticket, by listening under the socket's name elsewhere, from using it.
func (c *conn) isUser(user uint32) bool {
	peer, err := unix.GetsockoptUcred(c.link.Descriptor(), unix.SOL_SOCKET, unix.SO_PEERCRED)
	return err == nil && peer.Uid == user
}

// needs gives the rights for each call on an open pool. Any right allows the others.
var needs = [256]access.Rights{
	wire.OpGet: access.Read, wire.OpGetRange: access.Read, wire.OpGetAfter: access.Read, wire.OpStat: access.Read, wire.OpSearch: access.Read,
	wire.OpPut: access.Write, wire.OpPutRange: access.Write, wire.OpErase: access.Write, wire.OpRename: access.Write, wire.OpMark: access.Write,
	wire.OpInvoke: access.Invoke, wire.OpInvokePut: access.Invoke | access.Write,
	wire.OpGrowPool: access.Admin, wire.OpConfigurePool: access.Admin, wire.OpScrub: access.Admin,
}

func (c *conn) authorize(h *handle) error {
	if missing := needs[c.request.Op] &^ h.rights; missing != 0 {
		return c.session.identity.Refusal(missing, h.pool.name)
	}
	return nil
}
