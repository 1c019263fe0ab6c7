package shard

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
)

// tasks is work that other goroutines have for the shard's thread.
type tasks struct {
	any     atomic.Bool // there are posted or waiting ones
	waiting []task

	lock   sync.Mutex
	posted []task
	ended  chan struct{}
	over   bool
}

// task is called in every pass, until it reports that it is done.
type task func() (done bool)

var errStopped = status.Errorf(status.Disconnected, "the server is stopping")

// post may be called from any goroutine.
func (s *Shard) post(t task) {
	s.tasks.lock.Lock()
	s.tasks.posted = append(s.tasks.posted, t)
	s.tasks.any.Store(true)
	s.tasks.lock.Unlock()
	s.ring()
}

// ring wakes the shard, if it still runs.
func (s *Shard) ring() {
	s.tasks.lock.Lock()
	defer s.tasks.lock.Unlock()
	if !s.tasks.over {
		pmem.Waker(s.waker).Ring()
	}
}

// run calls work on the shard's thread until it returns something other than store.ErrAgain, or ctx ends. Then
// work is not running, and never will be.
func (s *Shard) run(ctx context.Context, work func() error) error {
	result := make(chan error, 1)
	s.post(func() bool {
		err := work()
		if isAgain(err) {
			if err = context.Cause(ctx); err == nil {
				return false
			}
		}
		result <- err
		s.handedOff = true
		return true
	})
	select {
	case err := <-result:
		return err
	case <-s.tasks.ended:
		return errStopped
	}
}

func (s *Shard) runTasks() (progress bool) {
	t := &s.tasks
	t.lock.Lock()
	progress = len(t.posted) > 0
	t.waiting = append(t.waiting, t.posted...)
	clear(t.posted)
	t.posted = t.posted[:0]
	t.lock.Unlock()
	for i := 0; i < len(t.waiting); { // One at a time, since a fault of a mapping may end the loop.
		if t.waiting[i]() {
			t.waiting, progress = slices.Delete(t.waiting, i, i+1), true
		} else {
			i++
		}
	}
	t.lock.Lock()
	defer t.lock.Unlock()
	t.any.Store(len(t.waiting)+len(t.posted) > 0)
	return progress
}

func (t *tasks) end() {
	t.lock.Lock()
	defer t.lock.Unlock()
	if !t.over {
		t.over = true
		close(t.ended)
	}
}
