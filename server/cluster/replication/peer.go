package replication

import (
	"bufio"
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/gob"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// A connection between nodes starts with the preamble, from the primary. Then come these messages in gob, which
// lets a later release add fields. It matches them by name, so none can be renamed.
const (
	nodeMagic   = "MCASNODE"
	nodeVersion = 1
	preamble    = nodeMagic + string(rune(nodeVersion))
)

// maxGreetings bounds the connections that have not said who they are.
const maxGreetings = 1024

type purpose uint8

const (
	forWrites    purpose = iota + 1 // batches one way, and acknowledgements the other
	forLeases                       // one byte each way, again and again
	forInventory                    // pages of the copy's keys
	forSurvey                       // the welcome describes the node's copies
	forValue                        // from any copy: a stamp, and then the bytes of its value
	forSpace                        // an acknowledgement once the copy can grow to Size; it keeps the space until the connection ends
)

type hello struct {
	Purpose  purpose
	Copy     copyID
	Epoch    uint64
	Identity uint64 // of the copy that is meant; 0 for any, which is to catch up
	Size     uint64 // of the primary
	// Positions is set by a primary whose batches have them. The first release has none.
	Positions bool
	Scope     scope  // of a survey
	Key       string // of the value that is wanted
}

type welcome struct {
	Refusal  string
	Identity uint64        // of the copy
	Process  uint64        // random for each run of a server; 0 from the first release
	Failover time.Duration // how long its leases bind it
	Doubts   []string
	Node     string
	Reports  []*report
}

type batch struct {
	Records            []backlog.Record
	Streamed           bool // the last record's Length bytes follow the message
	Through, Committed uint64
	// Position, unless it is zero, says that the copy is equal to the primary at that write once it has the batch.
	Position backlog.Position
}

type acknowledgement struct {
	Through uint64
	Failure string
	Code    status.Code
}

type inventory struct {
	Stamps []shard.Stamp
	More   bool
}

// peer is a connection to another node.
type peer struct {
	conn    net.Conn
	socket  net.Conn // under TLS, whose own Close may wait
	in      *bufio.Reader
	out     *bufio.Writer
	decoder *gob.Decoder
	encoder *gob.Encoder
	untie   func() bool
}

// newPeer returns a peer that is closed when ctx ends.
func newPeer(ctx context.Context, socket, conn net.Conn) *peer {
	p := &peer{conn: conn, socket: socket, in: bufio.NewReaderSize(conn, 16<<10), out: bufio.NewWriterSize(conn, 16<<10)}
	p.decoder, p.encoder = gob.NewDecoder(p.in), gob.NewEncoder(p.out)
	p.untie = context.AfterFunc(ctx, func() { _ = socket.Close() })
	return p
}

func (p *peer) close() {
	if p != nil {
		p.untie()
		_ = p.socket.Close() // It may be closed already.
	}
}

func (p *peer) send(message any) error {
	if err := p.encoder.Encode(message); err != nil {
		return err
	}
	return p.out.Flush()
}

func (p *peer) ping(timeout time.Duration) error {
	err := p.conn.SetDeadline(time.Now().Add(timeout))
	if err == nil {
		_, err = p.conn.Write([]byte{0})
	}
	if err == nil {
		_, err = p.in.ReadByte()
	}
	return err
}

// pong answers a ping, if agrees does once that has come.
func (p *peer) pong(timeout time.Duration, agrees func() bool) error {
	err := p.conn.SetDeadline(time.Now().Add(timeout))
	if err == nil {
		_, err = p.in.ReadByte()
	}
	if err != nil {
		return err
	} else if !agrees() {
		return errors.New("the lease is refused")
	}
	_, err = p.conn.Write([]byte{0})
	return err
}

// dial connects to the node of a shard.
func (n *Node) dial(ctx context.Context, shard string, request hello) (_ *peer, answer welcome, _ error) {
	n.registry.lock.RLock()
	_, address := n.registry.addressesOf(shard)
	if n.registry.lock.RUnlock(); address == "" {
		return nil, answer, errors.New("its node is not registered")
	}
	return n.dialAddress(ctx, address, request)
}

func (n *Node) dialAddress(ctx context.Context, address string, request hello) (_ *peer, answer welcome, _ error) {
	deadline := time.Now().Add(n.options.Failover)
	connecting, cancel := context.WithDeadline(ctx, deadline)
	socket, err := n.connect(connecting, address)
	cancel()
	if err != nil {
		return nil, answer, err
	}
	conn := socket
	if n.tls != nil {
		conn = tls.Client(socket, n.tls)
	}
	p := newPeer(ctx, socket, conn)
	_, _ = p.out.WriteString(preamble) // The flush reports any failure.
	if err = errors.Join(conn.SetDeadline(deadline), p.send(request)); err == nil {
		err = p.decoder.Decode(&answer)
	}
	switch {
	case err != nil:
		err = fmt.Errorf("no answer from %s; do both nodes have the same cluster key? %w", address, err)
		n.registry.complaints.warn(n.options.Log, "another node does not accept this one's connections", "error", err)
	case answer.Refusal != "":
		err = errors.New(status.Printable([]byte(answer.Refusal)))
	case answer.Identity == 0 && request.Purpose != forSurvey || answer.Failover <= 0:
		err = errors.New("its answer makes no sense")
	default:
		err = conn.SetDeadline(time.Time{})
	}
	if err != nil {
		p.close()
		return nil, answer, err
	}
	return p, answer, nil
}

func (n *Node) accept() {
	var greeting [maxGreetings]atomic.Pointer[net.Conn]
	for count := 0; n.ctx.Err() == nil; count++ {
		socket, err := n.listener.Accept()
		if err != nil {
			pause(n.ctx, 50*time.Millisecond, nil) // Descriptors may have run out.
			continue
		}
		place := &greeting[count%maxGreetings]
		if oldest := place.Swap(&socket); oldest != nil {
			_ = (*oldest).Close() // Silent ones must not keep nodes out.
		}
		n.workers.Go(func() {
			conn := socket
			if n.tls != nil {
				conn = tls.Server(socket, n.tls)
			}
			p := newPeer(n.ctx, socket, conn)
			defer p.close()
			request, err := p.greet(n.options.Failover)
			if place.CompareAndSwap(&socket, nil); err == nil {
				_ = n.serve(n.ctx, p, request) // The primary reports what matters.
			} else if n.ctx.Err() == nil && !errors.Is(err, io.EOF) {
				n.registry.complaints.warn(n.options.Log, "refused a connection to the replication port", "peer", socket.RemoteAddr(), "error", err)
			}
		})
	}
}

func (p *peer) greet(timeout time.Duration) (*hello, error) {
	start, request := make([]byte, len(preamble)), new(hello)
	err := p.conn.SetDeadline(time.Now().Add(timeout))
	if err == nil {
		_, err = io.ReadFull(p.in, start)
	}
	switch {
	case err != nil:
	case string(start) == preamble:
		err = p.decoder.Decode(request)
	case bytes.HasPrefix(start, []byte(nodeMagic)):
		err = fmt.Errorf("the calling node speaks version %d between nodes, and the called one version %d; upgrade the older one",
			start[len(nodeMagic)], nodeVersion)
		_ = p.send(welcome{Refusal: err.Error()}) // The caller may then try an older version.
	default:
		err = errors.New("it is no MCAS node, or only it has a cluster key")
	}
	return request, errors.Join(err, p.conn.SetDeadline(time.Time{}))
}

// keyMark is the same on the nodes that have one key, or none, and does not give it away.
func keyMark(key []byte, group string) string {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte("mcas key mark " + group))
	return hex.EncodeToString(mac.Sum(nil)[:8])
}

// sharedKeyTLS returns a configuration for both ends, by which each proves that it has the cluster's key: all nodes
// derive the same key pair from it, and accept no other.
func sharedKeyTLS(key []byte, group string) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, key, []byte(group), "mcas replication", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	private, template := ed25519.NewKeyFromSeed(seed), &x509.Certificate{SerialNumber: big.NewInt(1)}
	public := private.Public().(ed25519.PublicKey)
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return &tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, ClientAuth: tls.RequireAnyClientCert,
		Certificates:       []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection checks the key itself, which no authority has signed.
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) > 0 {
				if theirs, ok := s.PeerCertificates[0].PublicKey.(ed25519.PublicKey); ok && bytes.Equal(theirs, public) {
					return nil
				}
			}
			return errors.New("the other node has another cluster key")
		},
	}, err
}
