package wire

import (
	"bytes"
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

func FuzzCutWindows(f *testing.F) {
	f.Add(AppendWindows([]byte("rest"), twoWindows), uint64(1<<33+5))
	f.Fuzz(func(t *testing.T, body []byte, size uint64) {
		rest, windows, err := CutWindows(body, size, nil)
		if err == nil && !bytes.Equal(AppendWindows(bytes.Clone(rest), windows), body) {
			t.Fatalf("%x was accepted as %x and %v", body, rest, windows)
		}
	})
}
