//nolint:gocritic // It objects to the pointer checks that cgo generates.
package verbs

// #include "shim.h"
import "C"

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport"
)

// Listener accepts connections.
type Listener struct {
	events  events
	id      *C.rv_id
	port    uint16
	domains Domains
	stopped atomic.Bool
	wake    int
}

// Listen listens on a free port of an address that an RDMA device has, or of the unspecified address.
func Listen(address netip.Addr) (*Listener, error) {
	channel, err := openEvents()
	if err != nil {
		return nil, err
	}
	l := &Listener{events: channel}
	var id *C.rv_id
	var port C.uint16_t
	if l.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err == nil {
		err = asError(C.rv_open_id(channel.channel, &id))
	}
	if l.id = id; err == nil {
		err = asError(C.rv_listen(id, sockaddr(netip.AddrPortFrom(address, 0)), &port))
	}
	if err == nil && id.verbs == nil && !address.IsUnspecified() { // as for loopback
		err = unix.ENODEV
	}
	if l.port = uint16(port); err != nil {
		l.Close()
		return nil, fmt.Errorf("no RDMA device takes the address %s: %w", address, err)
	}
	return l, nil
}

// Port returns the port, which is rdma_cm's and not TCP's.
func (l *Listener) Port() uint16 { return l.port }

// Accept blocks until a client comes. After Stop it returns net.ErrClosed. It may be called again after any other error.
func (l *Listener) Accept() (transport.Remote, error) {
	for !l.stopped.Load() {
		event, ok, err := l.events.next()
		switch {
		case err != nil:
			time.Sleep(100 * time.Millisecond) // It may well fail again.
			return nil, err
		case !ok:
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(l.events.fd()), Events: unix.POLLIN}, {Fd: int32(l.wake), Events: unix.POLLIN}}, -1)
		case event.kind == C.OUR_RDMA_CM_EVENT_CONNECT_REQUEST:
			return l.accept(event)
		case event.kind == C.OUR_RDMA_CM_EVENT_DEVICE_REMOVAL:
			return nil, errors.New("the RDMA device was removed; restart the server once it is back")
		}
	}
	return nil, net.ErrClosed
}

func (l *Listener) accept(request C.rv_event) (transport.Remote, error) {
	c, err := newConn()
	if err != nil {
		C.rv_reject(request.id)
		C.rv_close_id(request.id)
		return nil, err
	}
	c.queue.id = request.id
	var terms C.rv_terms
	if err = asError(C.rv_migrate(request.id, c.events.channel)); err == nil {
		terms, err = c.equip(&l.domains, stagingSize)
	}
	if err == nil {
		err = c.agree(request.terms)
	}
	if terms.reads = min(terms.reads, request.terms.reads); err == nil && terms.reads == 0 {
		err = errors.New("one of the two cards allows no RDMA reads")
	}
	if err == nil {
		err = asError(C.rv_accept(request.id, terms))
	}
	if err != nil {
		C.rv_reject(request.id)
		c.Close()
		return nil, err
	}
	return c, nil
}

// Stop makes Accept return. It may be called from any goroutine.
func (l *Listener) Stop() {
	l.stopped.Store(true)
	_, _ = unix.Write(l.wake, binary.NativeEndian.AppendUint64(nil, 1)) // A new eventfd takes it.
}

// Close frees the listener. Accept must not be running. The connections that it made live on.
func (l *Listener) Close() {
	if l.id != nil {
		C.rv_close_id(l.id)
	}
	l.events.close()
	l.domains.Close()
	_ = unix.Close(l.wake)
}
