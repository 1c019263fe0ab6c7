//go:build slow

package systemtest

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	core "github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	sharedPool = "shared"
	patientMS  = 600_000
)

var patience = testserver.Scale(time.Minute)

// stage is a server with plugins, and a well-behaved client whose pool the peers open too.
type stage struct {
	*testing.T
	server  *testserver.Server
	address string
	caFile  string      // empty without TLS
	tls     *tls.Config // nil without TLS
	client  *mcas.Client
	pool    *mcas.Pool
	// port is held during a restart, when the address could be lent to another program.
	port sync.RWMutex
}

func newStage(t *testing.T, encrypted bool, options testserver.Options) *stage {
	s := &stage{T: t}
	options.Flags = []string{"--ado", "versioning,tensor"}
	if encrypted {
		authority := testserver.NewAuthority(t)
		certFile, keyFile := authority.Issue("server")
		options.Flags = append(options.Flags, "--tls-cert", certFile, "--tls-key", keyFile)
		pem, err := os.ReadFile(authority.CAFile)
		check(t, err)
		s.caFile, s.tls = authority.CAFile, &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost"}
		s.tls.RootCAs.AppendCertsFromPEM(pem)
	}
	s.server = testserver.Start(t, options)
	s.address = s.server.Address()
	s.client = s.connect("tcp")
	var err error
	s.pool, err = s.client.CreatePool(ctx, sharedPool, 256*mib)
	check(t, err)
	s.putWhatPeersRead()
	return s
}

// withAndWithoutTLS runs test on two servers.
func withAndWithoutTLS(t *testing.T, wrapper []string, test func(*stage)) {
	for _, name := range []string{"plain", "tls"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newStage(t, name == "tls", testserver.Options{Durability: "process", Wrapper: wrapper}))
		})
	}
}

func (s *stage) connect(transport string) *mcas.Client {
	s.Helper()
	client, err := mcas.Connect(ctx, transport+"://"+s.address, mcas.WithTimeout(patience), mcas.WithCredentials(mcas.Credentials{CAFile: s.caFile}))
	check(s.T, err)
	s.Cleanup(func() { _ = client.Close() })
	return client
}

func (s *stage) open(transport string) *mcas.Pool {
	s.Helper()
	pool, err := s.connect(transport).OpenPool(ctx, sharedPool)
	check(s.T, err)
	return pool
}

func (s *stage) counter(name string) int {
	s.Helper()
	counters, err := s.client.Statistics(ctx)
	check(s.T, err)
	return int(counters[name])
}

// footprint is what a server takes from its machine, apart from its pools.
type footprint struct{ memory, descriptors, rings int }

func (s *stage) footprint() footprint {
	s.Helper()
	folder := fmt.Sprintf("/proc/%d/", s.server.PID())
	status, err := os.ReadFile(folder + "status")
	check(s.T, err)
	_, rest, alive := strings.Cut(string(status), "RssAnon:")
	if !alive {
		s.Fatal("the server has died")
	}
	residentKiB, err := strconv.Atoi(strings.Fields(rest)[0])
	check(s.T, err)
	descriptors, err := os.ReadDir(folder + "fd")
	check(s.T, err)
	mappings, err := os.ReadFile(folder + "maps")
	check(s.T, err)
	return footprint{residentKiB * kib, len(descriptors), strings.Count(string(mappings), "mcas-rings")}
}

// awaitFootprint waits until the server has no more descriptors and rings than before, and returns what it has.
func (s *stage) awaitFootprint(before footprint) (now footprint) {
	s.Helper()
	defer func() { s.Logf("the server went from %+v to %+v", before, now) }()
	testserver.Eventually(s, "the server has let go of its clients", func() bool {
		now = s.footprint()
		return now.descriptors <= before.descriptors && now.rings <= before.rings
	})
	return now
}

// peer is a client that writes its own frames. Unlike testserver.Raw it can use TLS or shared memory, and it
// returns its errors, since its server may be killed.
type peer struct {
	stream
	socket  *net.TCPConn
	rings   *shm.Conn // nil unless the stream is shared memory
	welcome wire.Welcome
}

type stream interface {
	io.ReadWriter
	SetDeadline(time.Time) error
}

// dial only connects.
func (s *stage) dial() (*peer, error) {
	s.port.RLock()
	defer s.port.RUnlock()
	conn, err := net.DialTimeout("tcp", s.address, patience)
	if err != nil {
		return nil, err
	}
	p := &peer{stream: conn, socket: conn.(*net.TCPConn)}
	return p, p.SetDeadline(time.Now().Add(patience))
}

// start makes a session with the shared pool under handle 1.
func (s *stage) start(p *peer, local bool) error {
	if s.tls != nil {
		p.stream = tls.Client(p.socket, s.tls)
	}
	err := p.greet(wire.Hello{})
	if err == nil && local {
		if err = p.dialRings(); err == nil {
			p.stream = &blockingRings{Conn: p.rings, deadline: time.Now().Add(patience)}
			err = p.rings.Connected()
		}
		if err == nil {
			err = p.greet(wire.Hello{Ticket: p.welcome.Ticket})
		}
	}
	if err == nil {
		_, err = p.call(wire.Request{Op: wire.OpOpenPool}, "", wire.Marshal(&wire.OpenPool{Name: sharedPool}))
	}
	return err
}

func (p *peer) dialRings() (err error) {
	if p.rings, err = shm.Dial(p.welcome.LocalSocket); err == nil {
		err = awaitReadable(p.rings, time.Now().Add(patience))
	}
	return err
}

func (p *peer) greet(hello wire.Hello) error {
	if err := p.send(append(wire.AppendPreamble(nil), frame(wire.Request{Op: wire.OpHello}, "", wire.Marshal(&hello))...)); err != nil {
		return err
	}
	if _, err := io.CopyN(io.Discard, p, wire.PreambleSize); err != nil {
		return err
	}
	_, body, err := p.reply()
	if err != nil {
		return err
	}
	return wire.Unmarshal(body, &p.welcome)
}

func frame(header wire.Request, key string, body []byte) []byte {
	header.ID, header.Pool, header.TimeoutMS = 1, 1, cmp.Or(header.TimeoutMS, patientMS)
	return testserver.Frame(header, key, body)
}

func (p *peer) send(b []byte) error { return errOf(p.Write(b)) }

func (p *peer) call(header wire.Request, key string, body []byte) (reply wire.Reply, err error) {
	if err = p.send(frame(header, key, body)); err == nil {
		reply, _, err = p.reply()
	}
	return reply, err
}

func (p *peer) reply() (reply wire.Reply, body []byte, err error) {
	header := make([]byte, wire.ReplySize)
	if _, err = io.ReadFull(p, header); err == nil {
		err = reply.Decode(header)
	}
	if err == nil {
		body = make([]byte, reply.BodyLen)
		_, err = io.ReadFull(p, body)
	}
	if err == nil && reply.Status != 0 {
		err = fmt.Errorf("%w: %s", reply.Status, body)
	}
	return reply, body, err
}

// die ends the peer with no goodbye. The reset leaves no port waiting.
func (p *peer) die() {
	if p == nil {
		return
	}
	if p.rings != nil {
		p.rings.Close()
		p.rings = nil
	}
	_ = p.socket.SetLinger(0)
	_ = p.socket.Close()
}

type blockingRings struct {
	*shm.Conn
	deadline time.Time
}

func (b *blockingRings) SetDeadline(deadline time.Time) error {
	b.deadline = deadline
	return nil
}

func (b *blockingRings) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		if n, err = b.Conn.Read(p); n == 0 && err == nil {
			err = b.await(core.Readable)
		}
	}
	return n, err
}

func (b *blockingRings) Write(p []byte) (total int, err error) {
	for total < len(p) && err == nil {
		var n int
		if n, err = b.Conn.Write(p[total:]); n == 0 && err == nil {
			err = b.await(core.Writable)
		}
		total += n
	}
	return total, err
}

func (b *blockingRings) await(want core.Interest) error {
	if !b.Arm(want) {
		return nil
	}
	defer b.Disarm()
	if err := awaitReadable(b.Conn, b.deadline); err != nil {
		return err
	}
	return b.Acknowledge()
}

func awaitReadable(rings *shm.Conn, deadline time.Time) error {
	for !core.Await(rings.Descriptor(), core.Readable, 10*time.Millisecond) {
		if time.Now().After(deadline) {
			return os.ErrDeadlineExceeded
		}
	}
	return nil
}
