package main

// #include "bridge.h"
import "C"

import (
	"slices"
	"sync"
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// batch is the caller's items beside the same items as the Go client takes them.
type batch struct {
	given []C.mcas_item_t
	items []mcas.Item
}

var spareBatches = sync.Pool{New: func() any { return new(batch) }}

// takeBatch converts the keys. The batch must be released.
func takeBatch(array C.span_t) *batch {
	given := sliceOf[C.mcas_item_t](array, mcas.MaxBatchItems, "items")
	b := spareBatches.Get().(*batch)
	b.given, b.items = given, slices.Grow(b.items[:0], len(given))[:len(given)]
	for i := range given {
		b.items[i].Key = stringOf(spanOf(given[i].key, given[i].key_length), "an item's key")
	}
	return b
}

func (b *batch) release() {
	clear(b.items)
	b.given = nil
	spareBatches.Put(b)
}

func (b *batch) takeValues() {
	for i := range b.given {
		b.items[i].Value = bytesOf(spanOf(b.given[i].value, b.given[i].value_length), "an item's value")
	}
}

// finish gives each item its status, and returns the call's.
func (b *batch) finish(caller *C.caller_t, err error) C.mcas_status_t {
	var first error
	for i := range b.items {
		b.given[i].status, b.given[i].may_have_been_applied = outcomeOf(b.items[i].Err)
		if first == nil {
			first = b.items[i].Err
		}
	}
	report(caller, first)
	return report(caller, err)
}

func (b *batch) finishWithLengths(caller *C.caller_t, err error) C.mcas_status_t {
	status := b.finish(caller, err)
	for i := range b.given {
		giveLength(b.given[i].status, b.items[i].Length, &b.given[i].value_length)
	}
	return status
}

//export goPutMany
func goPutMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t, flags C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	b := takeBatch(items)
	defer b.release()
	b.takeValues()
	return b.finish(caller, poolOf(pool).PutMany(contextOf(caller), b.items, mcas.WriteFlag(flags)))
}

//export goGetMany
func goGetMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "memory")
	b := takeBatch(items)
	defer b.release()
	err := poolOf(pool).GetMany(contextOf(caller), b.items)
	size := 0
	for i := range b.items {
		size += roomFor[byte](len(b.items[i].Value))
	}
	memory := allocate(size)
	*result = memory.address()
	for i := range b.items {
		if item := &b.items[i]; item.Err == nil {
			b.given[i].value = unsafe.Pointer(&memory[0])
			copy(carve[byte](&memory, len(item.Value)), item.Value)
		}
	}
	return b.finishWithLengths(caller, err)
}

//export goGetDirectMany
func goGetDirectMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	b := takeBatch(items)
	defer b.release()
	b.takeValues()
	return b.finishWithLengths(caller, poolOf(pool).GetDirectMany(contextOf(caller), b.items))
}

//export goExistsMany
func goExistsMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	b := takeBatch(items)
	defer b.release()
	return b.finishWithLengths(caller, poolOf(pool).ExistsMany(contextOf(caller), b.items))
}

//export goEraseMany
func goEraseMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	b := takeBatch(items)
	defer b.release()
	return b.finish(caller, poolOf(pool).EraseMany(contextOf(caller), b.items))
}
