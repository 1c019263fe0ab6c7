package mcas

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/transport"
)

// The routes that Registration.Route returns.
const (
	routeHost    = "host"
	routePinned  = "pinned"
	routeDMABuf  = "dma-buf"
	routePeermem = "peermem"
	routeCopy    = "copy"
)

const anyAccess = transport.PeerRead | transport.PeerWrite

// Registration is memory that has been prepared for direct calls.
type Registration struct {
	client        *Client // nil if it lasts for one call
	memory        []byte
	device        *gpu.Memory // set for CUDA memory
	dmaBuf        *dmaBuf     // set for a caller's dma-buf
	requireDirect bool
	closed        atomic.Bool

	lock     sync.Mutex
	users    int  // its owner, and the calls in progress
	orphaned bool // its client is closed
	pinnings map[transport.Domain]pinning
}

// pinning is how memory is reached through one RDMA domain, or without any.
type pinning struct {
	route   string
	region  transport.Region // nil unless the card can reach it
	access  transport.Access
	refusal *Error // why this route will not do
}

// Memory returns the registered memory. That of a dma-buf is only for passing to calls: the CPU may have no
// access to it.
func (r *Registration) Memory() []byte { return r.memory }

// Route returns how bytes reach the memory over the client's current transport:
//
//	"host"     host memory, which the CPU reads and writes
//	"pinned"   host memory, which the RDMA card reads and writes
//	"dma-buf"  device memory, which the card reaches through a dma-buf
//	"peermem"  device memory, which the card reaches through nvidia-peermem
//	"copy"     device memory, copied through host memory
func (r *Registration) Route() string {
	return r.pinIn(r.client.someSession().domain, anyAccess).route
}

// Close ends the registration, once the calls that use it have returned. Closing twice fails with ErrInvalid.
func (r *Registration) Close() error {
	if r.closed.Swap(true) {
		return errorf(ErrInvalid, "the registration is closed")
	}
	r.client.registrations.remove(r)
	r.release()
	return nil
}

func (r *Registration) acquire() {
	r.lock.Lock()
	defer r.lock.Unlock()
	r.users++
}

func (r *Registration) release() {
	r.lock.Lock()
	defer r.lock.Unlock()
	if r.users--; r.users == 0 || r.users == 1 && r.orphaned && !r.closed.Load() {
		r.unpin()
	}
	if r.users == 0 && r.dmaBuf != nil {
		r.dmaBuf.close()
	}
}

func (r *Registration) unpinWhenIdle() {
	r.lock.Lock()
	defer r.lock.Unlock()
	if r.orphaned = true; r.users == 1 && !r.closed.Load() {
		r.unpin()
	}
}

// unpin keeps the routes, so that Route does not register the memory again.
func (r *Registration) unpin() {
	for domain, p := range r.pinnings {
		if p.region != nil {
			p.region.Close()
			p.region = nil
			r.pinnings[domain] = p
		}
	}
}

// pinIn registers the memory in domain, which may be nil, unless that has been tried.
func (r *Registration) pinIn(domain transport.Domain, access transport.Access) pinning {
	r.lock.Lock()
	defer r.lock.Unlock()
	p, tried := r.pinnings[domain]
	if tried {
		return p
	}
	if r.users == 0 || r.orphaned {
		domain = nil
	}
	if r.device == nil && r.dmaBuf == nil {
		p = r.pinHost(domain, access)
	} else {
		p = r.pinDevice(domain, access)
	}
	if r.pinnings == nil {
		r.pinnings = map[transport.Domain]pinning{}
	}
	r.pinnings[domain] = p
	return p
}

func (r *Registration) pinHost(domain transport.Domain, access transport.Access) pinning {
	if domain == nil {
		return pinning{route: routeHost}
	}
	region, err := domain.Register(r.memory, access)
	if errors.Is(err, unix.EFAULT) && access == anyAccess { // It is read-only, or a file's pages.
		access = transport.PeerRead
		region, err = domain.Register(r.memory, access)
	}
	switch {
	case err == nil:
		return pinning{route: routePinned, region: region, access: access}
	case errors.Is(err, unix.ENOMEM) || errors.Is(err, unix.EPERM):
		return pinning{route: routeHost, refusal: errorf(ErrMaxReached, "%v", err)}
	}
	return pinning{route: routeHost}
}

func (r *Registration) pinDevice(domain transport.Domain, access transport.Access) pinning {
	why := "dma-buf and peermem need the RDMA transport, which this client does not have"
	if domain != nil {
		region, err := r.pinThroughDMABuf(domain, access)
		if err == nil {
			return pinning{route: routeDMABuf, region: region, access: access}
		}
		if why = fmt.Sprintf("dma-buf: %v", err); r.device != nil {
			if region, err = r.pinThroughPeermem(domain, access); err == nil {
				return pinning{route: routePeermem, region: region, access: access}
			}
			why += fmt.Sprintf("; peermem: %v", err)
		}
	}
	p := pinning{route: routeCopy}
	if r.dmaBuf != nil && r.dmaBuf.unmappable != nil {
		p.refusal = errorf(ErrNotSupported, "no route leads to this memory: %s; copy: cannot map it: %v", why, r.dmaBuf.unmappable)
	} else if r.requireDirect {
		p.refusal = errorf(ErrNotSupported, "no direct route leads to this memory: %s", why)
	}
	return p
}

func (r *Registration) pinThroughDMABuf(domain transport.Domain, access transport.Access) (transport.Region, error) {
	if r.dmaBuf != nil {
		return domain.RegisterDMABuf(r.dmaBuf.fd, r.dmaBuf.offset, r.memory, access)
	}
	if err := r.device.PrepareForRDMA(); err != nil {
		return nil, err
	}
	fd, offset, err := r.device.ExportDMABuf()
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd) // The registration holds the dma-buf itself.
	return domain.RegisterDMABuf(fd, offset, r.memory, access)
}

func (r *Registration) pinThroughPeermem(domain transport.Domain, access transport.Access) (transport.Region, error) {
	if err := r.device.PrepareForRDMA(); err != nil {
		return nil, err
	}
	region, err := domain.Register(r.memory, access)
	if err != nil {
		return nil, fmt.Errorf("%w (is the module nvidia_peermem loaded?)", err)
	}
	return region, nil
}

// mustBeRemote reports whether nothing but the card may move the memory's bytes.
func (r *Registration) mustBeRemote() bool {
	return r.requireDirect && (r.device != nil || r.dmaBuf != nil) || r.dmaBuf != nil && r.dmaBuf.unmappable != nil
}
