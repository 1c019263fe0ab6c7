package tensor

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
)

var matrix = Info{"float32", []int64{2, 258}}

// Stored tensors must stay readable, so the bytes are pinned.
func TestHeaderLayout(t *testing.T) {
	want := make([]byte, 64)
	copy(want, "\x93MCTSR\x01\x02float32")
	want[32], want[40], want[41] = 2, 2, 1
	if got := matrix.Header(); !bytes.Equal(got, want) {
		t.Fatalf("the header is %q", got)
	}
}

func TestEveryTypeAndRankRoundTrips(t *testing.T) {
	for dtype, elementSize := range elementSizes {
		for rank := range MaxRank + 1 {
			info := Info{dtype, slices.Repeat([]int64{1}, rank)}
			header := info.Header()
			parsed, err := Parse(append(header, 0xff))
			size, _ := parsed.Size()
			if err != nil || parsed.String() != info.String() || size != elementSize || len(header)%64 != 0 || len(header) > MaxHeader {
				t.Fatalf("%v has a header of %d bytes, which gives %v and %v", info, len(header), parsed, err)
			}
		}
	}
}

func TestSize(t *testing.T) {
	for _, test := range []struct {
		info Info
		size int64
		code status.Code
	}{
		{matrix, 2064, status.OK},
		{Info{"int8", []int64{1 << 24, 1 << 24}}, 1 << 48, status.OK},
		{Info{"int64", []int64{1 << 62, 1 << 62, 0}}, 0, status.OK},
		{Info{"int16", []int64{1 << 24, 1 << 24}}, 0, status.TooLarge},
		{Info{"int8", []int64{1 << 32, 1 << 32}}, 0, status.TooLarge},
		{Info{"int8", make([]int64, MaxRank+1)}, 0, status.TooLarge},
		{Info{"int8", []int64{0, -1}}, 0, status.Invalid},
		{Info{"Float32", nil}, 0, status.NotSupported},
	} {
		if size, err := test.info.Size(); size != test.size || status.Of(err) != test.code {
			t.Errorf("%v has size %d and %v", test.info, size, err)
		}
	}
}

func TestBadHeadersNameTheirFault(t *testing.T) {
	changed := func(at int, b byte) []byte {
		header := matrix.Header()
		header[at] = b
		return header
	}
	for want, header := range map[string][]byte{
		"no tensor header": changed(0, 'x'), "version 2": changed(versionAt, 2), "cut short": matrix.Header()[:63],
		"type": changed(dtypeAt, 'x'), "shape": changed(shapeAt+7, 0x80), "stray": changed(63, 1),
	} {
		if _, err := Parse(header); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, which should mention %q", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(matrix.Header())
	f.Add(Info{"bool", make([]int64, MaxRank)}.Header())
	f.Fuzz(func(t *testing.T, value []byte) {
		if info, err := Parse(value); err == nil {
			if size, err := info.Size(); err != nil || size < 0 || !bytes.HasPrefix(value, info.Header()) {
				t.Fatalf("accepted %v, of size %d: %v", info, size, err)
			}
		}
	})
}
