package mcas_test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// pieces cuts b into uneven parts, some of them empty.
func pieces(b []byte) [][]byte {
	return [][]byte{nil, b[:len(b)/3], {}, b[len(b)/3 : len(b)/2], b[len(b)/2:], nil}
}

func TestEverySizeByEveryCall(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		writers := []func(key string, value []byte) error{
			func(key string, value []byte) error { return r.pool.Put(ctx, key, value) },
			func(key string, value []byte) error { return r.pool.PutDirect(ctx, key, value) },
			func(key string, value []byte) error { return r.pool.PutGather(ctx, key, pieces(value)) },
		}
		for _, size := range thresholdSizes() {
			for i, write := range writers {
				key, value := fmt.Sprint(size), noise(size, i)
				r.ok(write(key, value))
				r.readsBack(key, value)
			}
		}
		r.server.Restart()
		for _, size := range thresholdSizes() {
			r.readsBack(fmt.Sprint(size), noise(size, len(writers)-1))
		}
	})
}

func (r *rig) readsBack(key string, value []byte) {
	r.Helper()
	r.holds(key, value)
	for _, read := range []func(buffer []byte) (int, error){
		func(buffer []byte) (int, error) { return r.pool.GetInto(ctx, key, buffer) },
		func(buffer []byte) (int, error) { return r.pool.GetDirect(ctx, key, buffer) },
		func(buffer []byte) (int, error) { return r.pool.GetScatter(ctx, key, pieces(buffer)) },
	} {
		const spare = 9
		buffer := filled(len(value)+spare, '.')
		n, err := read(buffer)
		r.ok(err)
		r.same(buffer[:n], value)
		r.same(buffer[n:], filled(spare, '.'))
	}
	view := r.view(key)
	r.same(view.Bytes(), value)
	r.ok(view.Close(ctx))
	info, err := r.pool.Stat(ctx, key)
	r.ok(err)
	equal(r, "length", info.Length, int64(len(value)))
	equal(r, "CRC-32", info.CRC32, crc32.ChecksumIEEE(value))
}

func TestKeysAreAnyBytes(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		keys := []string{"", "\x00", "\x00\x00", "a\x00b", "\xff\xfe", "../../x", "line\nbreak", "K", "k", "ключ"}
		for _, length := range []int{19, 20, 21, 39, 40, 41, 255, 256, 4 * kib, 4*kib + 1, mcas.MaxKeyLength} {
			keys = append(keys, string(noise(length, 0)))
		}
		for _, size := range []int{0, 20, 16 * kib, 20 * kib} {
			for i, key := range keys {
				r.put(key, noise(size, i))
			}
			for i, key := range keys {
				r.holds(key, noise(size, i))
			}
		}
		r.sameKeys(r.scanAll("next:", 5), slices.Sorted(slices.Values(keys)))
		for _, key := range keys {
			r.ok(r.pool.Erase(ctx, key))
		}
		equal(r, "count", r.info().Count, 0)
	})
}

// keyCalls returns every call that takes one key. The writes come first.
func keyCalls(pool *mcas.Pool, key string) (writes, reads []func() error) {
	tensor := mcas.TensorInfo{DType: "uint8", Shape: []int64{1}}
	return []func() error{
			func() error { return pool.Erase(ctx, key) },
			func() error { return pool.Rename(ctx, key, "other") },
			func() error { return pool.PutDirectOffset(ctx, key, 0, []byte("x")) },
			func() error { return pool.Put(ctx, key, nil) },
			func() error { return pool.PutDirect(ctx, key, make([]byte, 100*kib)) },
			func() error { return pool.PutGather(ctx, key, pieces(make([]byte, 3*mib))) },
			func() error { return pool.PutTensor(ctx, key, tensor, []byte{1}) },
		}, []func() error{
			func() error { return errOf(pool.Get(ctx, key)) },
			func() error { return errOf(pool.GetInto(ctx, key, nil)) },
			func() error { return errOf(pool.GetDirect(ctx, key, nil)) },
			func() error { return errOf(pool.GetScatter(ctx, key, nil)) },
			func() error { return pool.GetDirectOffset(ctx, key, 0, nil) },
			func() error { return errOf(pool.Stat(ctx, key)) },
			func() error { return errOf(pool.View(ctx, key)) },
			func() error { return errOf(pool.StatTensor(ctx, key)) },
			func() error { return pool.GetTensor(ctx, key, tensor, []byte{1}) },
			func() error { return errOf(pool.Attribute(ctx, mcas.AttributeCRC32, key)) },
		}
}

func TestMissingKey(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		writes, reads := keyCalls(r.pool, "missing")
		for _, call := range append(reads, writes[:3]...) {
			equal(r, "outcome unknown", r.fails(call(), mcas.ErrKeyNotFound, `"pool"`).MayHaveBeenApplied, false)
		}
		r.put("empty", nil)
		for key, want := range map[string]bool{"missing": false, "empty": true} {
			found, err := r.pool.Exists(ctx, key)
			r.ok(err)
			equal(r, key+" exists", found, want)
		}
	})
}

func TestBadArgumentsAreNotSent(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		before := r.statistics()["op_request_count"]
		long := strings.Repeat("k", mcas.MaxKeyLength+1)
		writes, reads := keyCalls(r.pool, long)
		for _, call := range append(writes, reads...) {
			r.fails(call(), mcas.ErrTooLarge, "65536", "65535")
		}
		r.fails(r.pool.Rename(ctx, "k", long), mcas.ErrTooLarge)
		r.fails(errOf(r.pool.Exists(ctx, long)), mcas.ErrTooLarge)
		r.fails(errOf(r.pool.Scan(ctx, "next:", long, 1)), mcas.ErrTooLarge)
		r.fails(errOf(r.pool.Scan(ctx, "prefix:"+long, "", 1)), mcas.ErrTooLarge)
		r.fails(r.pool.Configure(ctx, long), mcas.ErrTooLarge)
		r.fails(errOf(r.pool.Scan(ctx, "next:", "", 0)), mcas.ErrInvalid)
		r.fails(r.pool.Put(ctx, "k", nil, 1), mcas.ErrInvalid, "flags")
		r.fails(r.pool.GetDirectOffset(ctx, "k", -1, nil), mcas.ErrOutOfBounds)
		r.fails(r.pool.PutDirectOffset(ctx, "k", -1, nil), mcas.ErrOutOfBounds)
		r.fails(r.pool.Grow(ctx, -1), mcas.ErrInvalid)
		r.fails(errOf(r.pool.Attribute(ctx, 9, "")), mcas.ErrInvalid)
		equal(r, "requests since the last look", r.statistics()["op_request_count"]-before, 1)
	})
}

func TestDontStompAtEverySize(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		for _, size := range thresholdSizes() {
			key := fmt.Sprint("key-", size)
			r.ok(r.pool.Put(ctx, key, noise(size, 1), mcas.DontStomp))
			r.fails(r.pool.Put(ctx, key, noise(size, 2), mcas.DontStomp), mcas.ErrKeyExists, key)
			r.fails(r.pool.PutDirect(ctx, key, noise(size+1, 3), mcas.DontStomp), mcas.ErrKeyExists, key)
			r.holds(key, noise(size, 1))
		}
	})
}

func TestShortBuffer(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		for _, size := range pathSizes {
			r.put("k", noise(size, 0))
			buffer := filled(size-1, '.')
			n, err := r.pool.GetDirect(ctx, "k", buffer)
			r.fails(err, mcas.ErrInsufficientBuffer, fmt.Sprint(size))
			equal(r, "needed length", n, size)
			n, err = r.pool.GetInto(ctx, "k", buffer)
			r.fails(err, mcas.ErrInsufficientBuffer)
			equal(r, "needed length", n, size)
			r.same(buffer, filled(size-1, '.'))
		}
	})
}

func TestRanges(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		for _, size := range append([]int{4 * kib, 4*kib + 1}, pathSizes...) {
			value := noise(size, 0)
			r.put("k", value)
			for i, span := range [][2]int{{0, 0}, {size, 0}, {0, 1}, {size - 1, 1}, {size / 3, size / 2}, {0, size}} {
				offset, part := span[0], noise(span[1], i+1)
				r.ok(r.pool.PutDirectOffset(ctx, "k", int64(offset), part))
				copy(value[offset:], part)
				r.readsBack("k", value)
				clear(part)
				r.ok(r.pool.GetDirectOffset(ctx, "k", int64(offset), part))
				r.same(part, value[offset:][:len(part)])
			}
			for _, span := range [][2]int{{size + 1, 0}, {size, 1}, {1, size}, {0, size + 1}, {math.MaxInt64, 2}} {
				part := filled(span[1], '.')
				r.fails(r.pool.PutDirectOffset(ctx, "k", int64(span[0]), part), mcas.ErrOutOfBounds, fmt.Sprint(size))
				r.fails(r.pool.GetDirectOffset(ctx, "k", int64(span[0]), part), mcas.ErrOutOfBounds, fmt.Sprint(size))
				r.same(part, filled(span[1], '.'))
			}
			r.holds("k", value)
		}
	})
}

func TestRangeIsCheckedBeforeSpace(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", []byte("short"))
		r.fails(r.pool.PutDirectOffset(ctx, "k", 0, make([]byte, poolUnit)), mcas.ErrOutOfBounds)
		r.fails(r.pool.PutDirectOffset(ctx, "missing", 0, make([]byte, poolUnit)), mcas.ErrKeyNotFound)
	})
}

func TestRename(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		long := strings.Repeat("n", mcas.MaxKeyLength)
		for _, size := range append([]int{0, 30}, pathSizes...) {
			value := noise(size, 0)
			r.put("a", value)
			r.put("taken", []byte("old"))
			r.fails(r.pool.Rename(ctx, "a", "taken", mcas.DontStomp), mcas.ErrKeyExists, "taken")
			r.holds("taken", []byte("old"))
			r.ok(r.pool.Rename(ctx, "a", "a"))
			r.ok(r.pool.Rename(ctx, "a", long, mcas.DontStomp))
			r.lacks("a")
			r.ok(r.pool.Rename(ctx, long, "taken"))
			r.readsBack("taken", value)
			equal(r, "count", r.info().Count, 1)
		}
	})
}

func TestAttributes(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		before := time.Now()
		r.put("check", []byte("123456789"))
		after := time.Now()
		r.put("quarter", make([]byte, poolUnit/4))
		attribute := func(number mcas.Attribute) uint64 {
			value, err := r.pool.Attribute(ctx, number, "check")
			r.ok(err)
			return value
		}
		// The numbers are the original's, and the checksum is the published check value of CRC-32.
		for number, want := range map[mcas.Attribute]uint64{1: 9, 2: 2, 3: 0xcbf43926, 4: 1, 8: poolUnit} {
			equal(r, fmt.Sprint("attribute ", number), attribute(number), want)
		}
		info := r.info()
		equal(r, "percent used", attribute(5), uint64(math.Ceil(100*float64(info.Used)/poolUnit)))
		equal(r, "about a quarter is used", attribute(5) >= 25 && attribute(5) < 30, true)
		equal(r, "memory type", attribute(7), map[string]uint64{"tmpfs": 1, "devdax": 2, "fsdax": 3, "file": 4}[info.Medium])
		stat, err := r.pool.Stat(ctx, "check")
		r.ok(err)
		// The shard reads the clock once in a pass, and may lose its core after that.
		if stat.Written.Before(before.Add(-time.Second)) || stat.Written.After(after.Add(time.Second)) {
			r.Fatalf("written at %v, not between %v and %v", stat.Written, before, after)
		}
		equal(r, "write time", attribute(6), uint64(stat.Written.Unix()))
	})
}

func TestRegisteredMemory(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		memory := noise(mib, 0)
		whole, err := r.client.RegisterDirectMemory(memory)
		r.ok(err)
		part, err := r.client.RegisterDirectMemory(memory[100:5000])
		r.ok(err)
		r.same(memory, noise(mib, 0))
		r.ok(r.pool.PutDirect(ctx, "k", memory))
		r.ok(part.Close())
		r.server.Restart()
		clear(memory)
		r.ok(errOf(r.pool.GetDirect(ctx, "k", memory)))
		r.same(memory, noise(mib, 0))
		r.ok(whole.Close())
		r.fails(whole.Close(), mcas.ErrInvalid)
		r.fails(errOf(r.client.RegisterDirectMemory(nil)), mcas.ErrInvalid)
	})
}

func TestTensors(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		for _, info := range []mcas.TensorInfo{
			{DType: "float64", Shape: []int64{}},
			{DType: "int8", Shape: []int64{3, 0, 2}},
			{DType: "bfloat16", Shape: []int64{5, 7}},
			{DType: "uint8", Shape: []int64{16*kib - 1}},
			{DType: "bool", Shape: slices.Repeat([]int64{1}, mcas.MaxTensorRank)},
			{DType: "float32", Shape: []int64{512, 384}},
		} {
			size, err := info.Size()
			r.ok(err)
			elements, got := noise(int(size), 0), make([]byte, size)
			r.ok(r.pool.PutTensor(ctx, "t", info, elements))
			stored, err := r.pool.StatTensor(ctx, "t")
			r.ok(err)
			equal(r, "type and shape", fmt.Sprint(stored), fmt.Sprint(info))
			r.ok(r.pool.GetTensor(ctx, "t", info, got))
			r.same(got, elements)
		}
	})
}

func TestTensorMismatches(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		info, buffer := mcas.TensorInfo{DType: "float32", Shape: []int64{2, 3}}, filled(24, '.')
		r.ok(r.pool.PutTensor(ctx, "t", info, noise(24, 0)))
		r.fails(r.pool.PutTensor(ctx, "t", info, buffer, mcas.DontStomp), mcas.ErrKeyExists)
		for _, other := range []mcas.TensorInfo{{DType: "int32", Shape: []int64{2, 3}}, {DType: "float32", Shape: []int64{3, 2}}} {
			r.fails(r.pool.GetTensor(ctx, "t", other, buffer), mcas.ErrTensorMismatch, "float32[2 3]")
		}
		value, err := r.pool.Get(ctx, "t")
		r.ok(err)
		for _, plain := range [][]byte{nil, []byte("text"), value[:len(value)-1], append(bytes.Clone(value), 0)} {
			r.put("plain", plain)
			r.fails(r.pool.GetTensor(ctx, "plain", info, buffer), mcas.ErrTensorMismatch, "plain")
		}
		r.same(buffer, filled(24, '.'))
		r.put("plain", noise(mib, 0))
		r.fails(errOf(r.pool.StatTensor(ctx, "plain")), mcas.ErrTensorMismatch, "not a tensor")
		r.fails(r.pool.PutTensor(ctx, "t", info, buffer[1:]), mcas.ErrInvalid, "24", "23")
		r.fails(r.pool.PutTensor(ctx, "t", mcas.TensorInfo{DType: "object"}, nil), mcas.ErrNotSupported, "object")
	})
}

func TestStatisticsAreExact(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		small, large := make([]byte, 10), make([]byte, mib)
		r.connect()
		before := r.statistics()
		r.put("small", small)
		r.put("large", large)
		r.fails(r.pool.Put(ctx, "large", large[:100*kib], mcas.DontStomp), mcas.ErrKeyExists)
		r.ok(r.pool.PutDirect(ctx, "direct", small))
		r.ok(r.pool.PutDirectOffset(ctx, "large", 1, small))
		r.holds("large", large)
		r.lacks("missing")
		r.fails(errOf(r.pool.GetInto(ctx, "large", small)), mcas.ErrInsufficientBuffer) // not counted
		r.fails(errOf(r.pool.GetDirect(ctx, "large", small)), mcas.ErrInsufficientBuffer)
		r.ok(errOf(r.pool.GetDirect(ctx, "large", large)))
		r.ok(r.pool.GetDirectOffset(ctx, "large", 1, small))
		r.ok(r.pool.GetMany(ctx, []mcas.Item{{Key: "small"}, {Key: "direct"}, {Key: "missing"}}))
		r.ok(r.pool.Rename(ctx, "small", "renamed"))
		r.ok(r.pool.Erase(ctx, "renamed"))
		r.fails(r.pool.Erase(ctx, "renamed"), mcas.ErrKeyNotFound)
		after := r.statistics()
		for name, want := range map[string]uint64{
			"op_request_count": 16 + 1, "op_failed_request_count": 5, // The first look at the statistics counts too.
			"op_put_count": 3, "op_put_direct_count": 1, "op_put_direct_offset_count": 1,
			"op_get_count": 5, "op_get_direct_count": 2, "op_get_direct_offset_count": 1,
			"op_erase_count": 2, "op_rename_count": 1,
		} {
			equal(r, name, after[name]-before[name], want)
		}
		remote := after["rdma_pinned_bytes"] + after["rdma_on_demand_bytes"] + after["rdma_staged_bytes"]
		equal(r, "bytes of large values", after["mapped_bytes"]+after["streamed_bytes"]+remote, 3*mib)
		equal(r, "bytes by RDMA", remote == 3*mib, r.transport == "rdma")
		equal(r, "clients", after["client_count"], 2)
		equal(r, "pools", after["pool_count"], 1)
	})
}
