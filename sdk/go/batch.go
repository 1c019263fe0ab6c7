package mcas

import (
	"context"
	"sync"

	"github.com/mcas-go/mcas/internal/wire"
)

// Item is one key of a batch, with its result.
//
// A batch is not a transaction: its items apply one by one, in order, and each has its own Err. The call
// itself fails only if it could not go on, and then every item without a result has that error too.
type Item struct {
	Key    string
	Value  []byte
	Length int // of the value, after a get or ExistsMany; also with ErrInsufficientBuffer
	Err    error
}

// PutMany stores each item's Value.
func (p *Pool) PutMany(ctx context.Context, items []Item, flags ...WriteFlag) error {
	return p.batch(ctx, items, wire.OpPut, func(o *op, item *Item) {
		o.put(item.Value, nil, 0)
		o.applyFlags(flags)
	})
}

// GetMany sets each item's Value to new memory that holds its value, or to nil where Err is set.
func (p *Pool) GetMany(ctx context.Context, items []Item) error {
	return p.batch(ctx, items, wire.OpGet, func(o *op, _ *Item) { o.to, o.size = toHeap, wire.MaxValue })
}

// GetDirectMany moves each item's value into the start of its Value, as GetDirect does. Those must not overlap:
// large values are copied side by side.
func (p *Pool) GetDirectMany(ctx context.Context, items []Item) error {
	return p.batch(ctx, items, wire.OpGet, func(o *op, item *Item) { o.get(item.Value, nil, wire.FlagDirect) })
}

// ExistsMany sets each item's Length, or its Err to ErrKeyNotFound.
func (p *Pool) ExistsMany(ctx context.Context, items []Item) error {
	return p.batch(ctx, items, wire.OpStat, func(*op, *Item) {})
}

// EraseMany removes each item's key.
func (p *Pool) EraseMany(ctx context.Context, items []Item) error {
	return p.batch(ctx, items, wire.OpErase, func(o *op, _ *Item) { o.writes = true })
}

// batchWindow is how many items are in flight at once.
const batchWindow = 4096

var spareOps = sync.Pool{New: func() any { return new([]op) }}

func (p *Pool) batch(ctx context.Context, items []Item, code wire.Op, prepare func(*op, *Item)) error {
	return p.inWindows(ctx, len(items), func(o *op, i int) {
		o.about(code, items[i].Key)
		prepare(o, &items[i])
	}, func(o *op, i int) { items[i].take(o) })
}

// inWindows performs count ops as one call. Each is made by prepare, and passed to take when it is finished.
func (p *Pool) inWindows(ctx context.Context, count int, prepare, take func(o *op, i int)) error {
	call := p.client.begin(ctx)
	call.direct = true
	err := call.refusal(p)
	if count > MaxBatchItems {
		err = errorf(ErrTooLarge, "a batch of %d items is over the limit of %d", count, MaxBatchItems)
	}
	spare := spareOps.Get().(*[]op)
	defer spareOps.Put(spare)
	var notTried *Error
	for first := 0; first < count; first += batchWindow {
		size := min(count-first, batchWindow)
		if cap(*spare) < size {
			*spare = make([]op, size)
		}
		ops := (*spare)[:size]
		for i := range ops {
			prepare(&ops[i], first+i)
		}
		if err == nil {
			err = call.perform(p, ops)
		} else {
			notTried = &Error{Status: err.Status, Message: err.Message}
		}
		for i := range ops {
			if notTried != nil {
				ops[i].finish(notTried)
			}
			take(&ops[i], first+i)
		}
		clear(ops)
	}
	return err.orNil()
}

func (item *Item) take(o *op) {
	item.Length, item.Err = o.reportedLength(), o.err.orNil()
	if o.to == toHeap {
		if item.Value = o.data.head; o.err != nil {
			item.Value = nil
		}
	}
}
