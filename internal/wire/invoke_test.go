package wire

import (
	"bytes"
	"testing"
)

func FuzzResponses(f *testing.F) {
	two := AppendResponse(AppendResponse(nil, 0, []byte("one")), 7, nil)
	f.Add(two)
	f.Add(two[:len(two)-1])
	f.Add(append(make([]byte, 4), 255, 255, 255, 255))
	f.Fuzz(func(t *testing.T, b []byte) {
		var again []byte
		for rest := b; len(rest) > 0; {
			layer, data, others, err := CutResponse(rest)
			if err != nil {
				return
			}
			again, rest = AppendResponse(again, layer, data), others
		}
		if !bytes.Equal(again, b) {
			t.Fatalf("%x came back as %x", b, again)
		}
	})
}
