package load

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	// MaxKeys is how many keys of 8 digits there are.
	MaxKeys = 100_000_000

	batchBytes = 1 << 20
	batchKeys  = 1024
	stampBytes = 8
)

var request = []byte("8 bytes.")

// client has its own connection and its own keys, so it knows what each of them must hold.
type client struct {
	plan       Plan
	address    string
	connection *mcas.Client
	pool       *mcas.Pool
	firstKey   int
	keys       []string
	versions   []uint32
	value      []byte // random bytes, with a stamp at each end
	reply      []byte
	latency    Histogram
}

func newClient(plan Plan, address string, number int, connection *mcas.Client) *client {
	count := plan.KeysPerClient()
	c := &client{
		plan: plan, address: address, connection: connection, firstKey: number * count,
		keys: make([]string, count), versions: make([]uint32, count),
		value: make([]byte, plan.ValueBytes), reply: make([]byte, plan.ValueBytes),
	}
	for i := range c.keys {
		c.keys[i] = fmt.Sprintf("%08d", c.firstKey+i)
	}
	_, _ = rand.NewChaCha8([32]byte{byte(number), byte(number >> 8)}).Read(c.value) // It cannot fail.
	return c
}

// valueOf returns what key i should hold. The next call overwrites it.
func (c *client) valueOf(i int) []byte {
	const oddMultiplier = 0x9e3779b97f4a7c15 // The top bytes then depend on key and version alike.
	var stamp [stampBytes]byte
	binary.BigEndian.PutUint64(stamp[:], (uint64(c.firstKey+i)<<32|uint64(c.versions[i]))*oddMultiplier)
	copy(c.value[max(len(c.value)-stampBytes, 0):], stamp[:])
	copy(c.value, stamp[:])
	return c.value
}

func (c *client) check(i int, got []byte) error {
	if !bytes.Equal(got, c.valueOf(i)) {
		return fmt.Errorf("%w: key %q does not hold the value that was put", mcas.ErrCorrupt, c.keys[i])
	}
	return nil
}

// inBatches gives work all the keys, a batch at a time, with the index of the batch's first.
func (c *client) inBatches(stop *atomic.Bool, work func(first int, items []mcas.Item) error) error {
	size := min(max(batchBytes/len(c.value), 1), batchKeys)
	for first := 0; first < len(c.keys) && !stop.Load(); first += size {
		items := make([]mcas.Item, min(size, len(c.keys)-first))
		for i := range items {
			items[i].Key = c.keys[first+i]
		}
		if err := work(first, items); err != nil {
			return err
		}
	}
	return nil
}

func (c *client) fill(stop *atomic.Bool) error {
	if c.plan.Workload.Invokes() { // The first call starts the plugins' host, which is not what is measured.
		if _, err := c.pool.InvokeADO(uninterrupted, c.keys[0], request, int64(len(c.value))); err != nil {
			return err
		}
	}
	return c.inBatches(stop, func(first int, items []mcas.Item) error {
		for i := range items {
			items[i].Value = bytes.Clone(c.valueOf(first + i))
		}
		err := c.pool.PutMany(uninterrupted, items)
		for i := 0; i < len(items) && err == nil; i++ {
			err = items[i].Err
		}
		return err
	})
}

func (c *client) readBack(stop *atomic.Bool) error {
	return c.inBatches(stop, func(first int, items []mcas.Item) error {
		err := c.pool.GetMany(uninterrupted, items)
		for i := 0; i < len(items) && err == nil; i++ {
			if err = items[i].Err; err == nil {
				err = c.check(first+i, items[i].Value)
			}
		}
		return err
	})
}

// measure makes calls until the plan's duration has passed since start: at least one, unless it is stopped.
func (c *client) measure(stop *atomic.Bool, start time.Time) error {
	workload := c.plan.Workload
	if memory := map[Workload][]byte{PutDirect: c.value, GetDirect: c.reply}[workload]; memory != nil {
		registration, err := c.connection.RegisterDirectMemory(memory)
		if err != nil {
			return err
		}
		defer registration.Close()
	}
	writes, reads := workload == Put || workload == PutDirect, workload == Get || workload == GetDirect
	for ended := time.Duration(0); ended < c.plan.Duration && !stop.Load(); {
		i := rand.IntN(len(c.keys))
		if writes {
			c.versions[i]++
			c.valueOf(i)
		}
		began := time.Since(start)
		length, err := c.call(c.keys[i])
		if ended = time.Since(start); err == nil && reads {
			err = c.check(i, c.reply[:length])
		}
		if err != nil {
			return err
		}
		c.latency.add(ended - began)
	}
	return nil
}

func (c *client) call(key string) (length int, err error) {
	switch c.plan.Workload {
	case Put:
		err = c.pool.Put(uninterrupted, key, c.value)
	case PutDirect:
		err = c.pool.PutDirect(uninterrupted, key, c.value)
	case Get:
		length, err = c.pool.GetInto(uninterrupted, key, c.reply)
	case GetDirect:
		length, err = c.pool.GetDirect(uninterrupted, key, c.reply)
	default:
		_, err = c.pool.InvokeADO(uninterrupted, key, request, 0)
	}
	return length, err
}
