package shard

import (
	"bytes"
	"fmt"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/store"
)

// damaged deals with a value that fails its checksum, whoever has found that, and returns what its reader gets:
// a miss in a cache, store.ErrAgain while a replica mends it, and otherwise status.Corrupt. The value must be
// pinned, or have just been looked up.
func (s *Shard) damaged(p *pool, key []byte, value *store.Value) error {
	known := p.store.Damaged(value.ID())
	// The pool forgets a value in its table as soon as that is replaced, though readers see it until that is durable.
	if !known && (value.Offset != 0 || !p.isReplaced(key, value)) {
		s.stats.damaged++
		s.logDamage(p, key)
		p.store.NoteDamaged(value)
	}
	switch {
	case p.evicts && !store.IsMemory(key):
		// One task for each damaged value that the pool remembers keeps their number bounded.
		if !s.dropDamaged(p, key, value) && !known && p.store.Damaged(value.ID()) {
			s.dropDamagedLater(p, bytes.Clone(key), *value)
		}
		return status.KeyNotFound
	case p.replica == nil:
	case p.isReplaced(key, value) || s.mend(p, key, value):
		return store.ErrAgain
	}
	return store.DamagedValue(key)
}

// logDamage names each of the first damaged values, and then one a minute, so that a ruined disk cannot flood the log.
func (s *Shard) logDamage(p *pool, key []byte) {
	const alwaysLogged = 100
	if s.stats.damaged <= alwaysLogged {
		s.logOf(p).Warn("a value is damaged", "error", store.DamagedValue(key))
		return
	}
	s.damageWarnings.warn(s.logOf(p), "more values are damaged; `mcas pool scrub` names them", store.DamagedValue(key))
}

// checkEntry comes before a write that keeps key's value. One that lies in the table would get a new checksum.
func (s *Shard) checkEntry(p *pool, key []byte) error {
	value := &s.value
	if p.store.Latest(key, value) != nil || value.Offset != 0 || value.Intact() {
		return nil
	}
	return s.damaged(p, key, value)
}

// isReplaced reports whether key has lost value, or is having it changed, by a write that may not be durable yet.
func (p *pool) isReplaced(key []byte, value *store.Value) bool {
	var newest store.Value
	err := p.store.Latest(key, &newest)
	if err != nil {
		return isAgain(err) || status.Of(err) == status.KeyNotFound
	}
	return !newest.Same(value)
}

// dropDamaged erases a cache's key if it still has value. It reports false if that has to wait.
func (s *Shard) dropDamaged(p *pool, key []byte, value *store.Value) (done bool) {
	if p.broken != nil || p.isReplaced(key, value) {
		return true
	}
	if (keeper{s, p}).Holds(key) {
		return false
	}
	s.setWorking(p)
	err := p.store.Erase(key)
	if err == nil {
		p.noteChange(key)
	}
	return !isAgain(err)
}

func (s *Shard) dropDamagedLater(p *pool, key []byte, value store.Value) {
	s.post(func() bool {
		s.touching = p
		return s.dropDamaged(p, key, &value)
	})
}

// noteTableDamage remembers that an entry of the table fails its checksum. No write can mend that, since it is
// not even certain whose entry it is. It reports whether other copies take the pool's place.
func (s *Shard) noteTableDamage(p *pool, err error) (replaced bool) {
	replaced = p.replica != nil && p.replica.rebuild()
	if p.tableDamage == nil {
		p.tableDamage = err
		s.stats.damaged++
		remedy := "save the rest with `mcas dump --skip-damaged` before the server restarts"
		if replaced {
			remedy = "it is made again from its other copies"
		}
		s.logOf(p).Error("a pool's table is damaged; "+remedy, "error", err)
	}
	return replaced
}

// describeDamage leaves damaged values to the client, which alone can add them up over a pool's partitions.
func (p *pool) describeDamage() string {
	if p.tableDamage == nil {
		return ""
	}
	return fmt.Sprintf("its table is damaged: %v", p.tableDamage)
}
