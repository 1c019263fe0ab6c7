package shard

import (
	"math/rand/v2"
	"testing"
)

func TestTheLockTableAgreesWithAMap(t *testing.T) {
	var table lockTable
	model, random := map[uint64]int32{}, rand.New(rand.NewPCG(1, 2))
	for range 50_000 {
		hash := random.Uint64N(2000) * 48 // Many share a bucket.
		if got := table.get(hash).readers; got != model[hash] || table.count != len(model) {
			t.Fatalf("hash %d has %d readers, not %d; there are %d locks, not %d", hash, got, model[hash], table.count, len(model))
		}
		entry := table.edit(hash)
		entry.readers = random.Int32N(2)
		if model[hash] = entry.readers; entry.readers == 0 {
			delete(model, hash)
		}
		table.tidy(entry)
	}
}
