package mcas

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// maxUnsent bounds the keys that a partition of a cache remembers while its shard is down.
const maxUnsent = 1 << 16

func (s *spread) partitionOf(key string) *partition {
	return &s.partitions[placement.Of(key, len(s.partitions))]
}

// perform is call.perform for ops on keys. Each partition gets its own in their order, and all work at once.
func (s *spread) perform(c *call, ops []op) *Error {
	if len(ops) == 1 {
		return s.partitionOf(ops[0].key).perform(c, ops)
	}
	type share struct {
		partition *partition
		ops       []op
		places    []int
		err       *Error
	}
	var shares []*share
	byPartition := map[*partition]*share{}
	for i := range ops {
		if ops[i].stage == finished {
			continue
		}
		pt := s.partitionOf(ops[i].key)
		own := byPartition[pt]
		if own == nil {
			own = &share{partition: pt, ops: make([]op, 0, len(ops)/len(s.partitions)*5/4+1)}
			byPartition[pt], shares = own, append(shares, own)
		}
		own.ops, own.places = append(own.ops, ops[i]), append(own.places, i)
	}
	c.startClock(clock.Now())
	shared := *c
	sideBySide(len(shares), func(i int) {
		own := shared
		shares[i].err = shares[i].partition.perform(&own, shares[i].ops)
	})
	var err *Error
	for _, own := range shares {
		for i, place := range own.places {
			ops[place] = own.ops[i]
		}
		if err == nil || own.err != nil && own.err.MayHaveBeenApplied {
			err = own.err
		}
	}
	return err
}

// perform is call.perform for one partition, wherever that is by now.
func (pt *partition) perform(c *call, ops []op) *Error {
	s := pt.spread
	for attempt := 0; ; attempt++ {
		again, err := pt.attempt(c, ops)
		if !again {
			return err
		}
		if s.evicts && err != errPoolClosed {
			return pt.doWithout(ops, err)
		}
		if err = cmp.Or(c.refusal(s.pool), c.backOff(attempt, err)); err != nil {
			return giveUp(ops, err)
		}
	}
}

// attempt reports whether some ops are left for another. None of those has been applied, unless it is a cache's.
func (pt *partition) attempt(c *call, ops []op) (again bool, err *Error) {
	s := pt.spread
	if err := s.deleted.Load(); err != nil {
		return false, giveUp(ops, err)
	}
	open := pt.acquire()
	if open == nil {
		return pt.look(c, ops)
	}
	kept := false // by a view
	defer func() {
		if !kept {
			open.releasePart()
		}
	}()
	member := open.client
	if s.evicts && member.down.Load() {
		return true, errorf(ErrUnreachable, "the server at %s does not answer", member.address)
	}
	part := c.on(member)
	if part.impatient = s.evicts || s.part.Replicas > 0; part.impatient {
		part.partition = pt
	}
	if s.evicts {
		err = pt.eraseUnsent(&part, open)
	}
	if err == nil {
		err = part.performHere(open, ops)
	} else {
		_ = giveUp(ops, err)
	}
	if c.deadline = part.deadline; s.evicts && err != nil && err.Status == ErrTimeout { // It may have been too short to look.
		member.probe()
	}
	cause := pt.reopen(ops)
	switch {
	case cause == nil:
		if kept = ops[0].view != nil; kept {
			ops[0].view.partition = open
		}
		return false, err
	case cause.Status == ErrPoolNotFound || cause.moved:
		s.mayCreate.Store(s.evicts)
		pt.forget(open, s.part.Replicas == 0)
	case s.evicts && cause != errPoolClosed:
		member.down.Store(true)
		member.probe()
	}
	if s.part.Replicas > 0 {
		pt.askAround()
		cause = errorf(ErrUnreachable, "partition %d of pool %s has no primary that answers: %s%s",
			pt.index, status.Quote(s.pool.name), cause.Message, pt.troubleNote())
	}
	return true, cause
}

// troubleNote returns what a node last said is wrong with the partition, for the end of an error message.
func (pt *partition) troubleNote() string {
	pt.lock.Lock()
	defer pt.lock.Unlock()
	if pt.trouble == "" {
		return ""
	}
	return " (the cluster reports: " + status.Printable([]byte(pt.trouble)) + ")"
}

// reopen takes back the failures that came of asking the wrong shard or a dead one, and returns one of them.
func (pt *partition) reopen(ops []op) (cause *Error) {
	s := pt.spread
	passes := func(err *Error) bool {
		return err != nil && (err == errPoolClosed || (s.evicts || s.part.Replicas > 0) && (err.transient() || err.Status == ErrPoolNotFound))
	}
	for i := range ops {
		if err := ops[i].err; err != nil && err.MayHaveBeenApplied && (!s.evicts || ops[i].code.IsInvocation()) {
			if s.part.Replicas > 0 {
				pt.askAround() // for the next call
			}
			return nil // What came after it must not be applied while that is in doubt.
		}
	}
	for i := range ops {
		if o := &ops[i]; passes(o.err) {
			cause, o.stage, o.err = o.err, unsent, nil
		}
	}
	return cause
}

// look is attempt for a partition whose place is not known.
func (pt *partition) look(c *call, ops []op) (again bool, err *Error) {
	s := pt.spread
	unplaced := func(why string) *Error {
		return errorf(ErrUnreachable, "partition %d of the %d in pool %s %s", pt.index, len(s.partitions), status.Quote(s.pool.name), why)
	}
	switch {
	case s.pool.closed.Load():
		return false, giveUp(ops, errPoolClosed)
	case s.part.Replicas > 0:
		pt.askAround()
		return true, unplaced("has no primary yet" + pt.troubleNote())
	case s.evicts && !s.short.Load():
		s.searchSoon()
		return true, unplaced("is on no shard that answers")
	}
	silence := s.search(c)
	if open := pt.acquire(); open != nil {
		open.releasePart()
		return true, errPoolClosed // which asks for another attempt at once
	}
	if silence != nil && silence.transient() {
		return true, unplaced("cannot be found: " + silence.Message)
	} else if err := cmp.Or(silence, s.deleted.Load()); err != nil {
		return false, giveUp(ops, err)
	}
	return false, giveUp(ops, unplaced("is on none of this client's shards; connect with the addresses of all that it was created on"))
}

// doWithout answers for a cache's dead shard: it has nothing, and what is put there is as good as evicted.
func (pt *partition) doWithout(ops []op, cause *Error) (err *Error) {
	s := pt.spread
	pt.lock.Lock()
	defer pt.lock.Unlock()
	for i := range ops {
		o := &ops[i]
		switch {
		case o.stage == finished:
			continue
		case o.code.IsInvocation() || o.code == wire.OpGrowPool:
			o.finish(cause)
			err = cause
			continue
		case o.writes && s.readOnly:
			o.finish(errorf(ErrReadOnly, "pool %s is open read-only; open it again to write", status.Quote(s.pool.name)))
			continue
		case o.code == wire.OpPut:
			o.finish(nil)
		default:
			o.finish(s.miss)
		}
		if o.writes && o.code != wire.OpMark && len(pt.unsent) < maxUnsent {
			if pt.unsent == nil {
				pt.unsent = map[string]struct{}{}
			}
			for _, key := range o.keys() {
				pt.unsent[strings.Clone(key)] = struct{}{}
			}
		}
	}
	return err
}

// eraseUnsent keeps a cache's shard that has come back from serving values that this client has replaced.
func (pt *partition) eraseUnsent(part *call, open *Pool) *Error {
	pt.lock.Lock()
	none := len(pt.unsent) == 0
	if pt.lock.Unlock(); none {
		return nil
	}
	if err := part.await(pt.erasing); err != nil { // A second round of erases could land on new values.
		return err
	}
	defer func() { <-pt.erasing }()
	pt.lock.Lock()
	keys := slices.Collect(maps.Keys(pt.unsent))
	if pt.lock.Unlock(); len(keys) == 0 {
		return nil
	}
	ops := make([]op, len(keys))
	for i, key := range keys {
		ops[i] = op{code: wire.OpErase, key: key, writes: true}
	}
	if err := part.performHere(open, ops); err != nil {
		return &Error{Status: err.Status, Message: err.Message}
	}
	pt.lock.Lock()
	defer pt.lock.Unlock()
	for _, key := range keys {
		delete(pt.unsent, key)
	}
	return nil
}
