package store_test

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

// Every backend runs the same seeded operations, and must answer each as a Go map does.
func TestEnginesAnswerAsAMapDoes(t *testing.T) {
	for seed := range uint64(effort(1, 2, 12)) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			onEachBackend(t, 24*mib, func(_ *testing.T, s *subject) {
				w := walk{subject: s, random: rand.New(rand.NewPCG(seed, 1)), size: 24 * mib}
				for range effort(400, 1500, 3000) {
					w.step()
				}
				s.verify()
				s.reopen(true)
				s.verify()
			})
		})
	}
}

type walk struct {
	*subject
	random *rand.Rand
	size   uint64
}

// key returns one of a few keys, with lengths on both sides of what fits an entry.
func (w *walk) key() string {
	lengths := []int{0, 1, 8, 19, 20, 21, 32, 39, 40, 41, 200, 5000}
	return strings.Repeat(string("a\x00\xff"[w.random.IntN(3)]), lengths[w.random.IntN(len(lengths))])
}

func (w *walk) length() int {
	edges := []int{1, 20, 32, 40, 256, heap.SlabLimit, heap.ChunkSize, pmem.LoggedLimit}
	switch n := w.random.IntN(20); {
	case n < 8:
		return w.random.IntN(48)
	case n < 14:
		return edges[w.random.IntN(len(edges))] - 1 + w.random.IntN(3)
	case n < 19:
		return w.random.IntN(9000)
	}
	return w.random.IntN(600 * kib)
}

func (w *walk) step() {
	switch n := w.random.IntN(200); {
	case n < 50:
		w.store(storetest.Put)
	case n < 58:
		w.store(storetest.Land)
	case n < 80:
		w.store(storetest.Upload)
	case n < 110:
		w.putRange()
	case n < 125:
		w.remove()
	case n < 145:
		w.rename()
	case n < 170:
		w.read()
	case n < 175:
		upload, err := storetest.Send(w.Pool, nil, make([]byte, w.length()), store.Write{})
		if must(w.t, err); upload.Abort() {
			w.t.Fatal("an upload that was never put says that it was applied")
		}
	case n < 196:
		w.Advance()
	case n < 197:
		grown := w.size + heap.ChunkSize*(1+w.random.Uint64N(8))
		must(w.t, storetest.Grow(w.Pool, w.size, grown))
		w.size = grown
	case n < 198:
		w.verify()
	default:
		if w.reopen(n%2 == 0); w.Info().Size != w.size {
			w.t.Fatalf("the pool has %d bytes instead of %d", w.Info().Size, w.size)
		}
	}
}

func (w *walk) write() store.Write {
	write := w.now()
	write.DontStomp = w.random.IntN(5) == 0
	return write
}

func (w *walk) store(put func(store.Pool, []byte, []byte, store.Write) error) {
	key, value, write := w.key(), storetest.Bytes(w.random.Uint64(), w.length()), w.write()
	err := put(w.Pool, []byte(key), value, write)
	if _, exists := w.want[key]; exists && write.DontStomp {
		wantStatus(w.t, err, status.KeyExists)
		return
	}
	must(w.t, err)
	w.want[key] = storetest.Record{Bytes: value, UnixNano: write.UnixNano}
}

func (w *walk) putRange() {
	key, write := w.key(), w.now()
	old, exists := w.want[key]
	offset := w.random.IntN(len(old.Bytes) + 2)
	data := storetest.Bytes(w.random.Uint64(), w.random.IntN(len(old.Bytes)-offset+3))
	err := storetest.PutRange(w.Pool, []byte(key), uint64(offset), data, write)
	switch {
	case !exists:
		wantStatus(w.t, err, status.KeyNotFound)
	case offset+len(data) > len(old.Bytes):
		wantStatus(w.t, err, status.OutOfBounds)
	default:
		if must(w.t, err); len(data) > 0 {
			copy(old.Bytes[offset:], data)
			w.want[key] = storetest.Record{Bytes: old.Bytes, UnixNano: write.UnixNano}
		}
	}
}

func (w *walk) remove() {
	key := w.key()
	if _, exists := w.want[key]; exists {
		w.erase(key)
	} else {
		wantStatus(w.t, storetest.Erase(w.Pool, []byte(key)), status.KeyNotFound)
	}
}

func (w *walk) rename() {
	from, to, write := w.key(), w.key(), w.write()
	err := storetest.Rename(w.Pool, []byte(from), []byte(to), write)
	record, exists := w.want[from]
	_, taken := w.want[to]
	switch {
	case !exists:
		wantStatus(w.t, err, status.KeyNotFound)
	case taken && write.DontStomp:
		wantStatus(w.t, err, status.KeyExists)
	default:
		must(w.t, err)
		delete(w.want, from)
		w.want[to] = record
	}
}

func (w *walk) read() {
	key := w.key()
	record, exists := w.want[key]
	if w.Prefetch([]byte(key)); !exists {
		w.settle()
		wantStatus(w.t, w.Get([]byte(key), new(store.Value)), status.KeyNotFound)
		return
	}
	value := w.get(key)
	if !bytes.Equal(value.Bytes, record.Bytes) || value.UnixNano != record.UnixNano || value.CRC32() != crc32.ChecksumIEEE(record.Bytes) {
		w.t.Fatalf("key %.20q has the wrong value, time or checksum", key)
	}
}

func TestScanMeetsEveryLastingKeyWhileTheTableResizes(t *testing.T) {
	const lasting = 300
	passing := effort(5000, 20000, 60000)
	onEachBackend(t, 32*mib, func(t *testing.T, s *subject) {
		for i := range lasting {
			s.put(fmt.Sprint("lasting", i), i%60)
		}
		s.settle()
		empty := s.Info().Used
		var cursor uint64
		seen := map[string]bool{}
		scanABlock := func() {
			var err error
			cursor, err = s.Scan(cursor, func(key []byte) {
				if bytes.HasPrefix(key, []byte("lasting")) {
					seen[string(key)] = true
				}
			})
			if must(t, err); cursor == 0 {
				if len(seen) != lasting {
					t.Fatalf("a scan met %d of %d keys", len(seen), lasting)
				}
				clear(seen)
			}
		}
		for _, change := range []func(string){func(key string) { s.put(key, 8) }, s.erase} {
			for i := range passing {
				if change(fmt.Sprint(i)); i%97 == 0 {
					s.Advance()
					scanABlock()
				}
			}
			s.reopen(false)
			s.verify()
		}
		if used := s.Info().Used; used > empty+heap.ChunkSize {
			t.Fatalf("the table did not shrink: %d bytes are used, after %d at first", used, empty)
		}
	})
}
