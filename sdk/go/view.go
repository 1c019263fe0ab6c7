package mcas

import (
	"cmp"
	"context"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/wire"
)

// View is a value as it was when the view was taken, whatever is put or erased afterwards. On the same
// host it is the pool's own memory, unless that is on a DAX device or another user's; otherwise it is a copy.
// Either way it lies outside Go's heap.
type View struct {
	pool      *Pool
	partition *Pool // that has the value, if pool is spread
	bytes     []byte
	mapping   *mapping
	opened    *opening // the holder of the pin, if there is one
	pin       uint64
	closed    atomic.Bool
}

// View returns a view of key's value. The value's space is not reused until the view is closed.
func (p *Pool) View(ctx context.Context, key string) (*View, error) {
	if !p.retain() {
		return nil, errPoolClosed
	}
	v := &View{pool: p, pin: p.client.lastView.Add(1)}
	var ops [1]op
	ops[0].about(wire.OpGet, key)
	ops[0].to, ops[0].view, ops[0].size, ops[0].flags = toView, v, wire.MaxValue, wire.FlagView
	ops[0].offset = v.pin
	if err := p.client.one(ctx, p, &ops); err != nil {
		if err.Status == ErrTimeout || err.Status == ErrCanceled { // The shard may have pinned it.
			v.opened = cmp.Or(v.partition, p).opened.Load()
			go v.Close(background)
		} else {
			_ = v.Close(ctx)
		}
		return nil, err
	}
	return v, nil
}

// Bytes returns the value. Writing to it, or reading it after Close, can crash the program.
func (v *View) Bytes() []byte { return v.bytes }

// Close ends the view. It fails with ErrDisconnected if the server was lost or the client closed in
// the meantime: from that moment nothing protected the memory, so what was read may be wrong.
func (v *View) Close(ctx context.Context) error {
	if v.closed.Swap(true) {
		return errorf(ErrInvalid, "the view is closed")
	}
	v.mapping.release()
	p := v.pool
	var err *Error
	if v.opened != nil {
		err = cmp.Or(v.partition, p).client.inSession(ctx, v.opened, op{code: wire.OpRelease, flags: wire.FlagView, offset: v.pin})
		if err != nil && (err == errSessionOver || p.client.closed.Load()) {
			err = errorf(ErrDisconnected, "the connection ended while the view was open, so its bytes may have changed")
		}
	}
	if v.partition != nil {
		v.partition.releasePart()
	}
	if p.release() {
		if closeErr := p.closeHandle(ctx); err == nil {
			return closeErr
		}
	}
	return err.orNil()
}

func (v *View) locate(opened *opening, location wire.Location, size uint64) (err *Error) {
	v.mapping.release()
	v.opened = opened
	v.bytes, v.mapping, err = opened.file.slice(location.Offset, size)
	return err
}

func (v *View) allocate(size uint64) (_ []byte, err *Error) {
	v.mapping.release()
	v.bytes, v.mapping, v.opened = []byte{}, nil, nil
	if size > 0 {
		if v.mapping, err = newMapping(-1, int64(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS); err == nil {
			v.bytes = v.mapping.memory
		}
	}
	return v.bytes, err
}
