package mcas_test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strings"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// caller makes up arguments. Two with the same seed make the same call.
type caller struct {
	*mcas.Pool
	random *rand.Rand
}

func (c *caller) key() string { return fmt.Sprintf("{%d}%d", c.random.IntN(8), c.random.IntN(2)) }

func (c *caller) keys() (keys []string) {
	for range c.random.IntN(12) {
		keys = append(keys, c.key())
	}
	return keys
}

// neighbours returns two keys of one partition.
func (c *caller) neighbours() (from, to string) {
	from = c.key()
	return from, fmt.Sprint(from[:3], c.random.IntN(2))
}

func (c *caller) value() []byte {
	return noise([]int{0, 8, 8, 1000, 1000, 20 * kib, 70 * kib, 300 * kib}[c.random.IntN(8)], c.random.Int())
}

func (c *caller) flag() mcas.WriteFlag { return mcas.DontStomp * mcas.WriteFlag(c.random.IntN(3)/2) }

func (c *caller) offset() int64 { return int64(c.random.IntN(12)) }

// batch has keys that repeat, so its order matters.
func (c *caller) batch(call func([]mcas.Item) error) (any, error) {
	items := itemsFor(c.keys())
	for i := range items {
		items[i].Value = c.value()
	}
	err := call(items)
	var results []string
	for _, item := range items {
		results = append(results, fmt.Sprint(item.Key, item.Length, digest(item.Value), statusOf(item.Err)))
	}
	return results, err
}

func (c *caller) into(read func(buffer []byte) (int, error)) (any, error) {
	buffer := make([]byte, 100*kib)
	n, err := read(buffer)
	return fmt.Sprint(n, digest(buffer)), err
}

func digest(b []byte) string { return fmt.Sprintf(" %d/%x ", len(b), crc32.ChecksumIEEE(b)) }

func statusOf(err error) string {
	if failure, ok := errors.AsType[*mcas.Error](err); ok {
		return fmt.Sprint(failure.Status, failure.MayHaveBeenApplied)
	}
	return fmt.Sprint(err)
}

func finished(o *mcas.Operation) (any, error) {
	result, err := o.Wait()
	return fmt.Sprint(result.Length, digest(result.Value), result.Responses), err
}

func lengthOf(o *mcas.Operation) (int, error) {
	result, err := o.Wait()
	return result.Length, err
}

var smallTensor = mcas.TensorInfo{DType: "uint8", Shape: []int64{2, 4}}

func (c *caller) tensorKey() string { return fmt.Sprint("tensor", c.random.IntN(4)) }

// poolCalls has every call of a pool whose answer does not depend on its size or the time.
var poolCalls = []struct {
	name string
	call func(c *caller) (any, error)
}{
	{"Put", func(c *caller) (any, error) { return nil, c.Put(ctx, c.key(), c.value(), c.flag()) }},
	{"PutDirect", func(c *caller) (any, error) { return nil, c.PutDirect(ctx, c.key(), c.value(), c.flag()) }},
	{"PutGather", func(c *caller) (any, error) { return nil, c.PutGather(ctx, c.key(), pieces(c.value()), c.flag()) }},
	{"PutDirectOffset", func(c *caller) (any, error) { return nil, c.PutDirectOffset(ctx, c.key(), c.offset(), []byte("part")) }},
	{"PutTensor", func(c *caller) (any, error) {
		return nil, c.PutTensor(ctx, c.tensorKey(), smallTensor, noise(8, c.random.Int()), c.flag())
	}},
	{"PutMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return c.PutMany(ctx, items, c.flag()) })
	}},
	{"Get", func(c *caller) (any, error) { value, err := c.Get(ctx, c.key()); return digest(value), err }},
	{"GetInto", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return c.GetInto(ctx, c.key(), b) })
	}},
	{"GetDirect", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return c.GetDirect(ctx, c.key(), b) })
	}},
	{"GetScatter", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return c.GetScatter(ctx, c.key(), pieces(b)) })
	}},
	{"GetDirectOffset", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return 0, c.GetDirectOffset(ctx, c.key(), c.offset(), b[:4]) })
	}},
	{"GetTensor", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return 0, c.GetTensor(ctx, c.tensorKey(), smallTensor, b[:8]) })
	}},
	{"View", func(c *caller) (any, error) {
		view, err := c.View(ctx, c.key())
		if err != nil {
			return nil, err
		}
		return digest(view.Bytes()), view.Close(ctx)
	}},
	{"GetMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return c.GetMany(ctx, items) })
	}},
	{"GetDirectMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return c.GetDirectMany(ctx, items) })
	}},
	{"ExistsMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return c.ExistsMany(ctx, items) })
	}},
	{"Exists", func(c *caller) (any, error) { return c.Exists(ctx, c.key()) }},
	{"CountLeading", func(c *caller) (any, error) { return c.CountLeading(ctx, c.keys()) }},
	{"Stat", func(c *caller) (any, error) {
		info, err := c.Stat(ctx, c.key())
		return fmt.Sprint(info.Length, info.CRC32), err
	}},
	{"StatTensor", func(c *caller) (any, error) { return c.StatTensor(ctx, c.tensorKey()) }},
	{"Attribute of a key", func(c *caller) (any, error) { return c.Attribute(ctx, mcas.AttributeCRC32, c.key()) }},
	{"Attribute of the pool", func(c *caller) (any, error) { return c.Attribute(ctx, mcas.AttributeCount, "") }},
	{"Count", func(c *caller) (any, error) { return c.Count(ctx) }},
	{"Configure", func(c *caller) (any, error) {
		return nil, c.Configure(ctx, []string{"AddIndex::VolatileTree", "RemoveIndex::", "other"}[c.random.IntN(3)])
	}},
	{"Find", func(c *caller) (any, error) {
		key, position, err := c.Find(ctx, []string{"next:", "regex:.*1", "exact:" + c.key()}[c.random.IntN(3)], c.offset())
		return fmt.Sprint(key, " ", position), err
	}},
	{"Keys", func(c *caller) (any, error) {
		var keys []string
		for key, err := range c.Keys(ctx, "prefix:"+c.key()[:c.random.IntN(3)]) {
			if keys = append(keys, key); err != nil {
				return keys, err
			}
		}
		return strings.Join(keys, " "), nil
	}},
	{"Rename", func(c *caller) (any, error) {
		from, to := c.neighbours()
		return nil, c.Rename(ctx, from, to, c.flag())
	}},
	{"Erase", func(c *caller) (any, error) { return nil, c.Erase(ctx, c.key()) }},
	{"EraseMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return c.EraseMany(ctx, items) })
	}},
	{"InvokeADO", func(c *caller) (any, error) { return c.InvokeADO(ctx, c.key(), nil, c.offset()) }},
	{"InvokePutADO", func(c *caller) (any, error) { return c.InvokePutADO(ctx, c.key(), nil, c.value(), 0) }},
	{"InvokeADOMany", func(c *caller) (any, error) {
		return c.invocations(func(batch []mcas.Invocation) error { return c.InvokeADOMany(ctx, batch) })
	}},

	{"AsyncPut", func(c *caller) (any, error) { return finished(c.AsyncPut(ctx, c.key(), c.value(), c.flag())) }},
	{"AsyncPutDirect", func(c *caller) (any, error) { return finished(c.AsyncPutDirect(ctx, c.key(), c.value(), c.flag())) }},
	{"AsyncPutGather", func(c *caller) (any, error) { return finished(c.AsyncPutGather(ctx, c.key(), pieces(c.value()))) }},
	{"AsyncPutDirectOffset", func(c *caller) (any, error) {
		return finished(c.AsyncPutDirectOffset(ctx, c.key(), c.offset(), []byte("PART")))
	}},
	{"AsyncPutTensor", func(c *caller) (any, error) {
		return finished(c.AsyncPutTensor(ctx, c.tensorKey(), smallTensor, noise(8, c.random.Int())))
	}},
	{"AsyncPutMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return errOf(c.AsyncPutMany(ctx, items, c.flag()).Wait()) })
	}},
	{"AsyncGet", func(c *caller) (any, error) { return finished(c.AsyncGet(ctx, c.key())) }},
	{"AsyncGetDirect", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return lengthOf(c.AsyncGetDirect(ctx, c.key(), b)) })
	}},
	{"AsyncGetScatter", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return lengthOf(c.AsyncGetScatter(ctx, c.key(), pieces(b))) })
	}},
	{"AsyncGetDirectOffset", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return lengthOf(c.AsyncGetDirectOffset(ctx, c.key(), c.offset(), b[:4])) })
	}},
	{"AsyncGetTensor", func(c *caller) (any, error) {
		return c.into(func(b []byte) (int, error) { return lengthOf(c.AsyncGetTensor(ctx, c.tensorKey(), smallTensor, b[:8])) })
	}},
	{"AsyncGetMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return errOf(c.AsyncGetMany(ctx, items).Wait()) })
	}},
	{"AsyncGetDirectMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return errOf(c.AsyncGetDirectMany(ctx, items).Wait()) })
	}},
	{"AsyncExistsMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return errOf(c.AsyncExistsMany(ctx, items).Wait()) })
	}},
	{"AsyncCountLeading", func(c *caller) (any, error) { return finished(c.AsyncCountLeading(ctx, c.keys())) }},
	{"AsyncRename", func(c *caller) (any, error) {
		from, to := c.neighbours()
		return finished(c.AsyncRename(ctx, from, to))
	}},
	{"AsyncErase", func(c *caller) (any, error) { return finished(c.AsyncErase(ctx, c.key())) }},
	{"AsyncEraseMany", func(c *caller) (any, error) {
		return c.batch(func(items []mcas.Item) error { return errOf(c.AsyncEraseMany(ctx, items).Wait()) })
	}},
	{"AsyncInvokeADO", func(c *caller) (any, error) { return finished(c.AsyncInvokeADO(ctx, c.key(), nil, c.offset())) }},
	{"AsyncInvokePutADO", func(c *caller) (any, error) { return finished(c.AsyncInvokePutADO(ctx, c.key(), nil, c.value(), 0)) }},
	{"AsyncInvokeADOMany", func(c *caller) (any, error) {
		return c.invocations(func(batch []mcas.Invocation) error { return errOf(c.AsyncInvokeADOMany(ctx, batch).Wait()) })
	}},
	{"operations on one key, which keep their order", func(c *caller) (any, error) {
		keys := c.keys()
		batch := c.AsyncPutMany(ctx, itemsFor(keys))
		var operations []*mcas.Operation
		for _, key := range keys {
			operations = append(operations, c.AsyncPut(ctx, key, c.value()), c.AsyncGet(ctx, key))
		}
		last := itemsFor(keys)
		err := errors.Join(c.ExistsMany(ctx, last), errOf(batch.Wait()))
		results := []any{last}
		for _, o := range operations {
			result, failure := finished(o)
			results, err = append(results, result), errors.Join(err, failure)
		}
		return results, err
	}},
}

func (c *caller) invocations(call func([]mcas.Invocation) error) (any, error) {
	var batch []mcas.Invocation
	for _, key := range c.keys() {
		batch = append(batch, mcas.Invocation{Key: key, ValueSize: c.offset() / 6})
	}
	err := call(batch)
	var results []string
	for _, invocation := range batch {
		results = append(results, fmt.Sprint(invocation.Key, invocation.Responses, statusOf(invocation.Err)))
	}
	return results, err
}
