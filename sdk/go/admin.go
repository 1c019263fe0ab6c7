package mcas

import (
	"context"

	"github.com/mcas-go/mcas/internal/wire"
)

// PoolInfo describes a pool.
type PoolInfo struct {
	Name  string
	Size  int64 // in bytes, as is Used
	Used  int64 // by values, keys and the table
	Count int64 // of keys
	// Backend is "hstore", "hstore-cc" or "mapstore".
	Backend string
	// Medium is "file", "tmpfs", "fsdax", "devdax" or "dram".
	Medium string
	// Survives is the worst that an acknowledged write survives: "power", "process" or "nothing".
	Survives string
	// Fault says why the pool cannot be opened or takes no writes. It is empty for a healthy pool.
	Fault string
}

func publicInfo(info *wire.PoolInfo) PoolInfo {
	return PoolInfo{
		Name: info.Name, Size: int64(info.Size), Used: int64(info.Used), Count: int64(info.Count),
		Backend: info.Backend, Medium: info.Medium, Survives: info.Survives, Fault: info.Fault,
	}
}

// ListPools describes the shard's pools, in the order of their names.
func (c *Client) ListPools(ctx context.Context) ([]PoolInfo, error) {
	var list wire.PoolList
	if err := c.control(ctx, nil, controlOp(wire.OpListPools, nil), &list); err != nil {
		return nil, err
	}
	pools := make([]PoolInfo, len(list.Pools))
	for i := range pools {
		pools[i] = publicInfo(&list.Pools[i])
	}
	return pools, nil
}

// DeletePool wipes and removes a pool. It fails with ErrPoolInUse while any client has it open.
func (c *Client) DeletePool(ctx context.Context, name string) error {
	if err := checkPoolName(name); err != nil {
		return err
	}
	o := controlOp(wire.OpDeletePool, &wire.OpenPool{Name: name})
	o.writes = true
	return c.control(ctx, nil, o, nil).orNil()
}

// Info describes the pool.
func (p *Pool) Info(ctx context.Context) (PoolInfo, error) {
	var info wire.PoolInfo
	err := p.client.control(ctx, p, controlOp(wire.OpPoolInfo, nil), &info)
	return publicInfo(&info), err.orNil()
}

// Count returns the number of keys.
func (p *Pool) Count(ctx context.Context) (int64, error) {
	info, err := p.Info(ctx)
	return info.Count, err
}

// Grow enlarges the pool to size bytes, rounded up to a multiple of 32 MiB, while it is in use. A pool
// never shrinks: a smaller size than it has fails with ErrInvalid.
func (p *Pool) Grow(ctx context.Context, size int64) error {
	if size <= 0 {
		return errorf(ErrInvalid, "a pool's size must be above zero, not %d", size)
	}
	o := controlOp(wire.OpGrowPool, nil)
	o.size = uint64(size)
	return p.client.control(ctx, p, o, nil).orNil()
}

// Configure applies a setting: "AddIndex::VolatileTree" builds the ordered index now instead of at the
// first search, and "RemoveIndex::" frees it.
func (p *Pool) Configure(ctx context.Context, setting string) error {
	const longest = 256
	if len(setting) > longest {
		return errorf(ErrTooLarge, "a setting of %d bytes is over the limit of %d", len(setting), longest)
	}
	return p.client.control(ctx, p, op{code: wire.OpConfigurePool, body: []byte(setting)}, nil).orNil()
}
