package native

// #include "bridge.h"
import "C"

import (
	"math"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// maxExpression only bounds the copy. The search has its own limit.
const maxExpression = 1 << 20

func period(from, to C.int64_t) ado.Period { return ado.Period{From: instant(from), To: instant(to)} }

func instant(ns C.int64_t) time.Time {
	if ns == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(ns))
}

func lendReference(reference ado.Reference, key []byte) C.mcas_ado_reference_t {
	return C.mcas_ado_reference_t{key: lend(key), value: lend(reference.Value), written_ns: C.int64_t(reference.Written.UnixNano())}
}

//export nativeIterate
func nativeIterate(number C.mcas_ado_call_t, from, to C.int64_t, visitor C.mcas_ado_visitor_t, context C.uintptr_t) C.mcas_status_t {
	return serve(number, func(c *call) error {
		if visitor == nil {
			return status.Errorf(status.Invalid, "the visitor is a null pointer")
		}
		var memory arena // Its own, since a visitor may iterate too.
		defer memory.free()
		key, visited := array[byte](&memory, C.MCAS_MAX_KEY_LENGTH), &array[C.mcas_ado_reference_t](&memory, 1)[0]
		for reference, err := range c.work.Iterate(period(from, to)) {
			if err != nil {
				return err
			}
			*visited = lendReference(reference, key[:copy(key, reference.Key)])
			c.lock.Unlock()
			stop := C.native_visit(visitor, context, visited)
			c.lock.Lock()
			if c.number != number { // Only on a thread that has outlived do_work.
				return status.Invalid
			}
			if stop != 0 {
				break
			}
		}
		return nil
	})
}

//export nativeGetReferences
func nativeGetReferences(number C.mcas_ado_call_t, from, to C.int64_t, out **C.native_reference_t, count *C.uint64_t) C.mcas_status_t {
	return serve(number, func(c *call) error {
		if out == nil || count == nil {
			return errNullOutput
		}
		references, err := c.work.References(period(from, to))
		if err != nil {
			return err
		}
		total := 0
		for _, reference := range references {
			total += len(reference.Key)
		}
		keys, lent := array[byte](&c.given, total), array[C.mcas_ado_reference_t](&c.given, len(references)+1)
		for i, reference := range references {
			length := copy(keys, reference.Key)
			lent[i], keys = lendReference(reference, keys[:length]), keys[length:]
		}
		*out, *count = &lent[0], C.uint64_t(len(references))
		return nil
	})
}

//export nativeFindKey
func nativeFindKey(number C.mcas_ado_call_t, data C.native_input_t, length, position C.uint64_t, out *C.mcas_bytes_t, outPosition *C.uint64_t) C.mcas_status_t {
	return serve(number, func(c *call) error {
		if out == nil || outPosition == nil {
			return errNullOutput
		}
		expression, err := borrow("an expression", data, length, maxExpression)
		if err != nil {
			return err
		}
		key, found, err := c.work.Find(string(expression), int64(min(position, math.MaxInt64)))
		if err == nil {
			c.foundKey.free()
			*out, *outPosition = c.foundKey.bytes(key), C.uint64_t(found)
		}
		return err
	})
}
