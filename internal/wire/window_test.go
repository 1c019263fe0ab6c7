package wire

import (
	"bytes"
	"math"
	"math/big"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
)

var twoWindows = []transport.Window{{Address: 1 << 40, Size: 1 << 33, Key: 1}, {Address: 2, Size: 5, Key: 3}}

func TestWindowsMustAddUp(t *testing.T) {
	const size = 1<<33 + 5
	body := AppendWindows([]byte("rest"), twoWindows)
	if rest, windows, err := CutWindows(body, size, nil); err != nil || string(rest) != "rest" || !slices.Equal(windows, twoWindows) {
		t.Fatalf("got %q, %v and %v", rest, windows, err)
	}
	for size, body := range map[uint64][]byte{
		size - 1: body, size + 1: body, size: body[5:], 0: AppendWindows(nil, make([]transport.Window, 1)),
		MaxWindows + 1: AppendWindows(nil, slices.Repeat([]transport.Window{{Size: 1}}, MaxWindows+1)),
		1:              AppendWindows(nil, []transport.Window{{Size: 1<<64 - 1}, {Size: 2}}),
	} {
		if _, _, err := CutWindows(body, size, nil); status.Of(err) != status.Protocol {
			t.Errorf("a body of %d bytes for a value of %d gave %v", len(body), size, err)
		}
	}
}

func TestWindowsUpToTheLimit(t *testing.T) {
	for _, count := range []int{0, 1, MaxWindows, MaxWindows + 1} {
		want := slices.Repeat([]transport.Window{{Address: 1 << 40, Size: 3, Key: 7}}, count)
		rest, got, err := CutWindows(AppendWindows([]byte("rest"), want), uint64(3*count), nil)
		if count > MaxWindows {
			if status.Of(err) != status.Protocol {
				t.Errorf("%d windows gave %v", count, err)
			}
		} else if err != nil || string(rest) != "rest" || !slices.Equal(got, want) {
			t.Errorf("%d windows came back as %d after %q, with %v", count, len(got), rest, err)
		}
	}
}

func FuzzCutWindows(f *testing.F) {
	f.Add([]byte{0xff, 0xff, 0xff, 0xff}, uint64(0))
	f.Add(AppendWindows([]byte("rest"), twoWindows), uint64(1<<33+5))
	f.Add(AppendWindows(nil, []transport.Window{{Size: math.MaxUint64}, {Size: 2}}), uint64(1))
	f.Add(AppendWindows(nil, []transport.Window{{Size: 0}}), uint64(0))
	f.Fuzz(func(t *testing.T, body []byte, size uint64) {
		rest, windows, err := CutWindows(body, size, nil)
		if err != nil {
			if status.Of(err) != status.Protocol {
				t.Fatalf("refused with %v", err)
			}
			return
		}
		total := new(big.Int) // A sum that wraps must not pass.
		for _, w := range windows {
			if total.Add(total, new(big.Int).SetUint64(w.Size)); w.Size == 0 {
				t.Fatal("a window is empty")
			}
		}
		if !total.IsUint64() || total.Uint64() != size || len(windows) > MaxWindows {
			t.Fatalf("%d windows of %v bytes passed for %d", len(windows), total, size)
		}
		if !bytes.Equal(AppendWindows(bytes.Clone(rest), windows), body) {
			t.Fatal("the parts do not give the body back")
		}
	})
}
