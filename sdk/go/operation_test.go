package mcas_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestWaitingOnACompletionQueue(t *testing.T) {
	r := newRig(t, testserver.Transports()[0], testserver.Defaults())
	queue, err := mcas.NewCompletionQueue()
	r.ok(err)
	r.fails(errOf(queue.Wait(r.within(time.Millisecond))), mcas.ErrTimeout)
	started := r.pool.AsyncPut(ctx, "k", nil)
	queue.Watch(started)
	finished, err := queue.Wait(ctx)
	r.ok(err)
	equal(r, "the operation", finished, started)

	waiting := inBackground(func() error { return errOf(queue.Wait(ctx)) })
	r.stillWaiting(waiting)
	r.ok(queue.Close())
	r.fails(<-waiting, mcas.ErrCanceled, "closed")
}

// panicky panics once a call has begun and looks at it again, which is in the midst of an exchange.
type panicky struct {
	context.Context
	looks atomic.Int32
}

func (p *panicky) Err() error {
	if p.looks.Add(1) > 1 {
		panic("a fault in the exchange")
	}
	return nil
}

func TestAPanicFreesItsLane(t *testing.T) {
	r := newRig(t, testserver.Transports()[0], testserver.Defaults())
	const moreThanTheLanes = 70
	for i := range moreThanTheLanes {
		r.put("k", []byte{byte(i)})
		r.server.Pause()
		func() {
			defer r.server.Resume()
			defer func() { equal(r, "the panic", recover(), "a fault in the exchange") }()
			r.ok(r.pool.Put(&panicky{Context: ctx}, "k", []byte("abandoned")))
		}()
	}
	r.put("k", []byte("last"))
	r.holds("k", []byte("last"))
}

func TestARetainedViewStaysMapped(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		value := noise(64*kib, 1)
		r.put("k", value)
		view := r.view("k")
		release := view.Retain()
		r.ok(view.Close(ctx))
		r.ok(r.client.Close())
		r.same(view.Bytes(), value)
		release()
		release()
	})
}
