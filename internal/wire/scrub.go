package wire

import (
	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/wire/schema"
)

// Fate says what has become of a damaged value.
type Fate uint8

// The fates.
const (
	Remains Fate = iota
	Mended       // from another copy
	Dropped      // by a cache
)

// Damage is a value that a scrub has found to fail its checksum.
type Damage struct {
	Key  string
	Fate Fate
}

// Scrubbed answers OpScrub, which is one step of a scrub.
type Scrubbed struct {
	Next        uint64
	Keys, Bytes uint64
	Damage      []Damage
	Fault       string
}

func (m *Scrubbed) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	damage := buildVector(b, len(m.Damage), func(i int) flatbuffers.UOffsetT {
		key := b.CreateString(m.Damage[i].Key)
		schema.DamageStart(b)
		schema.DamageAddKey(b, key)
		schema.DamageAddFate(b, byte(m.Damage[i].Fate))
		return schema.DamageEnd(b)
	})
	fault := b.CreateString(m.Fault)
	schema.ScrubbedStart(b)
	schema.ScrubbedAddNext(b, m.Next)
	schema.ScrubbedAddKeys(b, m.Keys)
	schema.ScrubbedAddBytes(b, m.Bytes)
	schema.ScrubbedAddDamage(b, damage)
	schema.ScrubbedAddFault(b, fault)
	return schema.ScrubbedEnd(b)
}

func (m *Scrubbed) read(r *reader, table flatbuffers.Table) {
	var t schema.Scrubbed
	t.Init(table.Bytes, table.Pos)
	*m = Scrubbed{Next: t.Next(), Keys: t.Keys(), Bytes: t.Bytes(), Damage: make([]Damage, r.count(t.DamageLength())), Fault: r.text(t.Fault())}
	for i := range m.Damage {
		var damage schema.Damage
		t.Damage(&damage, i)
		m.Damage[i] = Damage{Key: r.text(damage.KeyBytes()), Fate: Fate(damage.Fate())}
	}
}
