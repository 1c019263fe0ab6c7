package dump

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

type pair struct {
	key, value string
	kept       retention
}

// testdata/version1.dump holds these. Every later release must read that file as it is.
var (
	fixtureHeader = Header{Name: "fixture", Size: 32 << 20, Count: 4, Evict: true}
	fixturePairs  = []pair{
		{"", "empty key", retention{}}, {"\x00\xff\n", "\x1b[2J\x00", retention{pinned: true}},
		{"empty value", "", retention{expiresNs: 1e18}}, {"long", strings.Repeat("0123456789", 30), retention{expiresNs: 7e18, pinned: true}},
	}
)

func fixture(t testing.TB) []byte {
	t.Helper()
	file, err := os.ReadFile("testdata/version1.dump")
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func encode(t testing.TB, header Header, pairs []pair) []byte {
	t.Helper()
	var out bytes.Buffer
	w := newWriter(&out, header)
	for _, p := range pairs {
		_ = w.add(p.key, []byte(p.value), p.kept) // finish reports it.
	}
	if err := w.finish(); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func decode(in io.Reader) (Header, []pair, error) {
	r, err := NewReader(in)
	if err != nil {
		return Header{}, nil, err
	}
	var pairs []pair
	for {
		next, err := r.next()
		if errors.Is(err, io.EOF) {
			return r.Header, pairs, nil
		}
		var value []byte
		for err == nil && len(value) < next.length { // In pieces, since the length may be a lie.
			piece := make([]byte, min(next.length-len(value), 1<<16))
			err = r.read(piece)
			value = append(value, piece...)
		}
		if err != nil {
			return r.Header, pairs, err
		}
		pairs = append(pairs, pair{next.key, string(value), next.retention})
	}
}

func refusal(file []byte) error {
	_, _, err := decode(bytes.NewReader(file))
	return err
}

// seal gives any stream good checksums.
func seal(stream []byte) []byte {
	out := bytes.NewBuffer(le.AppendUint32([]byte(magic), formatVersion))
	w := newBlockWriter(out)
	w.write(stream)
	w.flush()
	return out.Bytes()
}

const preambleSize = len(magic) + 4

func fixtureStream(t testing.TB) []byte {
	file := fixture(t)
	return file[preambleSize+lengthSize : len(file)-checksumSize]
}

func TestTheFixtureIsStillReadAndWritten(t *testing.T) {
	header, pairs, err := decode(iotest.OneByteReader(bytes.NewReader(fixture(t))))
	if err != nil || header != fixtureHeader || !slices.Equal(pairs, fixturePairs) {
		t.Errorf("got %+v, %+v, %v", header, pairs, err)
	}
	if !bytes.Equal(encode(t, fixtureHeader, fixturePairs), fixture(t)) {
		t.Error("the format has changed, and its version has not")
	}
}

func TestEveryCutAndEveryFlippedBitIsNoticed(t *testing.T) {
	file := fixture(t)
	for at := range file {
		if err := refusal(file[:at]); !errors.Is(err, ErrCutShort) {
			t.Fatalf("cut at %d: got %v", at, err)
		}
		for bit := range 8 {
			file[at] ^= 1 << bit
			err := refusal(file)
			file[at] ^= 1 << bit
			want := ErrDamaged
			switch {
			case at < len(magic):
				want = ErrNotADump
			case at < preambleSize:
				want = ErrVersion
			case at < preambleSize+lengthSize && errors.Is(err, ErrCutShort): // A longer block looks the same.
				want = ErrCutShort
			}
			if !errors.Is(err, want) {
				t.Fatalf("bit %d of byte %d: got %v, want %v", bit, at, err, want)
			}
		}
	}
	if err := refusal(append(file, 0)); !errors.Is(err, ErrDamaged) {
		t.Errorf("a byte too many: got %v", err)
	}
}

func TestBlocksCannotMoveOrGoMissing(t *testing.T) {
	value := make([]byte, 4*maxBlock)
	_, _ = rand.NewChaCha8([32]byte{}).Read(value)
	file := encode(t, fixtureHeader, []pair{{key: "k", value: string(value)}})
	b := slices.Collect(slices.Chunk(file[preambleSize:], lengthSize+maxBlock+checksumSize))
	for name, c := range map[string]struct {
		blocks [][]byte
		want   error
	}{
		"as written": {b, nil},
		"swapped":    {[][]byte{b[0], b[2], b[1], b[3], b[4]}, ErrDamaged},
		"repeated":   {[][]byte{b[0], b[1], b[1], b[3], b[4]}, ErrDamaged},
		"dropped":    {[][]byte{b[0], b[1], b[3], b[4]}, ErrDamaged},
		"no last":    {b[:4], ErrCutShort},
	} {
		if err := refusal(slices.Concat(file[:preambleSize], slices.Concat(c.blocks...))); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestRecordsMayEndAnywhereInABlock(t *testing.T) {
	for size := maxBlock - 104; size < maxBlock; size++ {
		want := []pair{{key: "a", value: strings.Repeat("x", size)}, {"b", "c", retention{1, true}}}
		if _, got, err := decode(bytes.NewReader(encode(t, fixtureHeader, want))); err != nil || !slices.Equal(got, want) {
			t.Fatalf("a first value of %d bytes: got %d pairs, %v", size, len(got), err)
		}
	}
}

func TestGoodChecksumsDoNotExcuseBadRecords(t *testing.T) {
	firstRecord := 25 + len(fixtureHeader.Name)
	secondRecord := firstRecord + 13 + len(fixturePairs[0].value)
	for want, at := range map[string]int{
		"a pool's size": 7, "a name's length": 24, "unknown kind": firstRecord, "a value's length": firstRecord + 8,
		"a key's length": firstRecord + 12, "its end says": len(fixtureStream(t)) - 16,
		"the mark of a cache pool": 16, "a count of replicas": 18, "a minimum of replicas": 20, "a time of expiry": secondRecord + 8, "the mark of a pin": secondRecord + 9,
	} {
		stream := fixtureStream(t)
		stream[at] = 0x80
		if err := refusal(seal(stream)); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAReadErrorIsNotTakenForDamage(t *testing.T) {
	broken, file := errors.New("broken disk"), fixture(t)
	for _, at := range []int{0, 100, len(file)} {
		if _, _, err := decode(io.MultiReader(bytes.NewReader(file[:at]), iotest.ErrReader(broken))); !errors.Is(err, broken) {
			t.Errorf("at byte %d: got %v", at, err)
		}
	}
}

// FuzzReader takes its input as a file, and also as what lies inside good checksums.
func FuzzReader(f *testing.F) {
	f.Add(fixture(f))
	f.Add(fixtureStream(f))
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, file := range [][]byte{input, seal(input)} {
			header, pairs, err := decode(bytes.NewReader(file))
			if err != nil {
				if !slices.ContainsFunc([]error{ErrNotADump, ErrVersion, ErrCutShort, ErrDamaged}, func(e error) bool { return errors.Is(err, e) }) {
					t.Fatalf("an error of no known kind: %v", err)
				}
				continue
			}
			again, pairsAgain, err := decode(bytes.NewReader(encode(t, header, pairs)))
			if err != nil || again != header || !slices.Equal(pairs, pairsAgain) {
				t.Fatalf("what was accepted does not survive being written: %v", err)
			}
		}
	})
}
