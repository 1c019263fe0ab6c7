package index

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

func indexOf(keys ...string) Index {
	index := NewVolatileTree()
	for _, key := range keys {
		index.Insert(key)
	}
	return index
}

func mustParse(t *testing.T, text string) Expression {
	t.Helper()
	expression, err := Parse(text, DefaultCost)
	if err != nil {
		t.Fatal(err)
	}
	return expression
}

// scan gathers all pages.
func scan(index Index, expression Expression, limit int) (keys []string) {
	for page := (&Search{More: true}); page.More; keys = append(keys, page.Keys...) {
		for page = NewSearch(expression, page.Next, limit); !page.Step(index); {
			runtime.Gosched()
		}
	}
	return keys
}

func TestTreeAgreesWithASortedSlice(t *testing.T) {
	random, index, model := rand.New(rand.NewPCG(1, 2)), NewVolatileTree(), map[string]bool{}
	// Zeros are what pads a short key. The lengths lie around those at which a key is stored differently.
	stems := []string{"", "\x00", "stem", "stem\x00\x00\x00", "a longer stem", strings.Repeat("x", 39), strings.Repeat("y", wire.MaxKey-4)}
	endings := []string{"", "\x00", "1", "\xff"}
	for range 10000 {
		key := stems[random.IntN(len(stems))]
		for range 4 {
			key += endings[random.IntN(len(endings))]
		}
		if random.IntN(3) == 0 {
			index.Remove(key)
			delete(model, key)
		} else {
			index.Insert(key)
			model[key] = true
		}
	}
	for position, key := range slices.Sorted(maps.Keys(model)) {
		if got, _ := index.At(position); got != key || Position(index, key) != position || Position(index, key+"\x00") != position+1 {
			t.Fatalf("position %d has %q, and %q has position %d", position, got, key, Position(index, key))
		}
	}
	if _, found := index.At(len(model)); found || index.Len() != len(model) {
		t.Fatalf("the index has %d keys, not %d", index.Len(), len(model))
	}
}

func TestRemovedKeysLeaveTheirRoomToOthers(t *testing.T) {
	index := NewVolatileTree()
	for i := range 20000 {
		key := fmt.Sprintf("%040d", i)
		index.Insert(key)
		index.Insert(key)
		index.Remove(key)
	}
	if slots := index.(*tree).tails.classes[classOf(40-headSize)].slots; slots != 2 {
		t.Fatalf("one key at a time took %d slots", slots)
	}
}

func TestBadExpressions(t *testing.T) {
	for text, want := range map[string]status.Code{
		"": status.Invalid, "next": status.Invalid, "next:x": status.Invalid, "Prefix:a": status.Invalid,
		"regex:(": status.Invalid, "regex:a)|(b": status.Invalid, `regex:(a)\1`: status.Invalid, "regex:\xff": status.Invalid,
		"regex:" + strings.Repeat("a", maxPattern+1): status.TooLarge,
		"regex:(abc){1000}":                          status.TooLarge,
	} {
		if _, err := Parse(text, DefaultCost); status.Of(err) != want {
			t.Errorf("%.30q gave %v, not %v", text, err, want)
		}
	}
}

func TestStepsAreBounded(t *testing.T) {
	index := NewVolatileTree()
	for i := range 20_000 {
		index.Insert(fmt.Sprintf("key-%05d", i))
	}
	steps := func(text string) (count int) {
		page := NewSearch(mustParse(t, text), "", 10)
		for count = 1; !page.Step(index); {
			count++
		}
		if !slices.Equal(page.Keys, []string{"key-19999"}) || page.More {
			t.Fatalf("%s found %q, more: %v", text, page.Keys, page.More)
		}
		return count
	}
	if count := steps("regex:.*19999"); count < 10 {
		t.Errorf("all keys were matched in only %d steps", count)
	}
	if count := steps("regex:key-19999?9"); count != 1 {
		t.Errorf("a literal prefix still took %d steps", count)
	}
}

func TestCostlyKeysAreMatchedOutsideTheStep(t *testing.T) {
	long := strings.Repeat("a", 5000)
	index := indexOf(long+"1", long+"1\x00", long+"1\x001", long+"2", "b1")
	expression := mustParse(t, "regex:[ab]{0,50}a*.?.?1")
	page := NewSearch(expression, "", 10)
	if page.Step(index) || len(page.Keys) > 0 {
		t.Fatal("one step matched a key that is over its budget")
	}
	for _, limit := range []int{1, 10} {
		if got := scan(index, expression, limit); !slices.Equal(got, []string{long + "1", long + "1\x001", "b1"}) {
			t.Fatalf("pages of %d found %d keys", limit, len(got))
		}
	}
}

// The literal prefix and the anchoring must not change what a pattern matches.
func FuzzSearch(f *testing.F) {
	for _, seed := range []string{
		"next:", "exact:a", "prefix:a", "prefix:\xff", "regex:a|ab", "regex:(?i)ab", "regex:^a.$", "regex:(?m)a$.*",
		`regex:\x{fffd}`, `regex:\Qa`, "regex:a*?", "regex:(?-s:a.)", "regex:a[^b]", `regex:a\b.*`, "regex:(?i)k",
	} {
		f.Add(seed, "ab\xff")
	}
	f.Fuzz(func(t *testing.T, text, extra string) {
		expression, err := Parse(text, DefaultCost)
		if err != nil {
			if code := status.Of(err); code != status.Invalid && code != status.TooLarge {
				t.Fatal(err)
			}
			return
		}
		keys := []string{"", "AB", "a", "a\n", "a\xff", "ab", "abc", "b", "k", "\u212a", "\ufffd", "\xff", extra}
		slices.Sort(keys)
		keys = slices.Compact(keys)
		got := scan(indexOf(keys...), expression, 2)
		if want := slices.DeleteFunc(keys, func(key string) bool { return !plainlyMatches(text, key) }); !slices.Equal(got, want) {
			t.Fatalf("%q found %q, not %q", text, got, want)
		}
	})
}

func plainlyMatches(text, key string) bool {
	kind, argument, _ := strings.Cut(text, ":")
	switch kind {
	case "exact":
		return key == argument
	case "regex":
		pattern := regexp.MustCompile("(?s)" + argument)
		pattern.Longest()
		return slices.Equal(pattern.FindStringIndex(key), []int{0, len(key)})
	}
	return strings.HasPrefix(key, argument)
}
