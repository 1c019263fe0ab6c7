package mcas

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
)

// Pool is an open pool: a set of keys with its own space.
type Pool struct {
	client *Client
	name   string
	handle uint32
	opened atomic.Pointer[opening]
	closed atomic.Bool
	spread *spread // nil for a pool on one shard, which is then client's

	lock    sync.Mutex
	request wire.OpenPool // what opens it in a new session
	users   int           // that keep the handle open: views, and calls that pass through a spread pool
}

// opening is a pool as one session has it open.
type opening struct {
	session *session
	handle  uint32
	flags   wire.Flags // for every request
	file    *poolFile  // nil unless the server passed it
	syncs   bool       // its writes wait for a disk
	miss    *Error     // made once, so that a miss allocates nothing
}

// PoolOption changes how a pool is created or opened.
type PoolOption func(*poolOptions)

type poolOptions struct {
	create, createOnly, readOnly, evict, verify bool
	partitions, replicas, minReplicas           int
	size, expectedCount                         int64
}

// CreateOnly makes CreatePool fail with ErrPoolExists if the name is taken.
func CreateOnly() PoolOption { return func(o *poolOptions) { o.createOnly = true } }

// ReadOnly makes every write through the returned Pool fail with ErrReadOnly.
func ReadOnly() PoolOption { return func(o *poolOptions) { o.readOnly = true } }

// Verify has the server check a value against its checksum at every read through the returned Pool. A damaged value
// fails with ErrCorrupt. If the server is too old for that, opening the pool fails with ErrNotSupported.
func Verify() PoolOption { return func(o *poolOptions) { o.verify = true } }

// ExpectedCount sizes a new pool's table for that many keys. The table grows by itself in any case.
func ExpectedCount(keys int64) PoolOption { return func(o *poolOptions) { o.expectedCount = keys } }

// CreatePool creates a pool of size bytes, rounded up to a multiple of 32 MiB, and opens it. If the
// pool exists, it is opened as it is. A name is any bytes but none, and is never taken for a path.
func (c *Client) CreatePool(ctx context.Context, name string, size int64, options ...PoolOption) (*Pool, error) {
	if size <= 0 {
		return nil, errorf(ErrInvalid, "a pool's size must be above zero, not %d", size)
	}
	return c.openPool(ctx, name, poolOptions{create: true, size: size}, options)
}

// OpenPool opens a pool, or fails with ErrPoolNotFound. Of the options it takes only ReadOnly and Verify.
func (c *Client) OpenPool(ctx context.Context, name string, options ...PoolOption) (*Pool, error) {
	return c.openPool(ctx, name, poolOptions{}, options)
}

func (c *Client) openPool(ctx context.Context, name string, o poolOptions, options []PoolOption) (*Pool, error) {
	for _, option := range options {
		option(&o)
	}
	switch err := checkPoolName(name); {
	case err != nil:
		return nil, err
	case o.expectedCount < 0:
		return nil, errorf(ErrInvalid, "the expected count cannot be negative, as %d is", o.expectedCount)
	case o.createOnly && !o.create:
		return nil, errorf(ErrInvalid, "only creating a pool can be create-only")
	case !o.create && (o.evict || o.expectedCount != 0 || o.partitions != 0 || o.replicas != 0 || o.minReplicas != 0):
		return nil, errorf(ErrInvalid, "only creating a pool takes an expected count, eviction, partitions, replicas or min_replicas")
	case o.partitions < 0 || o.partitions > MaxPartitions:
		return nil, errorf(ErrInvalid, "a pool can have 1 to %d partitions, not %d", MaxPartitions, o.partitions)
	case o.replicas < 0 || o.replicas > MaxReplicas:
		return nil, errorf(ErrInvalid, "a pool can have 1 to %d replicas, not %d", MaxReplicas, o.replicas)
	case o.minReplicas < 0 || o.minReplicas > max(o.replicas, 1):
		return nil, errorf(ErrInvalid, "min_replicas must be from 1 to the number of replicas, which is %d, not %d", max(o.replicas, 1), o.minReplicas)
	case o.evict && o.replicas > 1:
		return nil, errorf(ErrNotSupported, "a cache pool cannot be replicated; spread it instead, and a dead shard costs only misses")
	}
	request := wire.OpenPool{
		Name: name, Create: o.create, CreateOnly: o.createOnly, ReadOnly: o.readOnly, Evict: o.evict,
		Size: uint64(o.size), ExpectedCount: uint64(o.expectedCount), Verify: o.verify,
	}
	if o.replicas > 1 {
		request.MinReplicas = uint16(o.minReplicas)
	}
	call := c.begin(ctx)
	var p *Pool
	err := call.refusal(nil)
	if err == nil && c.isSingle() && o.partitions <= 1 && o.replicas <= 1 {
		p, err = call.open(request)
	}
	if p == nil && (err == nil || err.moved) {
		p, err = c.openAnywhere(&call, request, &o)
	}
	return p, err.orNil()
}

func (c *Client) newPool(request wire.OpenPool) *Pool {
	return &Pool{client: c, name: request.Name, handle: c.lastHandle.Add(1), request: request}
}

// open opens a pool on the call's own shard.
func (c *call) open(request wire.OpenPool) (*Pool, *Error) {
	p := c.client.newPool(request)
	// Any call opens its pool first, so an op that is finished already does just that.
	ops := [1]op{{stage: finished, writes: request.CreateOnly}}
	if err := c.performHere(p, ops[:]); err != nil {
		if err.Status == ErrTimeout || err.Status == ErrCanceled {
			go p.closeHandle(background) //nolint:errcheck // The server may have opened it; nobody waits for this.
		}
		return nil, err
	}
	return p, nil
}

func checkPoolName(name string) *Error {
	if name == "" {
		return errorf(ErrInvalid, "a pool's name cannot be empty")
	}
	if len(name) > MaxPoolNameLength {
		return errorf(ErrTooLarge, "a pool name of %d bytes is over the limit of %d", len(name), MaxPoolNameLength)
	}
	return nil
}

// openOn opens the pool in the session of l. Calls may race to do so: the server takes repeats calmly.
func (p *Pool) openOn(c *call, l *lane) (*opening, *Error) {
	p.lock.Lock()
	request := p.request
	p.lock.Unlock()
	opened := &opening{session: l.session, handle: p.handle}
	o := controlOp(wire.OpOpenPool, &request).needing(request.Needs())
	o.writes = request.CreateOnly
	var info wire.PoolInfo
	if err := l.controlPool(c, opened, o, &info); err != nil {
		return nil, err
	}
	opened.syncs = info.Medium == "file" && info.Survives == "power"
	opened.miss = errorf(ErrKeyNotFound, "key not found in pool %s", status.Quote(p.name))
	if passer, ok := l.conn.(transport.FilePasser); ok && info.Mapped {
		if fd, ok := passer.TakeFile(); ok {
			opened.file, opened.flags = l.session.adoptFile(fd), wire.FlagMapped
		}
	}

	p.lock.Lock()
	defer p.lock.Unlock()
	// After a restart only this very pool will do, not a new one of the same name.
	p.request = wire.OpenPool{Name: p.name, ReadOnly: request.ReadOnly, Verify: request.Verify, Identity: info.Identity, Part: request.Part}
	if p.closed.Load() {
		opened.closeFile()
		if p.users == 0 { // Otherwise calls are still using the handle, and the last of them closes it.
			_ = l.controlPool(c, opened, controlOp(wire.OpClosePool, nil), nil)
		}
		return nil, errPoolClosed
	}
	if current := p.opened.Load(); current != nil && current.session == l.session {
		opened.closeFile()
		return current, nil
	}
	p.opened.Store(opened)
	return opened, nil
}

func (o *opening) closeFile() {
	if o != nil && o.file != nil {
		o.session.closeFile(o.file)
	}
}

// Name returns the pool's name.
func (p *Pool) Name() string { return p.name }

// Close closes this handle. Open views keep the pool open until they are closed too. Closing twice
// fails with ErrInvalid.
func (p *Pool) Close(ctx context.Context) error {
	p.lock.Lock()
	again, viewed := p.closed.Swap(true), p.users > 0
	p.lock.Unlock()
	switch {
	case again:
		return errPoolClosed
	case viewed:
		return nil
	}
	return p.closeHandle(ctx)
}

// retain keeps the handle open until release, and reports whether it was open.
func (p *Pool) retain() bool {
	p.lock.Lock()
	defer p.lock.Unlock()
	if !p.closed.Load() {
		p.users++
	}
	return !p.closed.Load()
}

// release returns whether the caller was the last user of a closed pool, and so must close its handle.
func (p *Pool) release() (last bool) {
	p.lock.Lock()
	defer p.lock.Unlock()
	p.users--
	return p.users == 0 && p.closed.Load()
}

// releasePart is release for a partition's handle, whose shard may be dead.
func (p *Pool) releasePart() {
	if p.release() {
		go p.closeHandle(background) //nolint:errcheck // Nobody waits for this.
	}
}

func (p *Pool) closeHandle(ctx context.Context) error {
	if p.spread != nil {
		p.spread.close(ctx)
		return nil
	} else if p.client.session.Load() == nil { // Its shard has never answered.
		return nil
	}
	p.opened.Load().closeFile()
	err := p.client.inSession(ctx, &opening{session: p.client.session.Load(), handle: p.handle}, controlOp(wire.OpClosePool, nil))
	if err == nil || err == errSessionOver || p.client.closed.Load() { // The handle went with the session.
		return nil
	}
	return err
}

// inSession performs an op that means nothing outside the session of opened, so it does not wait for a
// server that is gone. An op that is cut short is finished in the background.
func (c *Client) inSession(ctx context.Context, opened *opening, o op) *Error {
	call := c.begin(ctx)
	err := call.inSession(opened, o)
	if err != nil && err != errSessionOver && (err.Status == ErrTimeout || err.Status == ErrCanceled || err.transient()) {
		go func() {
			again := c.begin(background)
			_ = again.inSession(opened, o)
		}()
	}
	return err
}

var errSessionOver = errorf(ErrDisconnected, "the connection to the server has ended")

func (c *call) inSession(opened *opening, o op) *Error {
	for attempt := 0; !opened.session.over.Load(); attempt++ {
		l, err := c.client.takeLane(c)
		if err == nil {
			sameSession := l.session == opened.session
			if sameSession {
				err = l.controlPool(c, opened, o, nil)
			}
			if c.client.lanes.giveBack(l); !sameSession {
				break
			}
		}
		if err == nil || !err.transient() {
			return err
		}
		c.client.lanes.dropIdle() // A new lane finds out whether the session lives.
		if err = c.backOff(attempt, err); err != nil && !opened.session.over.Load() {
			return err
		}
	}
	return errSessionOver
}
