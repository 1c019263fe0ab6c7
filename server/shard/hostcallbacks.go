package shard

import (
	"bytes"
	"encoding/json"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/index"
	"github.com/mcas-go/mcas/server/store"
)

// callBack answers the callback that has arrived.
func (x *plugins) callBack(v *invocation) error {
	if x.exit != nil { // Nobody would read the answer.
		return errNonsense
	}
	x.recall()
	x.call.calledBack = true
	err := x.voided()
	switch kind := x.in.header.Kind; {
	case err != nil:
		x.call.dropChanges()
	case !x.out.empty() || x.host.Hiding(): // Answers cannot pile up, and the holes must be settled.
		err = store.ErrAgain
	case kind == link.Commit:
		err = x.commitAndWait(v)
	case len(x.call.changes) > 0 || kind == link.List && len(x.in.payload) != link.PeriodSize:
		return errNonsense
	case kind == link.Open:
		err = x.open(v, x.in.key, x.in.header.Flags)
	case x.pool.durable < x.committed && x.pool.fault == nil: // The others read only what is durable.
		err = store.ErrAgain
	case kind == link.List:
		err = x.list(x.in.header.Offset, link.DecodePeriod(x.in.payload))
	case kind == link.Find:
		err = x.find(string(x.in.payload), x.in.header.Offset)
	default:
		payload, _ := json.Marshal(x.pool.facts()) // It has only strings and numbers.
		x.out.message(link.Header{Kind: link.Answer}, nil, payload)
	}
	if isAgain(err) || err != nil && !x.out.empty() {
		return store.ErrAgain
	}
	if err != nil {
		x.call.dropChanges()
		x.out.message(link.Header{Kind: link.Answer, Code: int32(status.Of(err))}, nil, []byte(err.Error()))
	}
	return nil
}

func (x *plugins) open(v *invocation, key []byte, flags link.Flags) error {
	call, answer := &x.call, link.Header{Kind: link.Answer, Flags: flags & link.ReadOnly}
	wanted := claim{hash: x.locks.hash(key), exclusive: flags&link.ReadOnly == 0}
	switch {
	case !x.pool.hasKey(key):
		return errOtherPartition(x.pool, key)
	case wanted.exclusive && x.pool.replica != nil:
		return errCannotReplicate(x.pool)
	case wanted.exclusive && v.flags&link.Frozen != 0:
		return status.Errorf(status.ReadOnly, "the caller has pool %s open read-only", status.Quote(x.pool.name))
	case len(call.held) >= maxHeldKeys || call.heldBytes > maxHeldBytes:
		return status.Errorf(status.MaxReached, "the call has its limit of %d keys locked; commit and unlock some", len(call.held))
	case flags&link.KeepLocked != 0 && (len(x.kept)+1)*max(len(key), 2048) > maxHeldBytes:
		return status.Errorf(status.MaxReached, "the plugins keep their limit of %d keys locked; unlock some", len(x.kept))
	}
	// The lock comes first, so that writes cannot keep the value from settling.
	if held, found := call.held[string(key)]; !found || wanted.exclusive && !held.exclusive {
		if x.locks.take(wanted); found {
			x.locks.release(held)
		} else if call.heldBytes += len(key); call.held == nil {
			call.held = map[string]claim{}
		}
		wanted.shown = held.shown
		call.held[string(key)], call.opening = wanted, !found
	}
	inline, err := x.describeOpened(v, key, flags, &answer)
	if isAgain(err) {
		return err
	}
	if err != nil && call.opening {
		x.letGo(key)
	}
	if call.opening = false; err != nil {
		return err
	}
	if kept, found := x.kept[string(key)]; flags&link.KeepLocked != 0 && !kept.exclusive {
		if x.locks.keep(wanted, +1); found {
			x.locks.keep(kept, -1)
		}
		x.kept[string(key)] = wanted
	}
	x.out.message(answer, nil, inline)
	return nil
}

func (x *plugins) describeOpened(v *invocation, key []byte, flags link.Flags, answer *link.Header) ([]byte, error) {
	value, err := x.settledValue(key)
	if err == nil && flags&link.LockOnly == 0 {
		err = x.verifyForPlugins(v, key, value, v.verify)
	}
	switch code := status.Of(err); {
	case code == status.KeyNotFound && flags&link.Create != 0:
		return nil, x.describeZeros(answer, x.in.header.Length)
	case flags&link.LockOnly != 0 && (err == nil || code == status.Corrupt): // A damaged value can be erased.
		return nil, nil
	case err != nil:
		return nil, err
	case flags&link.CreateOnly != 0:
		return nil, errKeyExists(x.pool, key)
	}
	held := x.call.held[string(key)]
	held.shown = true
	x.call.held[string(key)] = held
	return x.describe(answer, value.Offset, value.Bytes), nil
}

func (x *plugins) letGo(key []byte) {
	if claim, found := x.call.held[string(key)]; found {
		x.locks.release(claim)
		x.call.heldBytes -= len(key)
		delete(x.call.held, string(key))
	}
}

func (x *plugins) unlock(v *invocation, key []byte, onlyKept bool) {
	if claim, found := x.kept[string(key)]; found {
		x.locks.keep(claim, -1)
		delete(x.kept, string(key))
	}
	if onlyKept || len(x.call.changes) > 0 { // A change that is on its way needs its lock.
		return
	}
	if x.letGo(key); bytes.Equal(key, v.key) {
		x.unlockTarget(v)
	}
}

// list answers with the keys of one block of the table.
func (x *plugins) list(cursor uint64, period link.Period) (err error) {
	const shownUpTo = 1024
	var batch []byte
	pool, value := x.pool.store, &x.shard.value
	next, scanErr := pool.Scan(cursor, func(key []byte) {
		if err != nil || store.IsMemory(key) {
			return
		}
		if err = pool.Get(key, value); status.Of(err) == status.KeyNotFound { // It has expired.
			err = nil
			return
		}
		if err != nil || value.UnixNano < period.From || value.UnixNano > period.To {
			return
		}
		listed := link.Listed{Key: key, UnixNano: value.UnixNano}
		if len(value.Bytes) <= shownUpTo && value.Intact() { // Opening a damaged one reports it.
			listed.Value, listed.HasValue = value.Bytes, true
		}
		batch = listed.Append(batch)
	})
	if scanErr != nil {
		return scanErr
	}
	if err == nil {
		x.out.message(link.Header{Kind: link.Answer, Offset: next}, nil, batch)
	}
	return err
}

func (x *plugins) find(text string, position uint64) error {
	call := &x.call
	if call.search == nil {
		keys, err := x.shard.indexOf(x.pool)
		if err != nil {
			return err
		}
		expression, err := index.Parse(text, x.shard.limits.PatternCost)
		if err != nil {
			return err
		}
		if call.keys = keys; position >= uint64(call.keys.Len()) {
			return errNoMatch
		}
		from, _ := call.keys.At(int(position))
		call.search = index.NewSearch(expression, from, 1)
	}
	if !call.search.Step(call.keys) {
		x.sliced = true
		return store.ErrAgain
	}
	found := call.search.Keys
	if call.search = nil; len(found) == 0 {
		return errNoMatch
	}
	x.out.message(link.Header{Kind: link.Answer, Offset: uint64(index.Position(call.keys, found[0]))}, []byte(found[0]))
	return nil
}

var errNoMatch = status.Errorf(status.KeyNotFound, "no further key matches")
