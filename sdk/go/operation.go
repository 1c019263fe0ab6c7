package mcas

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
)

// MaxOperations bounds the asynchronous operations that one client has in flight. Further ones fail with
// ErrMaxReached.
const MaxOperations = 1 << 16

// Operation is an asynchronous call. Its buffers are the library's until it is done.
//
// A client's operations on one key apply in the order in which they were started, and a plain call on that
// key comes after them. Those on different keys run side by side. An operation's timeout runs from its start.
type Operation struct {
	cancel context.CancelFunc
	done   chan struct{}
	result Result
	err    error

	// settled is closed when it is done, and so is every earlier operation on its keys.
	settled chan struct{}
	lock    sync.Mutex
	queues  []*CompletionQueue
}

// Result is what a read or an invocation has found.
type Result struct {
	Length    int        // of the value; also with ErrInsufficientBuffer
	Value     []byte     // from AsyncGet
	Responses []Response // from an invocation
}

// Done returns a channel that is closed when the operation is done.
func (o *Operation) Done() <-chan struct{} { return o.done }

// CheckAsyncCompletion reports whether the operation is done, without waiting.
func (o *Operation) CheckAsyncCompletion() bool {
	select {
	case <-o.done:
		return true
	default:
		return false
	}
}

// Wait waits until the operation is done, and returns what the plain call would have. It can be repeated.
func (o *Operation) Wait() (Result, error) {
	<-o.done
	return o.result, o.err
}

// Cancel ends the operation, as canceling its context does, and waits until it has let go of its buffers.
// Wait then tells whether it had finished first.
func (o *Operation) Cancel() {
	o.cancel()
	<-o.done
}

func (o *Operation) finish(result Result, err error) {
	o.lock.Lock()
	defer o.lock.Unlock()
	o.result, o.err = result, err
	close(o.done)
	for _, queue := range o.queues {
		queue.add(o)
	}
	o.queues = nil
}

type poolKey struct{ pool, key string }

// operations keeps a client's asynchronous calls in order.
type operations struct {
	inFlight atomic.Int32
	lock     sync.Mutex
	newest   map[poolKey]*Operation
	// Half of the lanes at most, so that plain calls do not queue behind a long run of operations.
	running chan struct{}
}

func (ops *operations) init() {
	ops.newest, ops.running = map[poolKey]*Operation{}, make(chan struct{}, maxLanes/2)
}

// inTurn marks the context of a call that an operation makes, and which has therefore waited already.
type inTurn struct{}

// start runs work once the earlier operations on keys are done. If that takes too long it runs it anyway,
// with a context that has ended, so that it reports the failure in its own way.
func (p *Pool) start(ctx context.Context, keys []string, work func(context.Context) (Result, error)) *Operation {
	return p.startOrAbort(ctx, keys, work, func(*Error) {})
}

// startOrAbort is start for work with several results. If work cannot give them, abort does.
func (p *Pool) startOrAbort(ctx context.Context, keys []string, work func(context.Context) (Result, error), abort func(*Error)) *Operation {
	ops := &p.client.operations
	keys = slices.DeleteFunc(keys, func(key string) bool { return len(key) > MaxKeyLength })
	o := &Operation{done: make(chan struct{}), settled: make(chan struct{})}
	ctx, o.cancel = context.WithTimeout(context.WithValue(ctx, inTurn{}, true), p.client.timeout)
	if ops.inFlight.Add(1) > MaxOperations {
		ops.inFlight.Add(-1)
		o.cancel()
		abort(errTooManyOperations)
		o.finish(Result{}, errTooManyOperations)
		return o
	}
	earlier := ops.enqueue(o, p.name, keys)
	go func() {
		defer o.cancel()
		running := ops.awaitTurn(ctx, earlier)
		result, err := survive(ctx, work, abort)
		if running {
			<-ops.running
		} else { // It has given up, but those behind it must still wait for those before it.
			o.finish(result, err)
			ops.awaitAll(earlier)
		}
		ops.dequeue(o, p.name, keys)
		if running {
			o.finish(result, err)
		}
	}()
	return o
}

var errTooManyOperations = errorf(ErrMaxReached, "this client has its limit of %d operations in flight; wait for some", MaxOperations)

// survive turns a panic into an error, since the program has no way to recover one on this goroutine.
func survive(ctx context.Context, work func(context.Context) (Result, error), abort func(*Error)) (_ Result, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			failure := errorf(ErrFail, "the operation failed: %v", cause).withUnknownOutcome()
			abort(failure)
			err = failure
		}
	}()
	return work(ctx)
}

func (ops *operations) enqueue(o *Operation, pool string, keys []string) (earlier []*Operation) {
	ops.lock.Lock()
	defer ops.lock.Unlock()
	for _, key := range keys {
		if before := ops.newest[poolKey{pool, key}]; before != nil && before != o {
			earlier = append(earlier, before)
		}
		ops.newest[poolKey{pool, key}] = o
	}
	return slices.Compact(earlier)
}

func (ops *operations) dequeue(o *Operation, pool string, keys []string) {
	ops.lock.Lock()
	defer ops.lock.Unlock()
	for _, key := range keys {
		if ops.newest[poolKey{pool, key}] == o {
			delete(ops.newest, poolKey{pool, key})
		}
	}
	ops.inFlight.Add(-1)
	close(o.settled)
}

// awaitTurn reports whether the turn came before ctx ended. If so, the caller holds a place in running.
func (ops *operations) awaitTurn(ctx context.Context, earlier []*Operation) bool {
	for _, before := range earlier {
		select {
		case <-before.settled:
		case <-ctx.Done():
			return false
		}
	}
	select {
	case ops.running <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

func (ops *operations) awaitAll(earlier []*Operation) {
	for _, before := range earlier {
		<-before.settled
	}
}

// awaitOperations makes a plain call wait for the operations on its keys.
func (c *call) awaitOperations(pool *Pool, requests []op) *Error {
	if c.ctx.Value(inTurn{}) != nil {
		return nil
	}
	for _, before := range c.client.operations.before(pool.name, requests) {
		if err := c.awaitClosed(before.settled); err != nil {
			return err
		}
	}
	return nil
}

func (ops *operations) before(pool string, requests []op) (earlier []*Operation) {
	ops.lock.Lock()
	defer ops.lock.Unlock()
	for i := range requests {
		if requests[i].stage == finished { // It was refused, perhaps for a key that is too long to look at.
			continue
		}
		for _, key := range requests[i].keys() {
			if before := ops.newest[poolKey{pool, key}]; before != nil {
				earlier = append(earlier, before)
			}
		}
	}
	return earlier
}
