package sim_test

import (
	"fmt"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"
)

// state gives the fingerprint of each key's value and time. It is empty when there is no pool.
type state map[string]uint64

// sizeKey holds the pool's size. No scenario uses it as a key.
const sizeKey = "(the pool)"

func fingerprint(value []byte, unixNano int64) uint64 {
	return xxh3.HashSeed(value, uint64(unixNano)) | 1
}

// change is what one operation does, all or nothing. A key that it removes has the fingerprint 0.
type change map[string]uint64

func (s state) apply(c change) {
	for key, mark := range c {
		if s[key] = mark; mark == 0 {
			delete(s, key)
		}
	}
}

// model is the operations in their order. A crash must leave the state after some number of them.
type model struct {
	base    state
	changes []change
	// certain changes have been acknowledged or read, and the rest are possible.
	certain int
	// exposed is set while a power loss may lose certain changes, or damage the pool.
	exposed bool
}

// settle makes the first n changes certain. Those that nothing can undo join the base.
func (m *model) settle(n int) {
	if m.certain = max(m.certain, n); !m.exposed && m.certain > 0 {
		for _, c := range m.changes[:m.certain] {
			m.base.apply(c)
		}
		m.changes, m.certain = m.changes[m.certain:], 0
	}
}

func (m *model) clone() model {
	return model{maps.Clone(m.base), slices.Clone(m.changes), m.certain, m.exposed}
}

// versions returns a key's fingerprint after each number of changes, from none to all.
func (m *model) versions(key string) []uint64 {
	versions := []uint64{m.base[key]}
	for i, c := range m.changes {
		mark, changed := c[key]
		if !changed {
			mark = versions[i]
		}
		versions = append(versions, mark)
	}
	return versions
}

// read takes what a read showed: from now on, that must never be lost.
func (m *model) read(key string, mark uint64) error {
	n := slices.Index(m.versions(key)[m.certain:], mark)
	if n < 0 {
		return fmt.Errorf("a read of key %.40q gave %x, which is neither certain nor possible", key, mark)
	}
	m.settle(m.certain + n)
	return nil
}

// explain returns the largest number of changes that gives found, which must be at least floor.
func (m *model) explain(found state, floor int) (int, error) {
	s, explained := maps.Clone(m.base), -1
	for n := 0; n <= len(m.changes); n++ {
		if n > 0 {
			s.apply(m.changes[n-1])
		}
		if n >= floor && maps.Equal(s, found) {
			explained = n
		}
	}
	if explained >= 0 {
		return explained, nil
	}
	for _, keys := range []state{found, s, m.base} {
		for key := range keys {
			if allowed := m.versions(key)[floor:]; !slices.Contains(allowed, found[key]) {
				return 0, fmt.Errorf("key %.40q is %x, and may only be one of %x (0 is absent)", key, found[key], slices.Compact(allowed))
			}
		}
	}
	return 0, fmt.Errorf("each key is possible, but no point among the last %d operations has them all", len(m.changes)-floor)
}
