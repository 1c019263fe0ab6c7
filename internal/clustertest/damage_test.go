//go:build cluster

package clustertest

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func expect(t *testing.T, pool *mcas.Pool, key string, want []byte) {
	t.Helper()
	if got, err := pool.Get(ctx, key); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("key %q of %d bytes reads as %d others: %v", key, len(want), len(got), err)
	}
}

func TestRottenValuesAreServedFromAnotherCopy(t *testing.T) {
	c := newCluster(t, settings{cluster: steady})
	pool := c.create(1, 3)
	put := func(key string, size int) []byte {
		value := noise(size, -size)
		check(t, insist(func() error { return pool.Put(ctx, key, value) }))
		return value
	}
	for _, size := range []int{16, 1000, 20 * kib, 300 * kib, 2 * mib} {
		value := put("k", size)
		c.busiest(3).FlipBit(value)
		expect(t, pool, "k", value)
	}

	// Damage to a key is damage to the table, so the whole copy is made again.
	key := string(noise(100, -1))
	value := put(key, 10)
	c.busiest(3).FlipBit([]byte(key))
	expect(t, pool, key, value)
	c.awaitLogs(1, "is removed and made again")
	c.settle(3)

	// A range write over the damage leaves a wrong checksum too.
	value = put("k", mib)
	c.busiest(3).FlipBit(value)
	copy(value, "new start")
	check(t, insist(func() error { return pool.PutDirectOffset(ctx, "k", 0, value[:100]) }))
	expect(t, pool, "k", value)
	c.awaitLogs(6, "mended a damaged value")

	// A value that no copy has must not keep the others from being copied, nor come to look good.
	lost := put("lost", 100*kib)
	late := c.others(c.busiest(3))[0]
	for _, n := range c.nodes {
		n.FlipBit(lost)
	}
	c.takeDown(late, 3, (*node).Kill)
	c.putFolder(late, t.TempDir())
	c.restart(late)
	c.leaveAlone(late)
	expect(t, pool, "k", value)
	wantError(t, errOf(pool.Get(ctx, "lost")), mcas.ErrCorrupt)
}

func TestAFullCopyGrowsToBeMended(t *testing.T) {
	c := newCluster(t, settings{cluster: steady})
	pool, value := c.create(1, 3), noise(poolUnit/2+mib, 1)
	check(t, insist(func() error { return pool.Put(ctx, "k", value) }))
	c.busiest(3).FlipBit(value)
	expect(t, pool, "k", value)
}

func TestAPluginGetsTheMendedValue(t *testing.T) {
	c := newClusterWithProbe(t)
	pool := c.create(1, 3)
	for _, size := range []int{16, 3000, 2 * mib} {
		value := noise(size, -size)
		check(t, insist(func() error { return pool.Put(ctx, "k", value) }))
		c.busiest(3).FlipBit(value)
		responses, err := pool.InvokeADO(ctx, "k", []byte("show @"), 0, mcas.ADOReadOnly)
		check(t, err)
		if want := fmt.Sprintf("%d/%x", size, crc32.ChecksumIEEE(value)); string(responses[0].Data) != want {
			t.Fatalf("the plugin sees %s, not %s", responses[0].Data, want)
		}
	}
}

// The values of a batch share their write time, and keep it through a rename.
func TestALaggingBackupIsNotMendedWithAnotherKeysValue(t *testing.T) {
	c := newCluster(t, settings{cluster: steady})
	c.nodes[2].Stop()
	c.nodes = c.nodes[:2]
	pool, primary := c.create(1, 2), c.busiest(2)
	backup := c.others(primary)[0]
	check(t, pool.Grow(ctx, 4*poolUnit))
	var first []byte
	second, large, attempt := noise(3000, -1), noise(50*mib, 1), 1
	await(t, "two values have one write time", func() error {
		attempt++
		first = noise(3000, -attempt) // FlipBit must not find an earlier attempt's.
		check(t, pool.PutMany(ctx, []mcas.Item{{Key: "live", Value: first}, {Key: "next", Value: second}}))
		live, liveErr := pool.Stat(ctx, "live")
		next, nextErr := pool.Stat(ctx, "next")
		if !live.Written.Equal(next.Written) {
			return errors.New("they differ")
		}
		return errors.Join(liveErr, nextErr)
	})
	backup.FlipBit(first)

	// Each call has its own connection, since the writes wait for the stopped backup. The pauses only aim at the race.
	calls := []func(*mcas.Pool) error{
		func(p *mcas.Pool) error { return p.Put(ctx, "large", large) },
		func(p *mcas.Pool) error { return p.Rename(ctx, "live", "old") },
		func(p *mcas.Pool) error { return p.Rename(ctx, "next", "live") },
		func(*mcas.Pool) error { return errOf(c.shell(primary, "mcas pool scrub pool")) },
	}
	var handles []*mcas.Pool
	for range calls {
		handles = append(handles, c.open(primary))
	}
	results := make(chan error, len(calls))
	check(t, unix.Kill(backup.PID(), unix.SIGSTOP))
	for i, call := range calls {
		go func() { results <- call(handles[i]) }()
		time.Sleep(testserver.Scale(300 * time.Millisecond))
	}
	check(t, unix.Kill(backup.PID(), unix.SIGCONT))
	for range calls {
		check(t, <-results)
	}
	c.awaitOutput(primary, "mcas pool scrub pool", "0 damaged")
	c.takeDown(primary, 2, (*node).Stop)
	expect(t, pool, "old", first)
}
