package main

// #include "bridge.h"
import "C"

import (
	"context"
	"sync"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// queue is a completion queue that knows what the caller calls its operations.
type queue struct {
	*mcas.CompletionQueue
	lock    sync.Mutex
	watched map[*mcas.Operation]C.mcas_completion_t
}

//export goOpenQueue
func goOpenQueue(caller *C.caller_t, result *C.mcas_queue_t, descriptor *C.int32_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "queue")
	need(descriptor, "descriptor")
	startPoller()
	inner, err := mcas.NewCompletionQueue()
	if err == nil {
		q := &queue{CompletionQueue: inner, watched: map[*mcas.Operation]C.mcas_completion_t{}}
		*result, *descriptor = publish(caller, kindQueue, q, q.Close), C.int32_t(q.Descriptor())
	}
	return report(caller, err)
}

//export goWatchOperation
func goWatchOperation(caller *C.caller_t, queueHandle C.mcas_queue_t, h C.mcas_operation_t, tag C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	q, o := find[queue](queueHandle, kindQueue), operationOf(h)
	if o.watched.Swap(true) {
		refuse(mcas.ErrInvalid, "operation %#x has been watched already", h)
	}
	q.lock.Lock()
	q.watched[o.Operation] = C.mcas_completion_t{operation: h, tag: tag}
	q.lock.Unlock()
	q.Watch(o.Operation)
	return C.MCAS_OK
}

//export goTakeCompletions
func goTakeCompletions(caller *C.caller_t, h C.mcas_queue_t, array C.span_t, timeoutMS C.uint64_t, count *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(count, "count")
	q, completions := find[queue](h, kindQueue), sliceOf[C.mcas_completion_t](array, longestBuffer/C.sizeof_mcas_completion_t, "completions")
	if len(completions) == 0 {
		refuse(mcas.ErrInvalid, "capacity must be above 0")
	}
	o := q.Next()
	if o == nil && timeoutMS > 0 {
		var err error
		if o, err = q.await(caller, timeoutMS); err != nil {
			return report(caller, err)
		}
	}
	taken := 0
	for ; o != nil; o = q.Next() {
		completions[taken] = q.completionOf(o)
		if taken++; taken == len(completions) {
			break
		}
	}
	*count = C.uint64_t(taken)
	return C.MCAS_OK
}

// await returns neither an operation nor an error if the time is up.
func (q *queue) await(caller *C.caller_t, timeoutMS C.uint64_t) (o *mcas.Operation, err error) {
	waitUpTo(caller, timeoutMS, func(ctx context.Context) bool {
		if o, err = q.Wait(ctx); err != nil && failureOf(err).Status == mcas.ErrTimeout {
			err = nil
		}
		return o != nil || err != nil
	})
	return o, err
}

func (q *queue) completionOf(o *mcas.Operation) C.mcas_completion_t {
	q.lock.Lock()
	completion := q.watched[o]
	delete(q.watched, o)
	q.lock.Unlock()
	found, err := o.Wait()
	completion.length = C.uint64_t(found.Length)
	completion.status, completion.may_have_been_applied = outcomeOf(err)
	return completion
}

//export goCloseQueue
func goCloseQueue(caller *C.caller_t, h C.mcas_queue_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, withdraw[queue](h, kindQueue).Close())
}
