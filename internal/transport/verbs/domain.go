//nolint:gocritic // It objects to the pointer checks that cgo generates.
package verbs

// #cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter
// #cgo LDFLAGS: -ldl
// #include "shim.h"
import "C"

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
	"github.com/mcas-go/mcas/internal/transport"
)

var load = sync.OnceValue(func() error {
	if problem := C.rv_load(C.bool(isolated.Load())); problem != nil {
		return fmt.Errorf("rdma-core is missing (%s); install it, on Debian as librdmacm1 and ibverbs-providers", C.GoString(problem))
	}
	return nil
})

// Load loads rdma-core, or says what is missing.
func Load() error { return load() }

func asError(errno C.int) error {
	switch unix.Errno(errno) {
	case 0:
		return nil
	case unix.EACCES: // The kernel compares the credentials of the calling thread with the opener's, by identity.
		return fmt.Errorf("%w (RDMA needs access to /dev/infiniband, and a process that has not changed its user since it started)", unix.EACCES)
	}
	return unix.Errno(errno)
}

func addressOf(b []byte) C.uintptr_t {
	return C.uintptr_t(uintptr(unsafe.Pointer(unsafe.SliceData(b))))
}

// Cards opens the machine's RDMA devices, and leaves them open.
func Cards() ([]Card, error) {
	channel, err := openEvents()
	if err != nil {
		return nil, err
	}
	channel.close()
	var count C.int
	list := C.rv_hold_cards(&count)
	if list == nil {
		return nil, errors.New("rdma-core cannot open every RDMA device")
	}
	var cards []Card
	for _, card := range unsafe.Slice(list, count) {
		cards = append(cards, Card{
			Name:     C.GoString(&card.device.name[0]),
			IWARP:    card.device.transport_type != C.OUR_IBV_TRANSPORT_IB,
			OnDemand: bool(C.rv_pages_on_demand(card)),
		})
	}
	return cards, nil
}

var heldCards sync.Map

// hold is for a card that a domain will use. librdmacm frees a card that was removed, as by a reload of its
// driver, when its last connection ends, but a domain lives longer.
func hold(card *C.struct_our_ibv_context) {
	if _, held := heldCards.LoadOrStore(card, nil); !held {
		C.rv_hold_cards(new(C.int))
		// A forked child that kept this descriptor would keep our memory pinned.
		_, _ = descriptor.Open(func() (int, error) { return int(card.cmd_fd), nil })
	}
}

// Domains holds a protection domain for each card in use. A key is good in its whole domain, so each client
// has its own, which no other server can reach. The zero value is ready.
type Domains struct {
	lock   sync.Mutex
	byCard map[*C.struct_our_ibv_context]*domain
	closed bool
}

// domain implements transport.Domain. It ends when its owner, connections and regions have all let go.
type domain struct {
	pd            *C.struct_our_ibv_pd
	largestRegion uint64
	onDemand      bool
	users         atomic.Int64
}

// of returns the domain of a card, which the caller must release.
func (ds *Domains) of(card *C.struct_our_ibv_context, largestRegion uint64) (*domain, error) {
	ds.lock.Lock()
	defer ds.lock.Unlock()
	if ds.closed {
		return nil, unix.ESHUTDOWN
	}
	d := ds.byCard[card]
	if d == nil {
		var pd *C.struct_our_ibv_pd
		if err := asError(C.rv_open_domain(card, &pd)); err != nil {
			return nil, fmt.Errorf("cannot allocate a protection domain: %w", err)
		}
		hold(card)
		d = &domain{pd: pd, largestRegion: largestRegion, onDemand: bool(C.rv_pages_on_demand(card))}
		if ds.byCard == nil {
			ds.byCard = map[*C.struct_our_ibv_context]*domain{}
		}
		d.users.Add(1)
		ds.byCard[card] = d
	}
	d.users.Add(1)
	return d, nil
}

// Close lets go of the domains.
func (ds *Domains) Close() {
	ds.lock.Lock()
	defer ds.lock.Unlock()
	for _, d := range ds.byCard {
		d.release()
	}
	ds.byCard, ds.closed = nil, true
}

func (d *domain) acquire() bool {
	for {
		users := d.users.Load()
		if users == 0 || d.users.CompareAndSwap(users, users+1) {
			return users > 0
		}
	}
}

func (d *domain) release() {
	if d.users.Add(-1) == 0 {
		C.rv_close_domain(d.pd)
	}
}

func (d *domain) LargestRegion() uint64 { return d.largestRegion }

func (d *domain) Register(memory []byte, access transport.Access) (transport.Region, error) {
	return d.RegisterDMABuf(-1, 0, memory, access)
}

func (d *domain) RegisterDMABuf(fd int, offset uint64, memory []byte, access transport.Access) (transport.Region, error) {
	if uint64(len(memory)) > d.largestRegion {
		return nil, fmt.Errorf("cannot register %d bytes for RDMA: the card's limit is %d: %w", len(memory), d.largestRegion, unix.E2BIG)
	}
	if access&transport.OnDemand != 0 && !d.onDemand {
		return nil, fmt.Errorf("the card has no on-demand paging for RDMA reads and writes: %w", unix.EOPNOTSUPP)
	}
	if !d.acquire() {
		return nil, registrationError(len(memory), unix.ESHUTDOWN)
	}
	var mr *C.struct_our_ibv_mr
	if err := asError(C.rv_register(d.pd, addressOf(memory), C.size_t(len(memory)), C.int(access), C.int(fd), C.uint64_t(offset), &mr)); err != nil {
		d.release()
		return nil, registrationError(len(memory), err)
	}
	return &region{domain: d, mr: mr, memory: memory}, nil
}

type region struct {
	domain *domain
	mr     *C.struct_our_ibv_mr
	memory []byte // keeps it from being collected
}

func (r *region) LocalKey() uint32 { return uint32(r.mr.lkey) }
func (r *region) PeerKey() uint32  { return uint32(r.mr.rkey) }

func (r *region) Close() {
	C.rv_deregister(r.mr)
	r.mr = nil
	r.domain.release()
}
