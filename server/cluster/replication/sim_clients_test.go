package replication

import (
	"context"
	"hash/crc32"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// access is a read or a write of a key. A write's number is used once.
type access struct {
	key    byte
	writes bool
	number uint32
}

// clients reach every process, and call any that takes itself for the primary, so a deposed one is asked too.
type clients struct {
	*world
	// These are under the world's lock.
	calls   []porcupine.Operation
	numbers uint32
}

// primary returns one of the copies that serve, or nil.
func (w *world) primary(choice *rand.Rand) (found *simReplica) {
	w.look(func() {
		for _, i := range choice.Perm(len(w.machines)) {
			if p := w.machines[i].process; p != nil && p.copy != nil && p.copy.backlog != nil && p.copy.backlog.Serving() {
				found = p.copy
			}
		}
	})
	return found
}

// call does what a shard does for a request, and reports whether it was answered.
func (c *clients) call(choice *rand.Rand, in access) (answered bool) {
	r := c.primary(choice)
	if r == nil {
		return false
	}
	began := time.Since(c.began)
	var b *backlog.Backlog
	var record uint64
	var position backlog.Position
	var value simValue
	durableAt := time.Now()
	_ = r.run(context.Background(), "call", func() {
		if r.backlog == nil || !r.backlog.Serving() || in.writes && r.backlog.Shortage() != nil {
			return
		}
		b, value, record = r.backlog, r.disk.values[in.key], r.lastWrite[in.key]
		if in.writes {
			c.numbers++
			value = simValue{number: c.numbers, time: time.Now().UnixNano()}
			value.crc = crc32.ChecksumIEEE(value.bytes())
			record = b.Append(value.record(in.key))
			position, _ = b.Positions()
			r.newest.values[in.key], r.newest.progress, r.lastWrite[in.key] = value, shard.Progress{Position: position}, record
			durableAt = r.commit()
		}
	}) // A dead process leaves b nil.
	if b == nil || !value.isIntact() {
		return false
	}
	in.number = value.number
	reached := b.Committed
	if in.writes {
		reached = b.Protected
	}
	for wait, over := time.Millisecond, false; !answered && !over; wait *= 2 {
		c.sleep("reply", wait)
		c.look(func() {
			answered = !r.isDead() && reached() >= record && !time.Now().Before(durableAt)
			over = r.isDead() || b.Ended() || wait > 4*simFailover
			if answered && in.writes {
				c.acknowledge(position)
			}
		})
	}
	c.look(func() { c.remember(in, began, answered) })
	return answered
}

func (c *clients) acknowledge(position backlog.Position) {
	if c.acknowledged.Before(position) {
		c.acknowledged = position
	}
}

func (c *clients) remember(in access, began time.Duration, answered bool) {
	ended := int64(time.Since(c.began))
	if !answered {
		ended = math.MaxInt64
	}
	if answered || in.writes {
		c.calls = append(c.calls, porcupine.Operation{Input: in, Call: int64(began), Return: ended})
		c.note("client: %+v, answered %v", in, answered)
	}
}

// callFor keeps a writer and a reader busy for a time.
func (c *clients) callFor(duration time.Duration) {
	var callers sync.WaitGroup
	end := time.Now().Add(duration)
	for _, writes := range []bool{true, false} {
		choice := rand.New(rand.NewPCG(c.choice.Uint64(), 0))
		callers.Go(func() {
			for time.Now().Before(end) {
				time.Sleep(time.Duration(choice.Int64N(int64(simFailover / 8))))
				c.call(choice, access{key: byte(choice.IntN(simKeys)), writes: writes})
			}
		})
	}
	callers.Wait()
}

// readAll reports whether every key could be read.
func (c *clients) readAll() bool {
	all := true
	for key := range byte(simKeys) {
		all = c.call(c.choice, access{key: key}) && all
	}
	return all
}

var register = porcupine.Model{
	Init: func() any { return uint32(0) },
	Step: func(state, input, _ any) (bool, any) {
		in := input.(access)
		return in.writes || in.number == state, in.number
	},
}

// checkHistory fails the run unless the calls on each key are linearizable.
func (c *clients) checkHistory() {
	for key := range byte(simKeys) {
		calls := slices.DeleteFunc(slices.Clone(c.calls), func(call porcupine.Operation) bool { return call.Input.(access).key != key })
		// A write of unknown outcome that nobody has read might as well never apply, and would slow the search.
		calls = slices.DeleteFunc(slices.Clone(calls), func(call porcupine.Operation) bool {
			read := access{key: key, number: call.Input.(access).number}
			return call.Return == math.MaxInt64 && !slices.ContainsFunc(calls, func(other porcupine.Operation) bool { return other.Input == read })
		})
		if !porcupine.CheckOperations(register, calls) {
			c.fail("the calls on key %d are not linearizable", key)
		}
	}
}
