package main

// #include "bridge.h"
import "C"

import (
	"github.com/mcas-go/mcas/abi/internal/handle"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// These fail to compile unless C reads a handle as Go writes it.
var (
	_ [handle.KindShift]struct{} = [C.HANDLE_KIND_SHIFT]struct{}{}
	_ [handle.ForkShift]struct{} = [C.HANDLE_FORK_SHIFT]struct{}{}
	_ [handle.ForkMask]struct{}  = [C.HANDLE_FORK_MASK]struct{}{}
)

const (
	kindClient handle.Kind = iota + 1
	kindPool
	kindView
	kindRegistration
	kindOperation
	kindQueue
)

var kindNames = map[handle.Kind]string{
	kindClient: "client", kindPool: "pool", kindView: "view", kindRegistration: "registration",
	kindOperation: "operation", kindQueue: "queue",
}

var handles handle.Table

// publish gives object a handle. If there is none left, it undoes the call with discard.
func publish(caller *C.caller_t, kind handle.Kind, object any, discard func() error) C.uint64_t {
	h, ok := handles.Add(kind, uint64(caller.fork_generation), object)
	if !ok {
		_ = discard() // The lack of handles is the failure to report.
		refuse(mcas.ErrMaxReached, "this process has %d handles open, which is the limit; close some", handle.Limit)
	}
	return C.uint64_t(h)
}

func find[T any](h C.uint64_t, kind handle.Kind) *T {
	object, ok := handles.Find(handle.Handle(h)).(*T)
	if !ok {
		refuseHandle(handle.Handle(h), kind)
	}
	return object
}

// withdraw ends a handle and returns its object. Of the calls that race to do so, one wins.
func withdraw[T any](h C.uint64_t, kind handle.Kind) *T {
	object := find[T](h, kind)
	if !handles.Remove(handle.Handle(h)) {
		refuseHandle(handle.Handle(h), kind)
	}
	return object
}

func refuseHandle(h handle.Handle, want handle.Kind) {
	switch name, known := kindNames[h.Kind()]; {
	case h.Kind() == want:
		refuse(mcas.ErrInvalid, "%s handle %#x is closed", name, h)
	case known:
		refuse(mcas.ErrInvalid, "%#x is %s handle, not %s handle", h, withArticle(name), withArticle(kindNames[want]))
	default:
		refuse(mcas.ErrInvalid, "%#x is not %s handle", h, withArticle(kindNames[want]))
	}
}

func withArticle(noun string) string {
	if noun[0] == 'o' {
		return "an " + noun
	}
	return "a " + noun
}

func clientOf(h C.mcas_client_t) *mcas.Client { return find[mcas.Client](h, kindClient) }
func poolOf(h C.mcas_pool_t) *mcas.Pool       { return find[mcas.Pool](h, kindPool) }
