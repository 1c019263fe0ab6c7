package mcas

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
)

// CompletionQueue collects operations as they finish, for a program whose event loop polls descriptors. It is
// safe for concurrent use, and can serve several clients.
type CompletionQueue struct {
	lock     sync.Mutex
	fd       int // -1 once closed
	finished []*Operation
	changed  chan struct{} // nil unless somebody waits
}

// NewCompletionQueue returns an empty queue.
func NewCompletionQueue() (*CompletionQueue, error) {
	fd, err := descriptor.Open(func() (int, error) { return unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK) })
	if err != nil {
		return nil, errorf(ErrMaxReached, "cannot make a completion queue's descriptor: %v", err)
	}
	return &CompletionQueue{fd: fd}, nil
}

// Descriptor is readable exactly while Next has an operation to return. Only poll it.
func (q *CompletionQueue) Descriptor() int {
	q.lock.Lock()
	defer q.lock.Unlock()
	return q.fd
}

// Watch puts o in the queue when it is done, which it may be already.
func (q *CompletionQueue) Watch(o *Operation) {
	o.lock.Lock()
	defer o.lock.Unlock()
	if o.CheckAsyncCompletion() {
		q.add(o)
	} else {
		o.queues = append(o.queues, q)
	}
}

func (q *CompletionQueue) add(o *Operation) {
	q.lock.Lock()
	defer q.lock.Unlock()
	if q.fd < 0 {
		return
	}
	if q.finished = append(q.finished, o); len(q.finished) == 1 {
		_, _ = unix.Write(q.fd, binary.NativeEndian.AppendUint64(nil, 1)) // The counter is 0, so it has room.
		q.wake()
	}
}

func (q *CompletionQueue) wake() {
	if q.changed != nil {
		close(q.changed)
		q.changed = nil
	}
}

// Wait is Next, but waits for an operation to finish. It fails with ErrTimeout or ErrCanceled when ctx ends,
// and with ErrCanceled when the queue is closed.
func (q *CompletionQueue) Wait(ctx context.Context) (*Operation, error) {
	for {
		q.lock.Lock()
		o, closed := q.next(), q.fd < 0
		if o == nil && q.changed == nil {
			q.changed = make(chan struct{})
		}
		changed := q.changed
		q.lock.Unlock()
		switch {
		case o != nil:
			return o, nil
		case closed:
			return nil, errorf(ErrCanceled, "the completion queue was closed")
		case errors.Is(ctx.Err(), context.DeadlineExceeded):
			return nil, errorf(ErrTimeout, "no operation finished in time")
		case ctx.Err() != nil:
			return nil, errorf(ErrCanceled, "the wait was canceled")
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// Next takes the operation that finished first out of the queue. It returns nil if there is none.
func (q *CompletionQueue) Next() *Operation {
	q.lock.Lock()
	defer q.lock.Unlock()
	return q.next()
}

func (q *CompletionQueue) next() *Operation {
	if len(q.finished) == 0 {
		return nil
	}
	o := q.finished[0]
	if q.finished[0], q.finished = nil, q.finished[1:]; len(q.finished) == 0 {
		_, _ = unix.Read(q.fd, make([]byte, 8))
	}
	return o
}

// Close closes the descriptor and forgets the operations, which go on. Closing twice fails with ErrInvalid.
func (q *CompletionQueue) Close() error {
	q.lock.Lock()
	defer q.lock.Unlock()
	if q.fd < 0 {
		return errorf(ErrInvalid, "the completion queue is closed")
	}
	descriptor.Close(q.fd)
	q.fd, q.finished = -1, nil
	q.wake()
	return nil
}
