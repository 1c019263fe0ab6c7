package ado_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/dump"
	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestKeyCallbacks(t *testing.T) {
	r := start(t)
	r.play("", 0, "open a -> key not found", "erase a -> key not found", "create a 4", "create a 9 4 -> key already exists",
		"write a 0 4 1", "write a 2 3 -> range out of bounds", "range a -1 1 -> range out of bounds", "unlock a",
		"create b -1 -> invalid argument", "create b 1 1 -> invalid argument", "create b 99999999999 -> pool is full",
		"create "+strings.Repeat("k", mcas.MaxKeyLength+1)+" -> too large")
	wantError(t, r.fails("", "erase-target", 0), mcas.ErrKeyNotFound)
	r.holds("a", data(1, 4))
	r.play("", 0, "open a 1", "write a 0 1 -> pool is open read-only", "create a 9 4 -> key already exists", "open a 0", "resize a 6")
	r.holds("a", append(data(1, 4), 0, 0))
	r.play("a", 0, "erase a", "open a -> key not found", "create a 2", "commit", "erase a", "commit", "create a 3")
	r.holds("a", make([]byte, 3))
	r.play("", 0, fmt.Sprintf("info -> pool %d 1 true", poolSize))
}

func TestWhatWasGivenForWritingOutlastsACommit(t *testing.T) {
	r := start(t)
	for _, size := range []int{8, 5000, 300_000} {
		for range 2 { // new, and existing
			r.play(fmt.Sprint(size), int64(size), "hold @", "write-in-held @ 0 8 1", "commit", "write-in-held @ 0 8 2", "commit", "write-in-held @ 0 8 1")
			r.holds(fmt.Sprint(size), append(data(1, 8), make([]byte, size-8)...))
		}
	}
}

func TestSearchCallbacks(t *testing.T) {
	r := start(t)
	var listed []string
	var times []int64
	for i, size := range []int{0, 100, 2000, 100_000} {
		key := fmt.Sprint("k", i)
		check(t, r.Put(ctx, key, data(1, size)))
		listed, times = append(listed, key+"="+sum(data(1, size))), append(times, must(r.Stat(ctx, key)).Written.UnixNano())
	}
	r.play("", 0, "allocate hidden 10")
	for _, how := range []string{"iterate", "references"} {
		r.play("k3", 0, how+" -> "+strings.Join(listed, " "), fmt.Sprintf("%s %d 0 -> %s", how, times[2], strings.Join(listed[2:], " ")),
			fmt.Sprintf("%s %d %d -> %s", how, times[1], times[2], strings.Join(listed[1:3], " ")), how+" 1 2 -> ")
	}
	r.play("", 0, "find next: 0 -> k0 0", "find regex:k[13] 2 -> k3 3", "find exact:k1 2 -> key not found", "find next: 4 -> key not found",
		"find nonsense -> invalid argument", "create k5 1", "commit", "find prefix:k 4 -> k5 4")
}

func TestMemoryOutlastsARestartAndADump(t *testing.T) {
	for _, backend := range []string{"hstore", "hstore-cc"} {
		t.Run(backend, func(t *testing.T) {
			r := connect(t, testserver.Start(t, testserver.Options{Backend: backend, Flags: []string{"--ado", probe}}), "")
			used := must(r.Info(ctx)).Used
			id := must(r.call("", "allocate m 70000\nwrite m 0 70000 1\nid m", 0))[2]
			lost := r.AsyncInvokeADO(ctx, "", []byte("allocate lost 1000000\nsleep 600000 now"), 0)
			r.awaitLog("asleep now")
			r.server.Restart()
			_, err := lost.Wait()
			wantError(t, err, mcas.ErrDisconnected)
			if keys := must(r.Scan(ctx, "next:", "", 9)).Keys; len(keys) > 0 || must(r.Count(ctx)) != 0 {
				t.Fatalf("the memory shows as %q", keys)
			}

			var file bytes.Buffer
			must(dump.Save(ctx, r.client, "pool", &file, func(_, _ int64) {}))
			must(dump.Restore(ctx, r.client, must(dump.NewReader(&file)), dump.Target{Name: "copy"}, func(_, _ int64) {}))
			for _, r.Pool = range []*mcas.Pool{must(r.client.OpenPool(ctx, "copy")), r.Pool} {
				r.play("", 0, "remember m "+id, "open-memory m", "show m -> "+sum(data(1, 70000)), "free m", "free m -> key not found")
			}
			testserver.Eventually(t, "the memory is free", func() bool { return must(r.Info(ctx)).Used == used })
			r.verify()
		})
	}
}

func TestAFullPoolRefusesTheWholeCall(t *testing.T) {
	r := start(t)
	r.play("k", 4, "write @ 0 4 1")
	wantError(t, r.fails("k", "write @ 0 4 2\ncreate a 20000000\ncreate b 20000000", 0), mcas.ErrPoolFull)
	wantError(t, r.fails("k", "create a 20000000\ncreate b 20000000\ncommit\nerase b", 0), mcas.ErrPoolFull)
	r.holds("k", data(1, 4))
	r.holds("a", nil)
	r.play("a", 20_000_000)
	r.verify()
}

// The table takes space from the host's mapping as it grows, and values then come to lie where it was.
func TestValuesWhereTheTableWas(t *testing.T) {
	r := start(t)
	const keys = 7000
	pid := must(r.call("", "pid", 0))[0]
	r.play("", 0, fmt.Sprintf("create-many k %d 8", keys))
	items := make([]mcas.Item, keys)
	for i := range items {
		items[i].Key = fmt.Sprint("k", i)
	}
	if count := must(r.Count(ctx)); count != keys {
		t.Fatalf("there are %d keys", count)
	}
	check(t, r.EraseMany(ctx, items))
	for i := range 24 {
		key, value := fmt.Sprint("v", i), data(1, 70_001)
		check(t, r.Put(ctx, key, value))
		before := sum(value)
		copy(value[9000:], data(2, 50_000))
		r.play(key, 0, "show @ -> "+before, "write @ 9000 50000 3", "commit", "write @ 9000 50000 2", "show @ -> "+sum(value))
		r.holds(key, value)
	}
	r.play("", 0, "pid -> "+pid)

	check(t, r.Grow(ctx, 2*poolSize))
	value := data(4, poolSize)
	check(t, r.Put(ctx, "beyond", value))
	r.play("beyond", 0, "show @ -> "+sum(value))
	r.verify()
}

// script is a random call, with the pool as it will be afterwards.
type script struct {
	random           *rand.Rand
	lines            []string
	committed, draft map[string][]byte
}

func (s *script) say(format string, args ...any) {
	s.lines = append(s.lines, fmt.Sprintf(format, args...))
}

func (s *script) size() int {
	return []int{0, 7, 1024, 1025, 4097, 65536, 65537, 200_003, 600_000}[s.random.IntN(9)]
}

func (s *script) step() {
	key := fmt.Sprint("k", s.random.IntN(5))
	value, exists := s.draft[key]
	if !exists {
		s.draft[key] = make([]byte, s.size())
		s.say("create %s %d", key, len(s.draft[key]))
		return
	}
	s.say("open %s", key)
	offset := s.random.IntN(len(value) + 1)
	length := s.random.IntN(min(len(value)-offset, s.size()) + 1)
	switch choice := s.random.IntN(16); {
	case choice == 0:
		delete(s.draft, key)
		s.say("erase %s", key)
	case choice == 1:
		s.draft[key] = make([]byte, s.size())
		copy(s.draft[key], value)
		s.say("resize %s %d", key, len(s.draft[key]))
	case choice == 2:
		s.say("unlock %s", key)
	case choice < 5:
		s.committed = maps.Clone(s.draft)
		s.say("commit")
	case choice < 8:
		s.say("range %s %d %d -> %s", key, offset, length, sum(value[offset:][:length]))
	case choice < 9:
		s.say("show %s -> %s", key, sum(value))
	default:
		seed := s.random.IntN(1000)
		s.draft[key] = slices.Clone(value)
		copy(s.draft[key][offset:], data(uint64(seed), length))
		s.say("%s %s %d %d %d", []string{"write", "write-in-all"}[choice%2], key, offset, length, seed)
	}
}

func TestRandomCallsAgreeWithAModel(t *testing.T) {
	rounds, setups := 120, []testserver.Options{{}, {Backend: "hstore-cc", Durability: "process"}, {Backend: "mapstore"}}
	if testing.Short() {
		rounds, setups = 25, setups[:1]
	}
	for seed, options := range setups {
		t.Run(options.Backend, func(t *testing.T) {
			options.Flags = []string{"--ado", probe}
			r := connect(t, testserver.Start(t, options), "")
			s := script{random: rand.New(rand.NewPCG(uint64(seed), 5)), committed: map[string][]byte{}}
			for range rounds {
				s.lines, s.draft = nil, maps.Clone(s.committed)
				for range 1 + s.random.IntN(12) {
					s.step()
				}
				target := fmt.Sprint("k", s.random.IntN(5))
				if _, err := r.Stat(ctx, target); err != nil {
					target = ""
				}
				if s.random.IntN(5) == 0 {
					wantError(t, r.fails(target, strings.Join(append(s.lines, "fail"), "\n"), 0), mcas.ErrPluginFailed)
				} else {
					r.play(target, 0, s.lines...)
					s.committed = s.draft
				}
				for i := range 5 {
					r.holds(fmt.Sprint("k", i), s.committed[fmt.Sprint("k", i)])
				}
			}
			r.verify()
		})
	}
}
