//go:build slow

package systemtest

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// The period divides no power of two, so bytes from an offset that has wrapped do not pass.
const period = 8*mib + 1

// repeated returns parts that repeat block up to size bytes.
func repeated(block []byte, size int64) [][]byte {
	whole := int(size / int64(len(block)))
	return append(slices.Repeat([][]byte{block}, whole), block[:size%int64(len(block))])
}

// checkRepeated reads a value whole, and then every byte of it in ranges.
func checkRepeated(t *testing.T, pool *mcas.Pool, key string, block []byte, size int64) {
	t.Helper()
	buffer := make([]byte, len(block))
	if n, err := pool.GetDirect(ctx, key, buffer); int64(n) != size {
		t.Fatalf("a short buffer gave the length %d, not %d: %v", n, size, err)
	}
	if n, err := pool.GetScatter(ctx, key, repeated(buffer, size)); int64(n) != size || err != nil || !bytes.Equal(buffer, block) {
		t.Fatalf("reading %d bytes gave %d, or others than were put: %v", size, n, err)
	}
	var offset int64
	var sum uint32
	for _, part := range repeated(block, size) {
		check(t, pool.GetDirectOffset(ctx, key, offset, buffer[:len(part)]))
		if !bytes.Equal(buffer[:len(part)], part) {
			t.Fatalf("the range at %d of %d bytes differs", offset, size)
		}
		offset, sum = offset+int64(len(part)), crc32.Update(sum, crc32.IEEETable, part)
	}
	if info, err := pool.Stat(ctx, key); err != nil || info.Length != size || info.CRC32 != sum {
		t.Fatalf("a value of %d bytes with the checksum %#x is described as %+v: %v", size, sum, info, err)
	}
}

func TestValuesAround2And4GiB(t *testing.T) {
	// The first two have each engine, each mode and each transport between them.
	sizes := []int64{4*gib + 1, 2*gib + 1, 2*gib - 1, 4*gib - 1}
	for i, size := range sizes[:effort(2, len(sizes))] {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			server := testserver.Start(t, testserver.Options{Backend: engines[i%2], Durability: []string{"power", "process"}[min(i, 3-i)]})
			writer := createPool(t, transport(i), server.Address(), "pool", size+32*mib)
			block := noise(period, i)
			check(t, writer.Put(ctx, "before", noise(mib, 1)))
			check(t, writer.PutGather(ctx, "large", repeated(block, size)))
			check(t, writer.Put(ctx, "after", noise(mib, 2)))
			server.Restart()

			reader := createPool(t, transport(i+1), server.Address(), "pool", 1)
			checkRepeated(t, reader, "large", block, size)
			tail := make([]byte, 4)
			check(t, writer.PutDirectOffset(ctx, "large", size-4, []byte("tail")))
			if err := writer.GetDirectOffset(ctx, "large", size-4, tail); err != nil || string(tail) != "tail" {
				t.Fatalf("the end is %q: %v", tail, err)
			}
			holds(t, reader, "before", noise(mib, 1))
			holds(t, reader, "after", noise(mib, 2))
		})
	}
}

func TestPoolFourTimesTheMemory(t *testing.T) {
	const memory, valueSize = 128 * mib, 4 * mib
	const large, batches, batchSize = 100, 50, 500 // 400 MiB of large values, and 100 MiB of small ones
	for i, durability := range []string{"power", "process"} {
		t.Run(durability, func(t *testing.T) {
			join := testserver.InGroup(testserver.MemoryGroup(t, memory))
			server := testserver.Start(t, testserver.Options{Backend: engines[i], Durability: durability, Wrapper: join})
			if medium := describe(t, createPool(t, transport(0), server.Address(), "probe", 1)).Medium; medium != "file" {
				t.Skipf("storage on %s is memory itself", medium)
			}
			// Over TCP the server touches every page itself, so they all count against its limit.
			pool := createPool(t, "tcp", server.Address(), "pool", 4*memory+32*mib)
			batch := func(n int) []mcas.Item {
				items := make([]mcas.Item, batchSize)
				for i := range items {
					items[i] = mcas.Item{Key: fmt.Sprint(n, "-", i), Value: noise(4*kib, n*batchSize+i)}
				}
				return items
			}
			for n := range large {
				check(t, pool.Put(ctx, fmt.Sprint(n), noise(valueSize, -n)))
				if n < batches {
					check(t, pool.PutMany(ctx, batch(n)))
				}
			}
			server.Restart()
			for n := range large {
				holds(t, pool, fmt.Sprint(n), noise(valueSize, -n))
			}
			for n := range batches {
				for _, item := range batch(n) {
					holds(t, pool, item.Key, item.Value)
				}
			}
			server.Stop()
		})
	}
}
