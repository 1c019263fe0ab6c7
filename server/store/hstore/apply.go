package hstore

import (
	"bytes"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

const (
	// A change edits its slot and its home, and four lines of the ledger for each of three spans.
	linesPerChange = 14
	linesPerInsert = 4
	// Beyond this, the uploads of one Apply are synced where they lie, so that its frame fits the log.
	loggedPerApply = pmem.LoggedLimit
)

// step is a change that is ready to go into the table.
type step struct {
	entry    entry
	fresh    freshSpace
	inserted bool
}

// Apply implements store.Pool.
func (p *Pool) Apply(changes []store.Change, write store.Write) error {
	if err := p.admitChanges(changes, write); err != nil {
		return err
	}
	p.steps = slices.Grow(p.steps[:0], len(changes))[:len(changes)]
	clear(p.steps)
	for i := range changes {
		overflowed, err := p.beginStep(&changes[i], &p.steps[i], len(changes), write)
		if err != nil || overflowed {
			if p.undoSteps(changes[:i+1]); overflowed {
				return p.overflow()
			}
			return err
		}
	}
	for i := range changes {
		p.finishStep(&changes[i], &p.steps[i])
	}
	return p.volume.Fault()
}

// admitChanges returns nil if all the changes can join the open transaction.
func (p *Pool) admitChanges(changes []store.Change, write store.Write) (err error) {
	if store.Fits(changes) < len(changes) {
		return status.Errorf(status.TooLarge, "%d changes are too many or too large for one step", len(changes))
	}
	patches, logged, waiting := 0, uint64(0), false
	for i := range changes {
		change := &changes[i]
		u, _ := change.Upload.(*upload)
		if u != nil && u.value.size <= pmem.LoggedLimit {
			if logged += u.value.size; logged > loggedPerApply {
				u.fill.SyncInPlace()
			}
		}
		if change.Kind == store.Patch {
			patches++
		}
		if err := p.admitChange(change, u, changes[:i], write); err == store.ErrAgain { //nolint:errorlint // never wrapped
			waiting = true // The others get under way meanwhile.
		} else if err != nil {
			return err
		}
	}
	if waiting || patches > 0 && p.freeIntents() < patches {
		return store.ErrAgain
	}
	for range 1 + len(changes)/(keysPerSplit/2) {
		if err := p.makeRoom(); err != nil {
			return err
		}
		p.resizeIfDue()
	}
	if needed := blockSlots + (linesPerChange+linesPerInsert)*len(changes); p.volume.Room() < needed {
		if p.commit(); p.volume.Fault() == nil && p.volume.Room() < needed {
			return store.ErrAgain
		}
	}
	return p.makeRoom()
}

func (p *Pool) admitChange(change *store.Change, u *upload, earlier []store.Change, write store.Write) error {
	switch {
	case slices.ContainsFunc(earlier, func(other store.Change) bool { return bytes.Equal(other.Key, change.Key) }):
		return status.Errorf(status.Invalid, "key %s is changed twice in one step", status.Quote(string(change.Key)))
	case len(change.Value) > store.MaxChangeValue || change.Kind == store.Patch && u == nil || change.Kind == store.Erase && u != nil:
		return status.Errorf(status.Invalid, "the change of key %s is malformed", status.Quote(string(change.Key)))
	case change.Kind == store.Patch:
		return u.awaitSum(change.Key, write)
	case u != nil:
		if err := u.ready(); err != nil {
			return err
		}
	}
	return p.awaitPatch(change.Key)
}

// beginStep does all of a change that can fail, in a way that undoSteps can take back.
func (p *Pool) beginStep(change *store.Change, s *step, count int, write store.Write) (overflowed bool, err error) {
	var pl place
	if err := p.locate(change.Key, &pl); err != nil || change.Kind == store.Patch {
		return false, err
	}
	var old entry
	if pl.found {
		old = *pl.entry()
		if err = p.prepare(old.valueReference().span); err == nil {
			err = p.prepare(old.keySpan())
		}
	}
	if err != nil || change.Kind == store.Erase {
		return false, err
	}
	var stored valueReference
	if u, _ := change.Upload.(*upload); u != nil {
		stored = u.value
	}
	if s.fresh, err = p.compose(&s.entry, change.Key, pl.hash, old.keySpan(), change.Value, stored); err != nil {
		return false, err
	}
	if old.expired() && old.expires() <= write.Since { // One that has expired since then does not come back to life.
		old = entry{}
	}
	write.Expires = old.expires()
	if p.finishEntry(&s.entry, write, old.pinned()); pl.found {
		return false, nil
	}
	if p.volume.Room() < blockSlots+linesPerChange*count {
		return true, nil
	}
	if pl.distance, s.inserted = pl.vacancy(pl.home); s.inserted {
		p.link(&pl, &s.entry)
	}
	return !s.inserted, nil
}

func (p *Pool) undoSteps(changes []store.Change) {
	for i := range changes {
		var pl place
		if s := &p.steps[i]; s.inserted && p.locateAgain(changes[i].Key, &pl) {
			p.unlink(&pl)
		}
		p.free(p.steps[i].fresh.key)
		p.free(p.steps[i].fresh.value)
	}
}

// locateAgain finds a key whose place was read a moment ago, and reports whether it exists.
func (p *Pool) locateAgain(key []byte, pl *place) bool {
	if err := p.locate(key, pl); err != nil {
		p.volume.Fail(err)
		return false
	}
	return pl.found
}

func (p *Pool) finishStep(change *store.Change, s *step) {
	u, _ := change.Upload.(*upload)
	if change.Kind == store.Patch {
		if p.promise(u.patch) {
			u.patch.stage = awaitingIntent
		}
		return
	}
	var pl place
	if !s.inserted && p.locateAgain(change.Key, &pl) {
		old := *pl.entry()
		if change.Kind == store.Erase {
			p.unlink(&pl)
			p.retire(old.keySpan())
		} else {
			p.replace(&pl, &s.entry)
		}
		p.retire(old.valueReference().span)
	}
	if p.record(s.fresh); u != nil {
		u.join()
	}
}

// Pending implements store.Pool.
func (p *Pool) Pending(key []byte) bool {
	if p.volume.Fault() != nil {
		return false
	}
	if len(p.patches) > 0 && p.awaitPatch(key) != nil {
		return true
	}
	if p.volume.Newest() == p.volume.Durable() {
		return false
	}
	var pl place
	durable, _, err := p.durableEntry(key)
	if err != nil || p.locate(key, &pl) != nil {
		return false // A read reports it.
	}
	if durable == nil || !pl.found {
		return pl.found != (durable != nil)
	}
	return !bytes.Equal(durable[checkAt:], pl.entry()[checkAt:])
}
