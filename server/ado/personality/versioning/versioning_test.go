package versioning

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/server/ado"
)

func TestDepthIsChecked(t *testing.T) {
	for text, want := range map[string]int{"1": 1, "1024": 1024, "": 0, "0": 0, "-1": 0, "1025": 0, "2.5": 0, "many": 0} {
		got, err := Launch(ado.Launch{Params: map[string]string{depthParam: text}})
		if refused := errors.Is(err, ado.ErrInvalid) && strings.Contains(err.Error(), depthParam); want == 0 && !refused || want > 0 && got != (plugin{want}) {
			t.Errorf("%q gave %v and %v", text, got, err)
		}
	}
}

type root struct {
	ado.Value
	bytes []byte
}

func (r *root) Len() int              { return len(r.bytes) }
func (r *root) Bytes() []byte         { return r.bytes }
func (r *root) Edit() ([]byte, error) { return r.bytes, nil }

type call struct {
	ado.Work
	root *root
}

func (call) Key() string        { return "key" }
func (c call) Value() ado.Value { return c.root }

func FuzzRoot(f *testing.F) {
	f.Add([]byte("\x93MCVER\x01\x00" + "memory..time...."))
	f.Add([]byte("\x93MCVER\x01\x00" + "short"))
	f.Add([]byte("\x93MCVER\x02\x00"))
	f.Fuzz(func(t *testing.T, stored []byte) {
		versions, err := load(call{root: &root{bytes: stored}}, false)
		if err != nil {
			return
		}
		again := &root{bytes: make([]byte, len(stored))}
		if err := store(again, versions); err != nil || !bytes.Equal(again.bytes, stored) {
			t.Fatalf("stored %q, with %v", again.bytes, err)
		}
	})
}
