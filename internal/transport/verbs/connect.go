//nolint:gocritic // It objects to the pointer checks that cgo generates.
package verbs

// #cgo noescape rv_next_event
// #cgo nocallback rv_next_event
// #include <stdlib.h>
// #include "shim.h"
import "C"

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/tcp"
)

// events is a channel of rdma_cm. Each connection has its own, so that it belongs to one thread.
type events struct{ channel *C.rv_channel }

func openEvents() (events, error) {
	if err := Load(); err != nil {
		return events{}, err
	}
	var channel *C.rv_channel
	_, err := descriptor.Open(func() (int, error) {
		if err := asError(C.rv_open_channel(&channel)); err != nil {
			return -1, fmt.Errorf("there is no usable RDMA device (%w); `mcas doctor` says more", err)
		}
		return int(channel.fd), nil
	})
	return events{channel}, err
}

func (e events) fd() int { return int(e.channel.fd) }

func (e events) close() { descriptor.Release(e.fd(), func() { C.rv_close_channel(e.channel) }) }

// next returns the next event, if there is one.
func (e events) next() (event C.rv_event, ok bool, err error) {
	err = asError(C.rv_next_event(e.channel, &event))
	if transport.WouldBlock(err) {
		return event, false, nil
	}
	return event, err == nil, err
}

func (e events) expect(kind C.int, started C.int, await func(fd int) error) (C.rv_event, error) {
	err := asError(started)
	for err == nil {
		event, ok, nextErr := e.next()
		switch {
		case nextErr != nil:
			err = nextErr
		case !ok:
			err = await(e.fd())
		case event.kind == kind:
			return event, nil
		case event.status < 0:
			err = fmt.Errorf("%s: %w", C.GoString(C.rv_event_name(event.kind)), unix.Errno(-event.status))
		default:
			err = fmt.Errorf("%s with status %d", C.GoString(C.rv_event_name(event.kind)), event.status)
		}
	}
	return C.rv_event{}, err
}

func sockaddr(address netip.AddrPort) *C.struct_sockaddr {
	raw := new(unix.RawSockaddrInet6) // large enough for either
	binary.BigEndian.PutUint16((*[2]byte)(unsafe.Pointer(&raw.Port))[:], address.Port())
	if ip := address.Addr().Unmap(); ip.Is4() {
		raw.Family = unix.AF_INET
		(*unix.RawSockaddrInet4)(unsafe.Pointer(raw)).Addr = ip.As4()
	} else {
		raw.Family, raw.Addr, raw.Scope_id = unix.AF_INET6, ip.As16(), tcp.ZoneIndex(ip.Zone())
	}
	return (*C.struct_sockaddr)(unsafe.Pointer(raw))
}

// Dial connects to a Listener. Whenever it has to wait it calls await, which returns once fd is readable.
func (ds *Domains) Dial(address netip.AddrPort, await func(fd int) error) (transport.Remote, error) {
	c, err := newConn()
	if err != nil {
		return nil, err
	}
	if err := c.dial(ds, address, await); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *conn) dial(ds *Domains, address netip.AddrPort, await func(fd int) error) error {
	const resolveMS = 2000
	if err := asError(C.rv_open_id(c.events.channel, &c.queue.id)); err != nil {
		return err
	}
	id := c.queue.id
	if _, err := c.events.expect(C.OUR_RDMA_CM_EVENT_ADDR_RESOLVED, C.rv_resolve_address(id, sockaddr(address), resolveMS), await); err != nil {
		return fmt.Errorf("no RDMA device leads there: %w", err)
	}
	if _, err := c.events.expect(C.OUR_RDMA_CM_EVENT_ROUTE_RESOLVED, C.rv_resolve_route(id, resolveMS), await); err != nil {
		return fmt.Errorf("no RDMA route leads there: %w", err)
	}
	terms, err := c.equip(ds, 0)
	if err != nil {
		return err
	}
	event, err := c.events.expect(C.OUR_RDMA_CM_EVENT_ESTABLISHED, C.rv_connect(id, terms), await)
	if err != nil {
		return fmt.Errorf("the server did not accept, and its log may say why: %w", err)
	}
	c.established = true
	return c.agree(event.terms)
}

// equip gives the connection its memory and its queue pair, with every receive posted. It returns what
// this end's card allows.
func (c *conn) equip(ds *Domains, stagingSize int) (terms C.rv_terms, err error) {
	id := c.queue.id
	if device := id.verbs.device; device.transport_type != C.OUR_IBV_TRANSPORT_IB {
		return terms, fmt.Errorf("%s is neither InfiniBand nor RoCE", C.GoString(&device.name[0]))
	}
	var largestRegion C.uint64_t
	if err := asError(C.rv_query(id, &terms, &largestRegion)); err != nil {
		return terms, err
	}
	// For tests, and for a switch or a bridge that passes less than the cards say.
	if lowered, err := strconv.ParseUint(os.Getenv("MCAS_RDMA_MAX_MESSAGE"), 10, 32); err == nil && lowered > 0 {
		terms.largest_message = min(terms.largest_message, C.uint32_t(lowered))
	}
	c.largestMessage = int(terms.largest_message)
	if c.domain, err = ds.of(id.verbs, uint64(largestRegion)); err != nil {
		return terms, err
	}
	c.memory, err = unix.Mmap(-1, 0, stagingAt+stagingSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return terms, err
	}
	_ = unix.Madvise(c.memory, unix.MADV_DONTFORK) // It only spares a fork the copy.
	if c.region, err = c.domain.Register(c.memory, transport.LocalWrite); err != nil {
		return terms, err
	}
	c.queue.slots, c.queue.slot_size, c.queue.key = addressOf(c.memory), slotSize, C.uint32_t(c.region.LocalKey())
	c.queue.unposted = 1<<receiveSlots - 1
	if err := asError(C.rv_open_queue(c.queue, c.domain.pd, sendDepth, receiveSlots)); err != nil {
		return terms, fmt.Errorf("cannot create a queue pair: %w; RLIMIT_MEMLOCK is %s", err, MemlockLimit())
	}
	return terms, errors.Join(c.watch(c.events.fd()), c.watch(int(c.queue.notifications.fd)))
}

func (c *conn) agree(peer C.rv_terms) error {
	if c.largestMessage = min(c.largestMessage, int(peer.largest_message)); c.largestMessage == 0 {
		return errors.New("the peer is not MCAS")
	}
	return nil
}

func (c *conn) watch(fd int) error {
	return unix.EpollCtl(c.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN})
}

func newConn() (*conn, error) {
	channel, err := openEvents()
	if err != nil {
		return nil, err
	}
	epoll, err := descriptor.Open(func() (int, error) { return unix.EpollCreate1(unix.EPOLL_CLOEXEC) })
	if err != nil {
		channel.close()
		return nil, err
	}
	return &conn{events: channel, epoll: epoll, credits: creditSlots, queue: (*C.rv_queue)(C.calloc(1, C.sizeof_rv_queue))}, nil
}

// linger gives the last words a moment to arrive. Unlike a socket, a queue pair drops what it has not sent.
func (c *conn) linger() {
	const limit = time.Millisecond
	for start := time.Now(); c.sends > 0 && c.err == nil && time.Since(start) < limit; {
		c.poll(false)
	}
}

// Close implements transport.Conn. The queue pair goes first: from then on the card touches nothing.
func (c *conn) Close() {
	if c.queue.id != nil {
		c.linger()
		C.rv_close_queue(c.queue)
		C.rv_close_id(c.queue.id)
	}
	if c.region != nil {
		c.region.Close()
	}
	if c.memory != nil {
		_ = unix.Munmap(c.memory)
	}
	if c.domain != nil {
		c.domain.release()
	}
	c.events.close()
	descriptor.Close(c.epoll)
	C.free(unsafe.Pointer(c.queue))
}
