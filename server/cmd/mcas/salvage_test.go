package main

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// The first key lies in its entry, and the second outside the table.
var doomedKeys = []string{doom, doom + strings.Repeat("long", 20)}

// fillAroundKey makes a pool with a key that rot will damage, and returns all the other keys and their values.
func fillAroundKey(s shell, key string, options ...mcas.PoolOption) (pool *mcas.Pool, rest map[string][]byte) {
	pool, err := s.client().CreatePool(s.t.Context(), "pool", 64*mib, options...)
	must(s.t, err)
	rest = map[string][]byte{}
	items := []mcas.Item{{Key: key}}
	for i := range 2000 {
		item := mcas.Item{Key: fmt.Sprint("key", i), Value: randomBytes(byte(i), 1+i%100)}
		items, rest[item.Key] = append(items, item), item.Value
	}
	must(s.t, pool.PutMany(s.t.Context(), items))
	return pool, rest
}

// expectSalvage expects a dump to fail, unless it may skip damage. Both must report it in the given words.
func expectSalvage(s shell, words string, rest map[string][]byte) {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "dump")
	s.exits(exitDamaged, words, "dump", "pool", path)
	s.exits(0, words, "dump", "pool", path, "--skip-damaged")
	s.ok("restore", path, "rest")
	saved := s.contents("rest")
	if !maps.EqualFunc(saved, rest, bytes.Equal) {
		s.t.Errorf("%d of %d keys were saved, or some with wrong values", len(saved), len(rest))
	}
}

func TestDumpSavesTheRestOfADamagedTable(t *testing.T) {
	for _, key := range doomedKeys {
		for _, scene := range []struct {
			backend    string
			partitions int
			restarts   bool
		}{{"hstore", 2, false}, {"hstore-cc", 0, true}} {
			s := newShell(t, testserver.Options{Backend: scene.backend})
			_, rest := fillAroundKey(s, key, mcas.Partitions(scene.partitions))
			if scene.restarts {
				s.server.Stop()
			}
			rot(t, s.server.Data)
			if scene.restarts {
				s.server.Restart()
			}
			s.exits(exitDamaged, "fails its checksum", "find", "pool")
			expectSalvage(s, "table is damaged", rest)
			expectWords(t, s.ok("dump", "pool", filepath.Join(t.TempDir(), "dump"), "--skip-damaged", "--json"), `"damaged_table":true`)
		}
	}
}

// An earlier search has left an index, so the dump never scans the table.
func TestDamagedKeyIsNotTakenForAnErasedOne(t *testing.T) {
	for _, key := range doomedKeys {
		s := newShell(t, testserver.Options{})
		pool, rest := fillAroundKey(s, key)
		s.ok("find", "pool")
		rot(t, s.server.Data)
		_, err := pool.Get(t.Context(), key)
		if !errors.Is(err, mcas.ErrCorrupt) {
			t.Errorf("a get of a damaged key of %d bytes gave %v", len(key), err)
		}
		expectSalvage(s, fmt.Sprintf("key %q", key), rest)
	}
}
