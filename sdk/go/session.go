package mcas

import (
	"cmp"
	"crypto/tls"
	"errors"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/secure"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/transport/tcp"
	"github.com/mcas-go/mcas/internal/transport/verbs"
	"github.com/mcas-go/mcas/internal/wire"
)

// session is what the shard remembers of this client: its pool handles and views. It lasts while any of
// its connections does. A lane is dropped whenever a call is cut short, so an idle anchor holds it.
type session struct {
	peer      netip.AddrPort
	welcome   wire.Welcome
	transport string           // of the lanes
	domain    transport.Domain // of the first, if that is RDMA
	anchor    *lane
	abandoned abandoned
	over      atomic.Bool

	filesLock sync.Mutex
	files     map[*poolFile]struct{}
}

// connectLane opens a lane in the current session, or in a new one if that is over.
func (c *Client) connectLane(call *call) (*lane, *Error) {
	if err := call.await(c.dialing); err != nil {
		return nil, err
	}
	defer func() { <-c.dialing }()
	if c.closed.Load() {
		return nil, call.ended(clock.Now())
	}
	if s := c.session.Load(); s != nil && !s.over.Load() {
		if !transport.HungUp(s.anchor.conn) {
			l, err := s.join(call)
			if err != nil && err.Status == ErrMaxReached { // One of the lanes that there are may come free.
				err = &Error{Status: err.Status, Message: err.Message, passing: true}
			}
			if err == nil || !err.transient() || !transport.HungUp(s.anchor.conn) {
				return l, err
			}
		}
		s.end()
	}
	s, l, err := startSession(call, c.address)
	if err == nil {
		c.session.Store(s)
	}
	return l, err
}

// dialAnchor returns a new session that has no lane yet.
func dialAnchor(call *call, a address) (*session, *Error) {
	ips, err := a.resolve(call)
	s := &session{files: map[*poolFile]struct{}{}}
	for _, ip := range ips {
		s.peer = netip.AddrPortFrom(ip, a.port)
		if s.anchor, s.welcome, err = s.dialTCP(call, wire.Hello{User: uint32(unix.Geteuid())}); err == nil || !err.transient() {
			break
		}
	}
	return s, err
}

// startSession returns a new session and its first lane.
func startSession(call *call, a address) (*session, *lane, *Error) {
	s, err := dialAnchor(call, a)
	if err != nil {
		return nil, nil, err
	}
	choices := []string{transportSHM, transportRDMA, transportTCP}
	if a.forced != "" {
		choices = []string{a.forced}
	} else if call.client.proof.tls != nil {
		choices = []string{transportSHM, transportTCP}
	}
	for _, s.transport = range choices {
		var l *lane
		if l, err = s.join(call); err == nil {
			if l.remote != nil {
				s.domain = l.remote.Domain()
			}
			return s, l, nil
		}
		if s.over.Load() {
			break
		}
	}
	s.end()
	return nil, nil, err
}

func (s *session) join(call *call) (l *lane, err *Error) {
	var welcome wire.Welcome
	switch s.transport {
	case transportSHM:
		// Anyone on this host could be listening under that name, so they get only the ticket.
		l, welcome, err = s.dialLocal(call, wire.Hello{Ticket: s.welcome.Ticket})
	case transportRDMA:
		l, welcome, err = s.dialRemote(call, wire.Hello{Session: s.welcome.Session})
	default:
		l, welcome, err = s.dialTCP(call, wire.Hello{Session: s.welcome.Session})
	}
	if err != nil {
		return nil, err
	}
	if welcome.Proof != s.welcome.Proof {
		l.conn.Close()
		s.end()
		return nil, errorf(ErrDisconnected, "the server at %s does not know this client any more", s.peer)
	}
	return l, nil
}

func (s *session) dialTCP(call *call, hello wire.Hello) (*lane, wire.Welcome, *Error) {
	conn, err := tcp.Dial(s.peer)
	if err == nil {
		if ended := call.awaitDescriptor(conn.Descriptor(), transport.Writable); ended != nil {
			conn.Close()
			return nil, wire.Welcome{}, ended
		}
		if err = conn.Connected(); err == nil {
			return s.greetTCP(call, conn, hello)
		}
		conn.Close()
	}
	return nil, wire.Welcome{}, errorf(ErrUnreachable, "cannot connect to %s: %v; is `mcas serve` running there?", s.peer, err)
}

func (s *session) greetTCP(call *call, conn transport.Conn, hello wire.Hello) (*lane, wire.Welcome, *Error) {
	proof := call.client.proof
	if hello.Token = proof.token; proof.tls == nil {
		return s.greet(call, conn, hello)
	}
	config := proof.tls.Clone()
	config.ServerName = cmp.Or(config.ServerName, call.client.address.host)
	encrypted := secure.Client(conn, config)
	waiting := *call // A copy, or every call would live on the heap. Its clock has started.
	err := encrypted.Handshake(func(want transport.Interest) error { return waiting.awaitDescriptor(conn.Descriptor(), want).orNil() })
	if err == nil {
		return s.greet(call, encrypted, hello)
	}
	conn.Close()
	if ended, ok := errors.AsType[*Error](err); ok {
		return nil, wire.Welcome{}, ended
	}
	if errors.As(err, new(tls.RecordHeaderError)) {
		return nil, wire.Welcome{}, errorf(ErrUnauthenticated, "the server at %s does not use TLS", s.peer)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, new(unix.Errno)) {
		return nil, wire.Welcome{}, errorf(ErrDisconnected, "lost the connection to %s while starting TLS: %v", s.peer, err)
	}
	return nil, wire.Welcome{}, errorf(ErrUnauthenticated, "cannot start TLS with %s: %s", s.peer, status.Printable([]byte(err.Error())))
}

func (s *session) dialLocal(call *call, hello wire.Hello) (*lane, wire.Welcome, *Error) {
	var conn *shm.Conn
	err := errors.New("its address is not this host's")
	if local, peer := tcp.Ends(s.anchor.conn.Descriptor()); peer.IsLoopback() || peer == local {
		conn, err = shm.Dial(s.welcome.LocalSocket)
	}
	if err == nil {
		if ended := call.awaitDescriptor(conn.Descriptor(), transport.Readable); ended != nil {
			conn.Close()
			return nil, wire.Welcome{}, ended
		}
		if err = conn.Connected(); err == nil {
			return s.greet(call, conn, hello)
		}
		conn.Close()
	}
	return nil, wire.Welcome{}, errorf(ErrUnreachable,
		"cannot share memory with the server at %s: %v; that needs the same host and network namespace", s.peer, err)
}

func (s *session) dialRemote(call *call, hello wire.Hello) (*lane, wire.Welcome, *Error) {
	// A fabric that drops packets takes most of a minute to say so, and TCP may be waiting its turn.
	const patience = 10 * time.Second
	if s.welcome.RDMAPort == 0 {
		err := errorf(ErrNotSupported, "the server at %s does not offer RDMA; `mcas doctor` there says why", s.peer)
		if call.client.address.forced != "" && verbs.Load() != nil {
			err.Message += "; and here, " + verbs.Load().Error()
		}
		return nil, wire.Welcome{}, err
	}
	if err := verbs.Load(); err != nil {
		return nil, wire.Welcome{}, errorf(ErrNotSupported, "%v", err)
	}
	dialing := *call
	if call.client.address.forced == "" {
		dialing.timeout, dialing.deadline = min(patience, call.remaining()/2), 0
	}
	conn, err := call.client.domains.Dial(netip.AddrPortFrom(s.peer.Addr(), s.welcome.RDMAPort), func(fd int) error {
		return dialing.awaitDescriptor(fd, transport.Readable).orNil()
	})
	if err == nil {
		return s.greet(call, conn, hello)
	}
	if ended := call.ended(clock.Now()); ended != nil {
		return nil, wire.Welcome{}, ended
	}
	condition := ErrUnreachable
	if errors.Is(err, unix.ENOMEM) || errors.Is(err, unix.EPERM) {
		condition = ErrMaxReached
	}
	return nil, wire.Welcome{}, errorf(condition, "cannot connect to %s by RDMA: %v", s.peer, err)
}

func (s *session) greet(call *call, conn transport.Conn, hello wire.Hello) (*lane, wire.Welcome, *Error) {
	l := newLane(conn, s)
	var welcome wire.Welcome
	if err := l.control(call, controlOp(wire.OpHello, &hello), &welcome); err != nil {
		conn.Close()
		return nil, welcome, err
	}
	l.number = welcome.Connection
	return l, welcome, nil
}

// require fails unless the shard has announced these features.
func (s *session) require(features wire.Features) *Error {
	missing := features &^ s.welcome.Features
	if missing != 0 {
		return errorf(ErrNotSupported, "the server at %s does not support %v; upgrade the server", s.peer, missing)
	}
	return nil
}

// leave ends the session, and waits briefly for the shard to close its pools, so that the next thing
// the program does can be to delete one through another client.
func (s *session) leave() {
	const patience = 250 * time.Millisecond
	if !s.over.Load() {
		farewell := call{ctx: background, timeout: patience}
		_ = s.anchor.control(&farewell, controlOp(wire.OpGoodbye, nil), nil) // Hanging up does the same, later.
	}
	s.end()
}

// end frees what this side holds. The caller holds Client.dialing.
func (s *session) end() {
	if s.over.Swap(true) {
		return
	}
	s.anchor.conn.Close()
	s.filesLock.Lock()
	defer s.filesLock.Unlock()
	for file := range s.files {
		file.close()
	}
	s.files = nil
}

// adoptFile makes fd the session's, to be closed with it at the latest.
func (s *session) adoptFile(fd int) *poolFile {
	file := &poolFile{fd: fd}
	s.filesLock.Lock()
	defer s.filesLock.Unlock()
	if s.files == nil {
		file.close()
	} else {
		s.files[file] = struct{}{}
	}
	return file
}

func (s *session) closeFile(file *poolFile) {
	s.filesLock.Lock()
	defer s.filesLock.Unlock()
	delete(s.files, file)
	file.close()
}
