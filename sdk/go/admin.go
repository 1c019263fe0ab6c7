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
	// Evict is set for a cache.
	Evict bool
	// Partitions is 0 for a pool that is whole on one shard, and Replicas is 0 for one that is not replicated.
	Partitions, Replicas int
	// MinReplicas is how many current copies a write needs. It is 0 for a pool that is not replicated.
	MinReplicas int
	// Degraded says why the pool is less safe than it should be, such as a missing copy or a damaged value. It is empty
	// if all is well.
	Degraded string
	// Damaged counts the values that are known to be damaged.
	Damaged int64
}

// DeletePool wipes and removes a pool. It fails with ErrPoolInUse while any client has it open.
func (c *Client) DeletePool(ctx context.Context, name string) error {
	if err := checkPoolName(name); err != nil {
		return err
	}
	call := c.begin(ctx)
	if c.isSingle() {
		o := controlOp(wire.OpDeletePool, &wire.OpenPool{Name: name})
		o.writes = true
		if err := call.ask(o, nil); err == nil || !err.moved {
			return err.orNil()
		}
	}
	return c.deleteAnywhere(&call, name).orNil()
}

// Info describes the pool.
func (p *Pool) Info(ctx context.Context) (PoolInfo, error) {
	if p.spread != nil {
		info, err := p.spread.info(ctx)
		return info, err.orNil()
	}
	var info wire.PoolInfo
	err := p.client.control(ctx, p, controlOp(wire.OpPoolInfo, nil), &info)
	return mergeInfo(info, []wire.PoolInfo{info}), err.orNil()
}

// Count returns the number of keys.
func (p *Pool) Count(ctx context.Context) (int64, error) {
	info, err := p.Info(ctx)
	return info.Count, err
}

// Configure applies a setting: "AddIndex::VolatileTree" builds the ordered index now instead of at the
// first search, and "RemoveIndex::" frees it.
func (p *Pool) Configure(ctx context.Context, setting string) error {
	const longest = 256
	if len(setting) > longest {
		return errorf(ErrTooLarge, "a setting of %d bytes is over the limit of %d", len(setting), longest)
	}
	return p.control(ctx, op{code: wire.OpConfigurePool, body: []byte(setting)}).orNil()
}
