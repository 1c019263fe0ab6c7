package mcas

import (
	"context"

	"github.com/mcas-go/mcas/internal/wire"
)

// WriteFlag changes a put or a rename.
type WriteFlag uint64

// DontStomp refuses with ErrKeyExists to replace a value.
const DontStomp WriteFlag = 8

func (o *op) applyFlags(flags []WriteFlag) {
	for _, flag := range flags {
		ttl, bits := uint64(flag>>ttlShift), uint16(flag)
		switch {
		case flag&^DontStomp == badTTL:
			o.finish(errorf(ErrInvalid, "a time to live must be above zero"))
		case flag&^DontStomp != flag>>ttlShift<<ttlShift:
			o.finish(errorf(ErrInvalid, "unknown write flags %#x", bits))
		case ttl != 0 && o.code != wire.OpPut:
			o.finish(errorf(ErrInvalid, "only a put takes a time to live; a key that is renamed keeps its own"))
		case ttl != 0:
			o.setTTL(ttl)
		}
		if flag&DontStomp != 0 {
			o.flags |= wire.FlagDontStomp
		}
	}
}

// Put stores value under key. Whatever goes wrong, the key has either its old value or the new one.
func (p *Pool) Put(ctx context.Context, key string, value []byte, flags ...WriteFlag) error {
	return p.put(ctx, key, value, nil, 0, flags)
}

// PutDirect is Put straight from the caller's memory, which need not be registered.
func (p *Pool) PutDirect(ctx context.Context, key string, value []byte, flags ...WriteFlag) error {
	return p.put(ctx, key, value, nil, wire.FlagDirect, flags)
}

// PutGather is PutDirect of the parts joined in order.
func (p *Pool) PutGather(ctx context.Context, key string, parts [][]byte, flags ...WriteFlag) error {
	return p.put(ctx, key, nil, parts, wire.FlagDirect, flags)
}

func (p *Pool) put(ctx context.Context, key string, head []byte, tail [][]byte, kind wire.Flags, flags []WriteFlag) error {
	var ops [1]op
	ops[0].about(wire.OpPut, key)
	ops[0].put(head, tail, kind)
	ops[0].applyFlags(flags)
	return p.client.one(ctx, p, &ops).orNil()
}

// PutDirectOffset replaces the bytes of key's value from offset on with data, all of them or none. It
// fails with ErrOutOfBounds if they do not lie within the value. It waits for views of the value to close.
func (p *Pool) PutDirectOffset(ctx context.Context, key string, offset int64, data []byte) error {
	var ops [1]op
	ops[0].aboutRange(wire.OpPutRange, key, offset)
	ops[0].put(data, nil, wire.FlagDirect)
	return p.client.one(ctx, p, &ops).orNil()
}

func (o *op) aboutRange(code wire.Op, key string, offset int64) {
	o.about(code, key)
	if o.offset = uint64(offset); offset < 0 {
		o.finish(errorf(ErrOutOfBounds, "an offset cannot be negative, as %d is", offset))
	}
}

// Get returns the value of key, or fails with ErrKeyNotFound.
func (p *Pool) Get(ctx context.Context, key string) ([]byte, error) {
	var ops [1]op
	ops[0].about(wire.OpGet, key)
	ops[0].to, ops[0].size = toHeap, wire.MaxValue
	if err := p.client.one(ctx, p, &ops); err != nil {
		return nil, err
	}
	return ops[0].data.head, nil
}

// GetInto is Get without the allocation. It returns the value's length, also with
// ErrInsufficientBuffer, which the shard does not count as a request.
func (p *Pool) GetInto(ctx context.Context, key string, buffer []byte) (int, error) {
	return p.get(ctx, key, buffer, nil, 0)
}

// GetDirect moves the value of key straight into buffer, which need not be registered, and returns its
// length. If buffer is too short, it stays as it is and the length comes with ErrInsufficientBuffer.
func (p *Pool) GetDirect(ctx context.Context, key string, buffer []byte) (int, error) {
	return p.get(ctx, key, buffer, nil, wire.FlagDirect)
}

// GetScatter is GetDirect into the parts, filling each before the next.
func (p *Pool) GetScatter(ctx context.Context, key string, parts [][]byte) (int, error) {
	return p.get(ctx, key, nil, parts, wire.FlagDirect)
}

func (p *Pool) get(ctx context.Context, key string, head []byte, tail [][]byte, kind wire.Flags) (int, error) {
	var ops [1]op
	ops[0].about(wire.OpGet, key)
	ops[0].get(head, tail, kind)
	err := p.client.one(ctx, p, &ops)
	return ops[0].reportedLength(), err.orNil()
}

func (o *op) reportedLength() int {
	if o.err != nil && o.err.Status != ErrInsufficientBuffer {
		return 0
	}
	return int(o.length)
}

// GetDirectOffset fills buffer with the bytes of key's value from offset on. It fails with
// ErrOutOfBounds if they do not lie within the value.
func (p *Pool) GetDirectOffset(ctx context.Context, key string, offset int64, buffer []byte) error {
	var ops [1]op
	ops[0].aboutRange(wire.OpGetRange, key, offset)
	ops[0].get(buffer, nil, wire.FlagDirect)
	return p.client.one(ctx, p, &ops).orNil()
}

// Exists reports whether key has a value.
func (p *Pool) Exists(ctx context.Context, key string) (bool, error) {
	var ops [1]op
	ops[0].about(wire.OpStat, key)
	err := p.client.one(ctx, p, &ops)
	if err != nil && err.Status == ErrKeyNotFound {
		return false, nil
	}
	return err == nil, err.orNil()
}

// Erase removes key, or fails with ErrKeyNotFound. It works in a full pool.
func (p *Pool) Erase(ctx context.Context, key string) error {
	var ops [1]op
	ops[0].about(wire.OpErase, key)
	ops[0].writes = true
	return p.client.one(ctx, p, &ops).orNil()
}

// Rename moves a value to another key in one step, replacing that key's value. In a spread pool both keys must be in
// one partition, as those with the same {tag} are; otherwise it fails with ErrNotSupported.
func (p *Pool) Rename(ctx context.Context, from, to string, flags ...WriteFlag) error {
	if len(to) > MaxKeyLength {
		return errKeyTooLong(to)
	}
	var ops [1]op
	ops[0].about(wire.OpRename, from)
	ops[0].body, ops[0].writes = []byte(to), true
	ops[0].applyFlags(flags)
	return p.client.one(ctx, p, &ops).orNil()
}
