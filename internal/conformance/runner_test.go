//go:build slow

package conformance

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// runner carries out instructions through the Go SDK.
type runner struct {
	ctx    context.Context
	client *mcas.Client
	pool   *mcas.Pool
	async  bool
	*words
}

// unless returns r, or else what err leaves of it.
func unless(err error, r result) result {
	if err == nil {
		return r
	}
	failure, _ := errors.AsType[*mcas.Error](err)
	return only(status.Code(failure.Status))
}

func done(err error) result { return unless(err, result{}) }

func filled(buffer []byte, length int, err error) result {
	if errors.Is(err, mcas.ErrInsufficientBuffer) {
		return result{status: status.InsufficientBuffer, number: length}
	}
	return unless(err, valueResult(buffer[:length]))
}

func responded(responses []mcas.Response, err error) result {
	var joined strings.Builder
	for _, response := range responses {
		joined.Write(response.Data)
	}
	return unless(err, textResult(len(responses), joined.String()))
}

func (r *runner) run(line string) string {
	var name string
	name, r.async, r.words = parse(line)
	switch {
	case name == "invoke_many":
		return format(r.invokeMany()...)
	case strings.HasSuffix(name, "_many"):
		return format(r.batch(name)...)
	case name == "count_leading":
		return format(r.countLeading(r.keys()))
	case strings.HasPrefix(name, "put") || name == "erase" || name == "rename" || name == "set_ttl" || name == "pin" || name == "unpin":
		return format(done(r.write(name, r.key())))
	case strings.HasPrefix(name, "get"):
		return format(r.read(name, r.key()))
	case strings.HasPrefix(name, "invoke"):
		return format(r.invoke(name, r.key()))
	case name == "exists" || name == "stat" || name == "retention" || name == "view" || name == "stat_tensor" || name == "find" || name == "scan":
		return format(r.query(name, r.key()))
	}
	return format(r.manage(name))
}

func (r *runner) poolOptions() []mcas.PoolOption {
	return map[int64][]mcas.PoolOption{
		readOnly: {mcas.ReadOnly()}, createOnly: {mcas.CreateOnly()}, evict: {mcas.Evict()}, verify: {mcas.Verify()},
	}[r.number()]
}

func (r *runner) manage(name string) result {
	var err error
	switch name {
	case "create":
		r.pool, err = r.client.CreatePool(r.ctx, r.key(), r.number(), append(r.poolOptions(), mcas.MinReplicas(int(r.number())))...)
	case "open":
		r.pool, err = r.client.OpenPool(r.ctx, r.key(), r.poolOptions()...)
	case "close":
		err = r.pool.Close(r.ctx)
	case "delete":
		err = r.client.DeletePool(r.ctx, r.key())
	case "grow":
		err = r.pool.Grow(r.ctx, r.number())
	case "size":
		return result{number: int(must(r.pool.Info(r.ctx)).Size)}
	case "evicts":
		return truthResult(must(r.pool.Info(r.ctx)).Evict)
	case "count":
		return result{number: int(must(r.pool.Count(r.ctx)))}
	case "pools":
		var listed []string
		for _, info := range must(r.client.ListPools(r.ctx)) {
			listed = append(listed, info.Name)
		}
		return listResult(listed)
	}
	return done(err)
}

func (r *runner) query(name, key string) result {
	switch name {
	case "exists":
		exists, err := r.pool.Exists(r.ctx, key)
		return unless(err, truthResult(exists))
	case "stat":
		info, err := r.pool.Stat(r.ctx, key)
		return unless(err, result{number: int(info.Length), crc: info.CRC32})
	case "retention":
		info, err := r.pool.Stat(r.ctx, key)
		return unless(err, retentionResult(int(max(0, time.Until(info.Expires)).Round(time.Hour).Hours()), info.Pinned))
	case "stat_tensor":
		info, err := r.pool.StatTensor(r.ctx, key)
		return unless(err, textResult(len(info.Shape), tensorWords(tensor.Info(info))))
	case "view":
		view, err := r.pool.View(r.ctx, key)
		if err != nil {
			return done(err)
		}
		seen := valueResult(view.Bytes())
		return unless(view.Close(r.ctx), seen)
	case "find":
		found, position, err := r.pool.Find(r.ctx, key, r.number())
		return unless(err, textResult(int(position), found))
	}
	var keys []string
	for found, err := range r.pool.Keys(r.ctx, key) {
		if err != nil {
			return done(err)
		}
		keys = append(keys, found)
	}
	return listResult(keys)
}

func wait(o *mcas.Operation) error {
	_, err := o.Wait()
	return err
}

func (r *runner) flag() mcas.WriteFlag {
	flags := r.number()
	flag := mcas.WriteFlag(flags & dontStomp)
	if ms := flags >> ttlShift; ms != 0 {
		flag |= mcas.TTL(time.Duration(ms) * time.Millisecond)
	}
	return flag
}

func (r *runner) ttl() time.Duration { return time.Duration(r.number()) * time.Millisecond }

func (r *runner) countLeading(keys []string) result {
	if r.async {
		found, err := r.pool.AsyncCountLeading(r.ctx, keys).Wait()
		return unless(err, result{number: found.Length})
	}
	leading, err := r.pool.CountLeading(r.ctx, keys)
	return unless(err, result{number: leading})
}

func (r *runner) split(whole []byte) [][]byte {
	at := r.number()
	return [][]byte{whole[:at], whole[at:]}
}

func (r *runner) write(name, key string) error {
	if r.async {
		return wait(r.startWrite(name, key))
	}
	switch name {
	case "put":
		return r.pool.Put(r.ctx, key, r.data(), r.flag())
	case "put_direct":
		return r.pool.PutDirect(r.ctx, key, r.data(), r.flag())
	case "put_gather":
		return r.pool.PutGather(r.ctx, key, r.split(r.data()), r.flag())
	case "put_range":
		return r.pool.PutDirectOffset(r.ctx, key, r.number(), r.data())
	case "put_tensor":
		elements := r.data()
		return r.pool.PutTensor(r.ctx, key, mcas.TensorInfo(r.tensor()), elements, r.flag())
	case "set_ttl":
		return r.pool.SetTTL(r.ctx, key, r.ttl())
	case "pin":
		return r.pool.Pin(r.ctx, key)
	case "unpin":
		return r.pool.Unpin(r.ctx, key)
	case "rename":
		return r.pool.Rename(r.ctx, key, r.key(), r.flag())
	}
	return r.pool.Erase(r.ctx, key)
}

func (r *runner) startWrite(name, key string) *mcas.Operation {
	switch name {
	case "put":
		return r.pool.AsyncPut(r.ctx, key, r.data(), r.flag())
	case "put_direct":
		return r.pool.AsyncPutDirect(r.ctx, key, r.data(), r.flag())
	case "put_gather":
		return r.pool.AsyncPutGather(r.ctx, key, r.split(r.data()), r.flag())
	case "put_range":
		return r.pool.AsyncPutDirectOffset(r.ctx, key, r.number(), r.data())
	case "put_tensor":
		elements := r.data()
		return r.pool.AsyncPutTensor(r.ctx, key, mcas.TensorInfo(r.tensor()), elements, r.flag())
	case "set_ttl":
		return r.pool.AsyncSetTTL(r.ctx, key, r.ttl())
	case "pin":
		return r.pool.AsyncPin(r.ctx, key)
	case "unpin":
		return r.pool.AsyncUnpin(r.ctx, key)
	case "rename":
		return r.pool.AsyncRename(r.ctx, key, r.key(), r.flag())
	}
	return r.pool.AsyncErase(r.ctx, key)
}

func (r *runner) read(name, key string) result {
	if name == "get" && r.async {
		found, err := r.pool.AsyncGet(r.ctx, key).Wait()
		return unless(err, valueResult(found.Value))
	} else if name == "get" {
		value, err := r.pool.Get(r.ctx, key)
		return unless(err, valueResult(value))
	}
	var offset int64
	if name == "get_range" {
		offset = r.number()
	}
	buffer := make([]byte, r.number())
	found, err := mcas.Result{Length: len(buffer)}, error(nil)
	switch {
	case name == "get_direct" && r.async:
		found, err = r.pool.AsyncGetDirect(r.ctx, key, buffer).Wait()
	case name == "get_direct":
		found.Length, err = r.pool.GetDirect(r.ctx, key, buffer)
	case name == "get_scatter" && r.async:
		found, err = r.pool.AsyncGetScatter(r.ctx, key, r.split(buffer)).Wait()
	case name == "get_scatter":
		found.Length, err = r.pool.GetScatter(r.ctx, key, r.split(buffer))
	case name == "get_range" && r.async:
		err = wait(r.pool.AsyncGetDirectOffset(r.ctx, key, offset, buffer))
	case name == "get_range":
		err = r.pool.GetDirectOffset(r.ctx, key, offset, buffer)
	case r.async:
		err = wait(r.pool.AsyncGetTensor(r.ctx, key, mcas.TensorInfo(r.tensor()), buffer))
	default:
		err = r.pool.GetTensor(r.ctx, key, mcas.TensorInfo(r.tensor()), buffer)
	}
	return filled(buffer, found.Length, err)
}

func (r *runner) invoke(name, key string) result {
	var o *mcas.Operation
	switch request := r.data(); {
	case name == "invoke" && r.async:
		o = r.pool.AsyncInvokeADO(r.ctx, key, request, r.number(), mcas.ADOFlag(r.number()))
	case name == "invoke":
		return responded(r.pool.InvokeADO(r.ctx, key, request, r.number(), mcas.ADOFlag(r.number())))
	case r.async:
		o = r.pool.AsyncInvokePutADO(r.ctx, key, request, r.data(), r.number(), mcas.ADOFlag(r.number()))
	default:
		return responded(r.pool.InvokePutADO(r.ctx, key, request, r.data(), r.number(), mcas.ADOFlag(r.number())))
	}
	found, err := o.Wait()
	return responded(found.Responses, err)
}

func (r *runner) invokeMany() (results []result) {
	flags, calls := mcas.ADOFlag(r.number()), make([]mcas.Invocation, r.number())
	for i := range calls {
		calls[i] = mcas.Invocation{Key: r.key(), Request: r.data(), ValueSize: r.number()}
	}
	if r.async { // Each invocation has the call's error too.
		_ = wait(r.pool.AsyncInvokeADOMany(r.ctx, calls, flags))
	} else {
		_ = r.pool.InvokeADOMany(r.ctx, calls, flags)
	}
	for _, call := range calls {
		results = append(results, responded(call.Responses, call.Err))
	}
	return results
}

func (r *runner) batch(name string) (results []result) {
	var flag mcas.WriteFlag
	if name == "put_many" {
		flag = r.flag()
	}
	items := make([]mcas.Item, r.number())
	for i := range items {
		switch items[i].Key = r.key(); name {
		case "put_many":
			items[i].Value = r.data()
		case "get_direct_many":
			items[i].Value = make([]byte, r.number())
		}
	}
	_ = r.performBatch(name, items, flag) // Each item has the call's error too.
	for _, item := range items {
		switch {
		case strings.HasPrefix(name, "get"):
			results = append(results, filled(item.Value, item.Length, item.Err))
		case name == "exists_many" && (item.Err == nil || errors.Is(item.Err, mcas.ErrKeyNotFound)):
			results = append(results, truthResult(item.Err == nil))
		default:
			results = append(results, done(item.Err))
		}
	}
	return results
}

func (r *runner) performBatch(name string, items []mcas.Item, flag mcas.WriteFlag) error {
	p := r.pool
	switch {
	case name == "put_many" && r.async:
		return wait(p.AsyncPutMany(r.ctx, items, flag))
	case name == "put_many":
		return p.PutMany(r.ctx, items, flag)
	case r.async:
		return wait(map[string]func(context.Context, []mcas.Item) *mcas.Operation{
			"get_many": p.AsyncGetMany, "get_direct_many": p.AsyncGetDirectMany, "exists_many": p.AsyncExistsMany, "erase_many": p.AsyncEraseMany,
		}[name](r.ctx, items))
	}
	return map[string]func(context.Context, []mcas.Item) error{
		"get_many": p.GetMany, "get_direct_many": p.GetDirectMany, "exists_many": p.ExistsMany, "erase_many": p.EraseMany,
	}[name](r.ctx, items)
}
