package mcas

import (
	"context"
	"time"
)

// Each call here starts the plain call of the same name, and returns at once. Operation has the rules.

func (p *Pool) startPlain(ctx context.Context, keys []string, call func(context.Context) error) *Operation {
	return p.start(ctx, keys, func(ctx context.Context) (Result, error) { return Result{}, call(ctx) })
}

func (p *Pool) startRead(ctx context.Context, key string, call func(context.Context) (int, error)) *Operation {
	return p.start(ctx, []string{key}, func(ctx context.Context) (Result, error) {
		length, err := call(ctx)
		return Result{Length: length}, err
	})
}

func (p *Pool) startBatch(ctx context.Context, items []Item, call func(context.Context, []Item) error) *Operation {
	keys := keysOf(len(items), func(i int) string { return items[i].Key })
	return p.startOrAbort(ctx, keys, func(ctx context.Context) (Result, error) {
		return Result{}, call(ctx, items)
	}, func(err *Error) {
		for i := range items {
			items[i].Length, items[i].Err = 0, err
		}
	})
}

// keysOf returns the keys of a batch, unless it is going to be refused.
func keysOf(count int, key func(i int) string) (keys []string) {
	for i := 0; i < count && count <= MaxBatchItems; i++ {
		keys = append(keys, key(i))
	}
	return keys
}

// AsyncPut starts Put.
func (p *Pool) AsyncPut(ctx context.Context, key string, value []byte, flags ...WriteFlag) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.Put(ctx, key, value, flags...) })
}

// AsyncPutDirect starts PutDirect.
func (p *Pool) AsyncPutDirect(ctx context.Context, key string, value []byte, flags ...WriteFlag) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.PutDirect(ctx, key, value, flags...) })
}

// AsyncPutGather starts PutGather.
func (p *Pool) AsyncPutGather(ctx context.Context, key string, parts [][]byte, flags ...WriteFlag) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.PutGather(ctx, key, parts, flags...) })
}

// AsyncPutDirectOffset starts PutDirectOffset.
func (p *Pool) AsyncPutDirectOffset(ctx context.Context, key string, offset int64, data []byte) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.PutDirectOffset(ctx, key, offset, data) })
}

// AsyncPutTensor starts PutTensor.
func (p *Pool) AsyncPutTensor(ctx context.Context, key string, info TensorInfo, elements []byte, flags ...WriteFlag) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.PutTensor(ctx, key, info, elements, flags...) })
}

// AsyncGet starts Get.
func (p *Pool) AsyncGet(ctx context.Context, key string) *Operation {
	return p.start(ctx, []string{key}, func(ctx context.Context) (Result, error) {
		value, err := p.Get(ctx, key)
		return Result{Length: len(value), Value: value}, err
	})
}

// AsyncGetDirect starts GetDirect.
func (p *Pool) AsyncGetDirect(ctx context.Context, key string, buffer []byte) *Operation {
	return p.startRead(ctx, key, func(ctx context.Context) (int, error) { return p.GetDirect(ctx, key, buffer) })
}

// AsyncGetScatter starts GetScatter.
func (p *Pool) AsyncGetScatter(ctx context.Context, key string, parts [][]byte) *Operation {
	return p.startRead(ctx, key, func(ctx context.Context) (int, error) { return p.GetScatter(ctx, key, parts) })
}

// AsyncGetDirectOffset starts GetDirectOffset.
func (p *Pool) AsyncGetDirectOffset(ctx context.Context, key string, offset int64, buffer []byte) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.GetDirectOffset(ctx, key, offset, buffer) })
}

// AsyncGetTensor starts GetTensor.
func (p *Pool) AsyncGetTensor(ctx context.Context, key string, info TensorInfo, elements []byte) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.GetTensor(ctx, key, info, elements) })
}

// AsyncErase starts Erase.
func (p *Pool) AsyncErase(ctx context.Context, key string) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.Erase(ctx, key) })
}

// AsyncRename starts Rename.
func (p *Pool) AsyncRename(ctx context.Context, from, to string, flags ...WriteFlag) *Operation {
	return p.startPlain(ctx, []string{from, to}, func(ctx context.Context) error { return p.Rename(ctx, from, to, flags...) })
}

// AsyncPutMany starts PutMany.
func (p *Pool) AsyncPutMany(ctx context.Context, items []Item, flags ...WriteFlag) *Operation {
	return p.startBatch(ctx, items, func(ctx context.Context, items []Item) error { return p.PutMany(ctx, items, flags...) })
}

// AsyncGetMany starts GetMany.
func (p *Pool) AsyncGetMany(ctx context.Context, items []Item) *Operation {
	return p.startBatch(ctx, items, p.GetMany)
}

// AsyncGetDirectMany starts GetDirectMany.
func (p *Pool) AsyncGetDirectMany(ctx context.Context, items []Item) *Operation {
	return p.startBatch(ctx, items, p.GetDirectMany)
}

// AsyncExistsMany starts ExistsMany.
func (p *Pool) AsyncExistsMany(ctx context.Context, items []Item) *Operation {
	return p.startBatch(ctx, items, p.ExistsMany)
}

// AsyncEraseMany starts EraseMany.
func (p *Pool) AsyncEraseMany(ctx context.Context, items []Item) *Operation {
	return p.startBatch(ctx, items, p.EraseMany)
}

// AsyncInvokeADO starts InvokeADO.
func (p *Pool) AsyncInvokeADO(ctx context.Context, key string, request []byte, valueSize int64, flags ...ADOFlag) *Operation {
	return p.start(ctx, []string{key}, func(ctx context.Context) (Result, error) {
		responses, err := p.InvokeADO(ctx, key, request, valueSize, flags...)
		return Result{Responses: responses}, err
	})
}

// AsyncInvokePutADO starts InvokePutADO.
func (p *Pool) AsyncInvokePutADO(ctx context.Context, key string, request, value []byte, rootLength int64, flags ...ADOFlag) *Operation {
	return p.start(ctx, []string{key}, func(ctx context.Context) (Result, error) {
		responses, err := p.InvokePutADO(ctx, key, request, value, rootLength, flags...)
		return Result{Responses: responses}, err
	})
}

// AsyncInvokeADOMany starts InvokeADOMany.
func (p *Pool) AsyncInvokeADOMany(ctx context.Context, invocations []Invocation, flags ...ADOFlag) *Operation {
	keys := keysOf(len(invocations), func(i int) string { return invocations[i].Key })
	return p.startOrAbort(ctx, keys, func(ctx context.Context) (Result, error) {
		return Result{}, p.InvokeADOMany(ctx, invocations, flags...)
	}, func(err *Error) {
		for i := range invocations {
			invocations[i].Responses, invocations[i].Err = nil, err
		}
	})
}

// AsyncSetTTL starts SetTTL.
func (p *Pool) AsyncSetTTL(ctx context.Context, key string, ttl time.Duration) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.SetTTL(ctx, key, ttl) })
}

// AsyncPin starts Pin.
func (p *Pool) AsyncPin(ctx context.Context, key string) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.Pin(ctx, key) })
}

// AsyncUnpin starts Unpin.
func (p *Pool) AsyncUnpin(ctx context.Context, key string) *Operation {
	return p.startPlain(ctx, []string{key}, func(ctx context.Context) error { return p.Unpin(ctx, key) })
}

// AsyncCountLeading starts CountLeading. The count is the result's Length.
func (p *Pool) AsyncCountLeading(ctx context.Context, keys []string) *Operation {
	return p.start(ctx, keysOf(len(keys), func(i int) string { return keys[i] }), func(ctx context.Context) (Result, error) {
		count, err := p.CountLeading(ctx, keys)
		return Result{Length: count}, err
	})
}
