package native

// #include "bridge.h"
import "C"

import (
	"strings"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado"
)

var callHasEnded = new(arena).text("the call has ended")

//export nativeFail
func nativeFail(number C.mcas_ado_call_t, result C.mcas_status_t, text *C.native_text_t) C.mcas_status_t {
	c := &current
	c.lock.Lock()
	defer c.lock.Unlock()
	if number != 0 && number == c.number && text != nil {
		c.stated = &status.Error{Code: codeOf(result), Text: C.GoString(text)}
		c.failure = c.stated
	}
	return result
}

//export nativeLastError
func nativeLastError(number C.mcas_ado_call_t) *C.native_text_t {
	c := &current
	c.lock.Lock()
	defer c.lock.Unlock()
	switch {
	case number == 0 || number != c.number:
		return callHasEnded
	case c.failure == nil:
		return (*C.char)(nothing)
	}
	// Asking twice must not free the first answer.
	text := strings.ReplaceAll(c.failure.Error(), "\x00", "\uFFFD")
	if len(c.errorText) == 0 || C.GoString((*C.char)(c.errorText[0])) != text {
		c.errorText.free()
		c.errorText.text(text)
	}
	return (*C.char)(c.errorText[0])
}

//export nativeRespond
func nativeRespond(number C.mcas_ado_call_t, data C.native_input_t, length C.uint64_t) C.mcas_status_t {
	return serve(number, func(c *call) error {
		response, err := borrow("a response", data, length, wire.MaxADOResponses)
		if err != nil {
			return err
		}
		return c.work.Respond(response)
	})
}

//export nativeCommit
func nativeCommit(number C.mcas_ado_call_t) C.mcas_status_t {
	return serve(number, func(c *call) error { return c.work.Commit() })
}

//export nativeGetPoolInfo
func nativeGetPoolInfo(number C.mcas_ado_call_t, out **C.native_pool_info_t) C.mcas_status_t {
	return serve(number, func(c *call) error {
		if out == nil {
			return errNullOutput
		}
		info, err := c.work.PoolInfo()
		if err == nil {
			c.poolInfo.free()
			*out = c.poolInfo.poolInfo(info)
		}
		return err
	})
}

// serveOpening runs a callback that gives a value.
func serveOpening(number C.mcas_ado_call_t, out *C.mcas_ado_value_t, open func(work ado.Work) (ado.Value, error)) C.mcas_status_t {
	return serve(number, func(c *call) error {
		switch {
		case out == nil:
			return errNullOutput
		case len(c.values) >= maxHandles-1: // The call's own value may need one too.
			return errTooManyHandles
		}
		value, err := open(c.work)
		if err == nil {
			*out = c.adopt(value)
			c.showValue()
		}
		return err
	})
}

//export nativeCreateKey
func nativeCreateKey(number C.mcas_ado_call_t, data C.native_input_t, length, size C.uint64_t, flags C.uint32_t, out *C.mcas_ado_value_t) C.mcas_status_t {
	return serveOpening(number, out, func(work ado.Work) (ado.Value, error) {
		key, err := copyKey(data, length)
		if err == nil {
			err = checkSize(size)
		}
		if err != nil {
			return nil, err
		}
		return work.Create(key, int(size), ado.OpenFlag(flags))
	})
}

//export nativeOpenKey
func nativeOpenKey(number C.mcas_ado_call_t, data C.native_input_t, length C.uint64_t, flags C.uint32_t, out *C.mcas_ado_value_t) C.mcas_status_t {
	return serveOpening(number, out, func(work ado.Work) (ado.Value, error) {
		key, err := copyKey(data, length)
		if err != nil {
			return nil, err
		}
		return work.Open(key, ado.OpenFlag(flags))
	})
}

func serveKey(number C.mcas_ado_call_t, data C.native_input_t, length C.uint64_t, method func(ado.Work, string) error) C.mcas_status_t {
	return serve(number, func(c *call) error {
		key, err := copyKey(data, length)
		if err == nil {
			err = method(c.work, key)
			c.showValue()
		}
		return err
	})
}

//export nativeEraseKey
func nativeEraseKey(number C.mcas_ado_call_t, data C.native_input_t, length C.uint64_t) C.mcas_status_t {
	return serveKey(number, data, length, ado.Work.Erase)
}

//export nativeUnlockKey
func nativeUnlockKey(number C.mcas_ado_call_t, data C.native_input_t, length C.uint64_t) C.mcas_status_t {
	return serveKey(number, data, length, ado.Work.Unlock)
}

//export nativeAllocateMemory
func nativeAllocateMemory(number C.mcas_ado_call_t, size C.uint64_t, out *C.mcas_ado_value_t) C.mcas_status_t {
	return serveOpening(number, out, func(work ado.Work) (ado.Value, error) {
		if err := checkSize(size); err != nil {
			return nil, err
		}
		return work.Allocate(int(size))
	})
}

//export nativeOpenMemory
func nativeOpenMemory(number C.mcas_ado_call_t, id C.uint64_t, flags C.uint32_t, out *C.mcas_ado_value_t) C.mcas_status_t {
	return serveOpening(number, out, func(work ado.Work) (ado.Value, error) {
		return work.OpenMemory(ado.MemoryID(id), ado.OpenFlag(flags))
	})
}

//export nativeFreeMemory
func nativeFreeMemory(number C.mcas_ado_call_t, id C.uint64_t) C.mcas_status_t {
	return serve(number, func(c *call) error { return c.work.Free(ado.MemoryID(id)) })
}
