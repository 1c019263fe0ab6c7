//go:build slow

package systemtest

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/wire"
)

const largeSize = 8 * mib // more than sockets and rings hold

func (s *stage) putWhatPeersRead() {
	s.Helper()
	check(s.T, s.pool.Put(ctx, "small", noise(wire.InlineLimit, 1)))
	check(s.T, s.pool.Put(ctx, "large", noise(largeSize, 2)))
}

// fault is one way for a client to go wrong. It leaves the peer connected, in its bad state.
type fault struct {
	name   string
	commit func(*stage, *peer) error
}

// errAllowed is for what a peer must never manage, even while its server is being killed.
var errAllowed = errors.New("the server allowed it")

var faults = allFaults()

func allFaults() []fault {
	all := []fault{
		{"says nothing", func(*stage, *peer) error { return nil }},
		{"stops in its first TLS record", func(_ *stage, p *peer) error { return p.send([]byte("\x16\x03\x01\x3f\xff\x01\x00\xff\xff....")) }},
		{"stops after its TLS hello", stopAfterTLSHello},
		{"damages its shared memory", inSession(false, damageRings)},
		{"truncates the pool", inSession(true, truncatePool)},
		{"holds views and pins", inSession(true, holdViewsAndPins)},
	}
	for _, way := range []struct {
		name string
		act  func(*peer) error
	}{
		{"never reads small values", flooding(frame(wire.Request{Op: wire.OpGet, Size: largeSize}, "small", nil))},
		{"never reads large values", flooding(frame(wire.Request{Op: wire.OpGet, Size: largeSize}, "large", nil))},
		{"never reads responses", flooding(invocation("invoked", 0))},
		{"stops in mid-header", stopping(frame(wire.Request{Op: wire.OpGet}, "", nil)[:9], 0)},
		{"stops in mid-put", stopping(frame(wire.Request{Op: wire.OpPut, Size: 2 * mib}, "large", nil), mib)},
		{"stops in mid-range", stopping(frame(wire.Request{Op: wire.OpPutRange, Size: 2 * mib}, "large", nil), mib)},
		{"announces the longest frame", stopping(frame(wire.Request{Op: wire.OpSearch}, "", make([]byte, wire.MaxRequestBody))[:wire.RequestSize], 1)},
		{"announces the longest value", stopping(frame(wire.Request{Op: wire.OpPut, Size: wire.MaxValue}, "large", nil), mib)},
		{"announces the longest invocation", stopping(invocation("invoked", wire.MaxADORequest), 100)},
	} {
		all = append(all, fault{way.name + " on a socket", inSession(false, way.act)}, fault{way.name + " in shared memory", inSession(true, way.act)})
	}
	return all
}

// misbehave returns a peer that the caller must let die, also after an error.
func (s *stage) misbehave(f fault) (*peer, error) {
	p, err := s.dial()
	if err == nil {
		err = f.commit(s, p)
	}
	if err != nil {
		err = fmt.Errorf("a client that %s: %w", f.name, err)
	}
	return p, err
}

func inSession(local bool, act func(*peer) error) func(*stage, *peer) error {
	return func(s *stage, p *peer) error {
		if err := s.start(p, local); err != nil {
			return err
		}
		return act(p)
	}
}

// invocation returns the frame of a call that locks key. Its request is empty, or long enough to be streamed.
func invocation(key string, requestSize int) []byte {
	return frame(wire.Request{Op: wire.OpInvoke, Size: uint64(requestSize), Offset: 64}, key, wire.Invocation{RequestLen: uint32(requestSize)}.Append(nil))
}

// flooding repeats a request until the server takes no more.
func flooding(request []byte) func(*peer) error {
	requests := bytes.Repeat(request, 20_000)
	return func(p *peer) error {
		err := errors.Join(p.SetDeadline(time.Now().Add(20*time.Millisecond)), p.send(requests))
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		}
		return err
	}
}

func stopping(start []byte, more int) func(*peer) error {
	sent := append(start, make([]byte, more)...) //nolint:gocritic // start is not used again.
	return func(p *peer) error { return p.send(sent) }
}

// deaf is a connection that gives up instead of reading.
type deaf struct{ net.Conn }

var errDeaf = errors.New("not listening")

func (deaf) Read([]byte) (int, error) { return 0, errDeaf }

func stopAfterTLSHello(_ *stage, p *peer) error {
	if err := tls.Client(deaf{p.socket}, &tls.Config{ServerName: "localhost"}).Handshake(); !errors.Is(err, errDeaf) {
		return err
	}
	return nil
}

// damageRings tries to resize its rings, and then takes their pages away and fills them with noise.
func damageRings(p *peer) error {
	if err := p.dialRings(); err != nil {
		return err
	}
	fd, ok := p.rings.TakeFile()
	if !ok {
		return errors.New("no shared memory came")
	}
	defer unix.Close(fd)
	size, err := unix.Seek(fd, 0, unix.SEEK_END)
	if unix.Ftruncate(fd, 0) == nil || unix.Ftruncate(fd, 2*size) == nil {
		return errAllowed
	}
	const firstSlot, firstLap = 4096, 1 << 24
	contents := noise(int(size), 3)
	binary.LittleEndian.PutUint32(contents[firstSlot:], firstLap|20_000)
	err = errors.Join(err, unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, size), errOf(unix.Pwrite(fd, contents, 0)))
	_, _ = unix.SendmsgN(p.rings.Descriptor(), []byte{0}, nil, nil, unix.MSG_NOSIGNAL) // The server may have hung up already.
	return err
}

func truncatePool(p *peer) error {
	fd, ok := p.rings.TakeFile()
	if !ok {
		return errors.New("the pool's descriptor did not come")
	}
	defer unix.Close(fd)
	if unix.Ftruncate(fd, 0) == nil || unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, mib) == nil {
		return errAllowed
	}
	return nil
}

func holdViewsAndPins(p *peer) error {
	for number, flags := range []wire.Flags{0, wire.FlagView, 0, wire.FlagView} {
		reply, err := p.call(wire.Request{Op: wire.OpGet, Flags: wire.FlagMapped | flags, Size: largeSize, Offset: uint64(number)}, "large", nil)
		if err != nil {
			return err
		}
		if reply.Form != wire.FormLocated {
			return fmt.Errorf("the value came in form %d", reply.Form)
		}
	}
	return nil
}
