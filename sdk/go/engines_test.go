package mcas_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// Every engine gives the answers of a map, and so the same as the others.
func TestEnginesGiveTheSameAnswers(t *testing.T) {
	t.Parallel()
	for _, engine := range []string{"hstore", "hstore-cc", "mapstore"} {
		for _, transport := range testserver.Transports() {
			t.Run(engine+"/"+transport, func(t *testing.T) {
				m := model{rig: newRig(t, transport, testserver.Options{Backend: engine}), random: rand.New(rand.NewPCG(7, 7)), values: map[string][]byte{}}
				equal(m.rig, "engine", m.info().Backend, engine)
				steps := []func(){m.stepPut, m.stepPut, m.stepPut, m.stepGet, m.stepErase, m.stepRename, m.stepRange, m.stepScan}
				count := effort(80, 600)
				for i := range count {
					steps[m.random.IntN(len(steps))]()
					if i == count/2 && engine != "mapstore" {
						m.server.Restart()
					}
				}
				for key, value := range m.values {
					m.holds(key, value)
				}
			})
		}
	}
}

type model struct {
	*rig
	random *rand.Rand
	values map[string][]byte
}

func (m *model) key() string {
	n := m.random.IntN(24)
	return fmt.Sprint(n, strings.Repeat("-", n*n%70))
}

func (m *model) flag() mcas.WriteFlag { return mcas.DontStomp * mcas.WriteFlag(m.random.IntN(3)/2) }

func (m *model) has(key string) bool { return m.values[key] != nil }

// expect checks that err is the refusal if one is due, and reports whether the call succeeded.
func (m *model) expect(err error, due bool, refusal mcas.Status) bool {
	m.Helper()
	if due {
		m.fails(err, refusal)
	} else {
		m.ok(err)
	}
	return !due
}

func (m *model) stepPut() {
	sizes := thresholdSizes()[3:]
	key, flag, value := m.key(), m.flag(), noise(m.random.IntN(50), m.random.Int())
	if m.random.IntN(2) == 0 {
		value = noise(sizes[m.random.IntN(len(sizes))], m.random.Int())
	}
	if m.expect(m.pool.Put(ctx, key, value, flag), flag != 0 && m.has(key), mcas.ErrKeyExists) {
		m.values[key] = value
	}
}

func (m *model) stepGet() {
	if key := m.key(); m.has(key) {
		m.readsBack(key, m.values[key])
	} else {
		m.lacks(key)
	}
}

func (m *model) stepErase() {
	key := m.key()
	m.expect(m.pool.Erase(ctx, key), !m.has(key), mcas.ErrKeyNotFound)
	delete(m.values, key)
}

func (m *model) stepRename() {
	from, to, flag := m.key(), m.key(), m.flag()
	err := m.pool.Rename(ctx, from, to, flag)
	if value := m.values[from]; value == nil {
		m.fails(err, mcas.ErrKeyNotFound)
	} else if m.expect(err, flag != 0 && m.has(to), mcas.ErrKeyExists) {
		delete(m.values, from)
		m.values[to] = value
	}
}

func (m *model) stepRange() {
	key := m.key()
	value := m.values[key]
	offset, part := m.random.IntN(len(value)+1), noise(m.random.IntN(len(value)/2+2), m.random.Int())
	got := make([]byte, len(part))
	err := errors.Join(m.pool.PutDirectOffset(ctx, key, int64(offset), part), m.pool.GetDirectOffset(ctx, key, int64(offset), got))
	if value == nil {
		m.fails(err, mcas.ErrKeyNotFound)
	} else if m.expect(err, offset+len(part) > len(value), mcas.ErrOutOfBounds) {
		copy(value[offset:], part)
		equal(m.rig, "the range reads back", bytes.Equal(got, part), true)
	}
}

func (m *model) stepScan() {
	m.sameKeys(m.scanAll("next:", 1+m.random.IntN(20)), slices.Sorted(maps.Keys(m.values)))
	equal(m.rig, "count", m.info().Count, int64(len(m.values)))
}
