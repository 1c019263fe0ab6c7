package status

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestOfFindsTheCodeInAChain(t *testing.T) {
	described := Errorf(PoolFull, "pool %d is full", 7)
	for err, want := range map[error]Code{
		nil: OK, KeyNotFound: KeyNotFound, described: PoolFull, io.EOF: Fail,
		fmt.Errorf("context: %w", described): PoolFull, errors.Join(io.EOF, Corrupt): Corrupt,
	} {
		if got := Of(err); got != want {
			t.Errorf("%v has code %d, not %d", err, got, want)
		}
	}
	if !errors.Is(described, PoolFull) || described.Error() != "pool 7 is full" {
		t.Errorf("%q lost its code or its text", described)
	}
}

func TestEachCodeHasItsOwnText(t *testing.T) {
	seen := map[string]Code{}
	for code := Code(-200); code < 10; code++ {
		if other, taken := seen[code.Error()]; taken {
			t.Errorf("%d and %d are both %q", code, other, code)
		}
		seen[code.Error()] = code
	}
}

func FuzzTextIsSafeAndShort(f *testing.F) {
	for _, seed := range []string{"plain", "\x1b[2J\r\n", "\xff\u202e", strings.Repeat("é", 5000)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for shown, limit := range map[string]int{Quote(text): 400, Printable([]byte(text)): 3 * 2048} {
			if len(shown) > limit || !utf8.ValidString(shown) || strings.ContainsFunc(shown, func(r rune) bool { return !unicode.IsPrint(r) }) {
				t.Fatalf("%q is shown as %q", text, shown)
			}
		}
	})
}
