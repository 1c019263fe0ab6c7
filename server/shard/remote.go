package shard

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/verbs"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
)

// RDMA says whether a shard offers RDMA.
type RDMA int

// The choices.
const (
	RDMAOff        RDMA = iota
	RDMAIfPossible      // where a device has the shard's address
	RDMARequired
)

// remoteListener accepts RDMA clients on a thread of its own, because making a queue pair takes milliseconds.
type remoteListener struct {
	*verbs.Listener
	arrivals chan transport.Remote // closed when the thread has ended
}

func (s *Shard) listenRemote(choice RDMA, address netip.Addr) error {
	if choice == RDMAOff || choice == RDMAIfPossible && address.IsLoopback() {
		return nil
	}
	listener, err := verbs.Listen(address)
	if err != nil {
		if choice == RDMARequired {
			return errors.Join(errors.New(`the configuration asks for RDMA; set "net_providers" to "sockets" to do without`), err)
		}
		s.log.Info("RDMA is not offered", "reason", err)
		return nil
	}
	s.log.Info("RDMA is offered", "address", address, "rdma_port", listener.Port(), "memlock", verbs.MemlockLimit())
	s.remote = &remoteListener{Listener: listener, arrivals: make(chan transport.Remote, 64)}
	go func() {
		defer close(s.remote.arrivals)
		var warnings rareWarnings
		for {
			link, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if err != nil {
				warnings.warn(s.log, "cannot accept an RDMA client", err)
				continue
			}
			s.remote.arrivals <- link
			pmem.Waker(s.waker).Ring()
		}
	}()
	return nil
}

func (s *Shard) adoptRemotes() {
	for s.remote != nil && len(s.remote.arrivals) > 0 {
		link := <-s.remote.arrivals
		if err := s.watch(link.Descriptor(), unix.EPOLLIN); err != nil {
			link.Close()
			continue
		}
		s.welcome(link)
	}
}

func (l *remoteListener) close() {
	l.Stop()
	for link := range l.arrivals {
		link.Close()
	}
	l.Close()
}

// transfer moves a value between the pool and the client's windows, by RDMA. The card uses the pool's own
// memory where that is registered, and the connection's staging buffer where it is not.
type transfer struct {
	direction        transport.Direction
	windows          []transport.Window
	size             uint64
	started, arrived uint64

	exposure *exposure // nil for staging
	offset   uint64    // in the pool
	source   []byte    // of a staged get
}

func (c *conn) newTransfer(direction transport.Direction, x *exposure, offset, size uint64) transfer {
	t := transfer{direction: direction, windows: slices.Clone(c.windows), size: size, offset: offset}
	if offset != 0 && x.covers(offset+size) {
		t.exposure = x
	}
	return t
}

// count is for when the transfer is over.
func (t *transfer) count(c *conn) {
	st := &c.shard.stats
	if t.direction == transport.ToPeer {
		c.traffic.Sent += t.size
	} else {
		c.traffic.Received += t.size
	}
	switch {
	case t.exposure == nil:
		st.bytesStaged += t.size
	case t.exposure.access&transport.OnDemand != 0:
		st.bytesOnDemand += t.size
	default:
		st.bytesPinned += t.size
	}
}

// start keeps the card busy, and reports whether it gave it anything.
func (t *transfer) start(c *conn) (progress bool, err error) {
	const stagedPiece = 64 << 10 // so that the card works on one piece while the next is copied
	for t.started < t.size {
		window := &t.windows[0]
		limit := min(t.size-t.started, window.Size)
		var local []byte
		var key uint32
		if t.exposure != nil {
			local, key = t.exposure.at(t.offset + t.started)
		} else {
			local, key = c.remote.Staging()
			ring := uint64(len(local))
			local, limit = local[t.started%ring:], min(limit, stagedPiece, ring-(t.started-t.arrived))
		}
		local = local[:min(uint64(len(local)), limit)]
		if t.exposure == nil && t.direction == transport.ToPeer {
			copy(local, t.source[t.started:])
		}
		n, err := c.remote.Start(t.direction, local, key, *window)
		if n == 0 || err != nil {
			return progress, err
		}
		t.started, progress = t.started+uint64(n), true
		if window.Address, window.Size = window.Address+uint64(n), window.Size-uint64(n); window.Size == 0 {
			t.windows = t.windows[1:]
		}
	}
	return progress, nil
}

// push answers a get once its value has arrived in the client's memory.
type push struct {
	transfer
	pin *pin // nil for a value that lay in the table, and was copied
}

func (c *conn) startPush(p *pool, start, size uint64) error {
	value := &c.shard.value
	x, err := c.shard.exposureOf(p, c.remote.Domain())
	if err != nil {
		return err
	}
	var job push
	if value.Offset == 0 {
		job.transfer = c.newTransfer(transport.ToPeer, x, 0, size)
		job.source = slices.Clone(value.Bytes[start:][:size])
	} else {
		pin := newPin(p, value.Offset, false)
		job.transfer, job.pin = c.newTransfer(transport.ToPeer, x, value.Offset+start, size), &pin
		job.source = value.Bytes[start:][:size]
	}
	c.startJob(&job)
	return nil
}

func (p *push) step(c *conn) bool {
	if p.pin != nil {
		c.shard.touching = p.pin.pool
	}
	moved, err := c.remote.Moved()
	started := false
	if p.arrived += moved; err == nil {
		started, err = p.start(c)
	}
	if err != nil {
		c.linkFailed(err)
	} else if p.arrived == p.size {
		p.count(c)
		c.reply(wire.FormPushed, p.size, nil)
		c.endJob()
	}
	return started || moved > 0
}

func (p *push) awaits() transport.Interest { return transport.Movement }

func (p *push) end(*conn) {
	if p.pin != nil {
		p.pin.end()
	}
}

// pull brings in the next of an upload's bytes. A completion says only that they have arrived, maybe in the
// processor's cache: the upload makes them durable as it does any others.
func (u *upload) pull(c *conn) bool {
	t := u.transfer
	moved, err := c.remote.Moved()
	if err != nil {
		c.linkFailed(err)
		return true
	}
	if t.exposure != nil {
		u.value.Landed(moved)
		t.arrived += moved
	} else {
		ring, _ := c.remote.Staging()
		for end := t.arrived + moved; t.arrived < end; {
			staged := ring[t.arrived%uint64(len(ring)):]
			n := copy(u.value.Buffer(), staged[:min(uint64(len(staged)), end-t.arrived)])
			u.value.Advance(n)
			t.arrived += uint64(n)
		}
	}
	started, err := t.start(c)
	if err != nil {
		c.linkFailed(err)
	} else if t.arrived == t.size {
		t.count(c)
		u.transfer = nil
	}
	return started || moved > 0
}
