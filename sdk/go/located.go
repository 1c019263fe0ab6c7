package mcas

import (
	"time"

	"github.com/mcas-go/mcas/internal/bulk"
	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/wire"
)

// A value of this size in the client's mapping of the pool waits for the rest of its batch, to be copied with that.
const (
	gatheredFrom = 128 << 10
	gatheredFor  = 100 * time.Microsecond // with no reply
)

// located is a value that the shard has pinned for the op at index.
type located struct {
	wire.Location
	index int
	size  uint64
}

// takeLocated copies a value now or later, and then releases it.
func (x *exchange) takeLocated(c *call, o *op, value located) *Error {
	if o.stage = releasing; o.parts == nil && value.size >= gatheredFrom {
		x.located = append(x.located, value)
		return nil
	}
	to := newStream(value.index, o, value.size)
	if err := x.opened.file.copyOut(c, &to, value.Offset, value.size); err != nil {
		return err
	}
	x.release(value)
	return nil
}

func (x *exchange) release(value located) {
	var header [wire.RequestSize]byte
	(&wire.Request{Op: wire.OpRelease, ID: x.firstID + uint32(value.index), Pool: x.opened.handle, Offset: value.Pin}).Encode(header[:])
	x.releases = append(x.releases, header[:]...)
}

// copyLocated copies the values that have gathered.
func (x *exchange) copyLocated(c *call, ops []op) (err *Error) {
	const stepsPerLook = 64
	c.startClock(clock.Now())
	var end uint64
	for _, value := range x.located {
		if end = max(end, value.Offset+value.size); value.Offset > wire.MaxValue {
			return errOutsidePool
		}
	}
	pool, m, err := x.opened.file.slice(0, end)
	if err != nil {
		return err
	}
	defer m.release()
	job := new(bulk.Job)
	for _, value := range x.located {
		for to, from := ops[value.index].data, pool[value.Offset:][:value.size]; len(from) > 0; {
			buffer := to.next(uint64(len(from)))
			job.Add(buffer, from[:len(buffer)])
			to.skip(len(buffer))
			from = from[len(buffer):]
		}
		x.release(value)
	}
	if x.located = x.located[:0]; !c.shortOfProcessors() {
		job.Share()
	}
	for step := 1; err == nil && job.Step(); step++ {
		if step%stepsPerLook == 0 {
			err = c.ended(clock.Now())
		}
	}
	if address, faulted := job.End(); faulted {
		return m.explainFault(address)
	}
	return err
}
