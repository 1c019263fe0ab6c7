package mcas

import (
	"slices"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
)

// parts is an op's buffers when they need more than a copy by the CPU: some are a device's, or the lane is RDMA.
type parts struct {
	list    []part
	foreign bool // some are not plain host memory
	// A get into memory that is not registered first learns how much of it to register.
	probing bool
	needed  uint64
}

type part struct {
	bytes        []byte
	device       *gpu.Memory
	registration *Registration
	synced       bool // the CPU has begun to use a dma-buf
}

// usesBuffers reports whether the op's value comes from, or goes to, memory that is known before the reply.
func (o *op) usesBuffers() bool {
	return o.size > 0 && o.to != toResponses && (o.carriesValue() || o.to == toBuffers || o.data.head != nil && o.to != toReply)
}

// examine looks for device memory among the buffers of ops, and waits until the device is done with it.
func (c *call) examine(ops []op) {
	for i := range ops {
		o := &ops[i]
		if o.stage == finished || !o.usesBuffers() {
			continue
		}
		err := c.divide(o, true)
		if err != nil || !o.parts.foreign {
			o.dropParts()
		}
		if err != nil {
			o.finish(err)
		}
	}
}

// divide sets o.parts.
func (c *call) divide(o *op, mayBeForeign bool) *Error {
	o.parts, c.divided = new(parts), true
	for data := o.data; len(data.next(1)) > 0; data.skip(len(data.head)) {
		p := part{bytes: data.head, registration: c.client.registrations.find(data.head)}
		o.parts.list = append(o.parts.list, p)
		if p.registration != nil && p.registration.dmaBuf != nil {
			o.parts.foreign = true
		} else if mayBeForeign {
			device, err := findDevice(p.bytes)
			if err != nil {
				return err
			}
			if device != nil {
				o.parts.list[len(o.parts.list)-1].device, o.parts.foreign = device, true
				if err := c.settle(device); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// settle waits for the work that is queued in the device's context, unless the call has just done so. The
// driver cannot be interrupted, so that may outlast the deadline.
func (c *call) settle(device *gpu.Memory) *Error {
	if c.settled != nil && c.settled.SharesContext(device) {
		return nil
	}
	c.startClock(clock.Now())
	if err := device.Settle(); err != nil {
		return fromInternal(err)
	}
	c.settled = device
	return c.ended(clock.Now())
}

// dropParts revokes what was registered for the op alone. The card must be done with it, or its lane closed.
func (o *op) dropParts() {
	if o.parts == nil {
		return
	}
	for _, p := range o.parts.list {
		if p.synced {
			_ = p.registration.dmaBuf.sync(endCPUAccess) // Beginning worked, and there is no remedy.
		}
		if p.registration != nil {
			p.registration.release()
		}
	}
	o.parts = nil
}

// route decides how an op's value travels. It returns the windows that the server is to use, or none if the
// value goes through the connection. It may lower the size in the header.
func (x *exchange) route(c *call, o *op, header *wire.Request) ([]transport.Window, *Error) {
	if o.parts == nil {
		if o.size <= wire.InlineLimit || !o.usesBuffers() {
			return nil, nil
		}
		_ = c.divide(o, false) // Only the search for devices can fail.
	}
	var domain transport.Domain
	if x.lane.remote != nil {
		domain = x.lane.remote.Domain()
	}
	access := transport.PeerWrite
	if o.carriesValue() {
		access = transport.PeerRead
	}
	insistent := o.parts.insistent()
	o.parts.probing = domain != nil && insistent == nil && o.code == wire.OpGet && o.to == toBuffers &&
		o.size > wire.InlineLimit && slices.ContainsFunc(o.parts.list, part.unregistered)
	if o.parts.probing {
		header.Flags |= wire.FlagProbe
		header.Size, header.Offset = max(o.parts.needed, wire.InlineLimit), o.size
	}
	if insistent != nil || domain != nil && header.Size > wire.InlineLimit {
		if windows := o.parts.windows(domain, access, header.Size); windows != nil {
			return windows, nil
		}
	}
	if insistent == nil {
		return nil, o.parts.beginCPUAccess()
	}
	if refusal := insistent.pinIn(domain, anyAccess).refusal; refusal != nil {
		return nil, refusal
	}
	return nil, errorf(ErrNotSupported, "one of the call's buffers needs RDMA, but another cannot be registered, or there are over %d", wire.MaxWindows)
}

func (p part) unregistered() bool { return p.registration == nil || p.registration.client == nil }

func (ps *parts) insistent() *Registration {
	for _, p := range ps.list {
		if p.registration != nil && p.registration.mustBeRemote() {
			return p.registration
		}
	}
	return nil
}

// windows covers the first size bytes. It registers what is not, and returns nil unless the card can reach all.
func (ps *parts) windows(domain transport.Domain, access transport.Access, size uint64) (windows []transport.Window) {
	if domain == nil || len(ps.list) > wire.MaxWindows {
		return nil
	}
	for i := 0; size > 0; i++ {
		p, wanted := &ps.list[i], anyAccess
		memory := p.bytes[:min(uint64(len(p.bytes)), size)]
		size -= uint64(len(memory))
		if p.unregistered() {
			if wanted = access; p.registration != nil { // from an earlier try, when the value may have been shorter
				p.registration.release()
			}
			p.registration = &Registration{memory: memory, device: p.device, users: 1}
		}
		pinned := p.registration.pinIn(domain, wanted)
		if pinned.region == nil || pinned.access&access != access {
			return nil
		}
		windows = append(windows, transport.Window{Address: uint64(addressOf(memory)), Size: uint64(len(memory)), Key: pinned.region.PeerKey()})
	}
	return windows
}

func (ps *parts) beginCPUAccess() *Error {
	for i := range ps.list {
		if p := &ps.list[i]; p.registration != nil && p.registration.dmaBuf != nil && !p.synced {
			if err := p.registration.dmaBuf.sync(beginCPUAccess); err != nil {
				return errorf(ErrIO, "the dma-buf's device does not let the CPU use it: %v", err)
			}
			p.synced = true
		}
	}
	return nil
}

// publish makes what the card has written visible to the GPU.
func (ps *parts) publish() *Error {
	for _, p := range ps.list {
		if p.device != nil {
			if err := p.device.FlushWrites(); err != nil {
				return fromInternal(err)
			}
		}
	}
	return nil
}
