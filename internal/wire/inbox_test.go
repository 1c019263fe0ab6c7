package wire

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"
)

// trickle gives its bytes in pieces of random length, and sometimes none, as a connection does.
type trickle struct {
	t      *testing.T
	rest   []byte
	random *rand.Rand
}

func (s *trickle) Read(p []byte) (int, error) {
	if len(p) == 0 {
		s.t.Fatal("a read with no room could never make progress")
	}
	n := copy(p, s.rest[:min(len(s.rest), s.random.IntN(1<<s.random.IntN(18)))])
	s.rest = s.rest[n:]
	return n, nil
}

func FuzzInboxKeepsTheStream(f *testing.F) {
	for seed := range uint64(20) {
		f.Add(seed)
	}
	stream := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(stream)
	f.Fuzz(func(t *testing.T, seed uint64) {
		const longest = 1 << 16
		var in Inbox
		random := rand.New(rand.NewPCG(seed, 0))
		source := &trickle{t, stream, random}
		for want := stream; len(want) > 0; {
			got := make([]byte, min(len(want), 1+random.IntN(longest>>random.IntN(16))))
			if random.IntN(4) == 0 {
				takeStream(&in, source, got)
			} else {
				takeFrame(&in, source, got)
			}
			if !bytes.HasPrefix(want, got) || len(in.buffer) > longest {
				t.Fatalf("%d bytes before the end, with a buffer of %d, the bytes differ or it is too large", len(want), len(in.buffer))
			}
			want = want[len(got):]
		}
	})
}

func takeFrame(in *Inbox, source io.Reader, frame []byte) {
	for in.Len() < len(frame) {
		_, _ = in.Fill(source, len(frame))
	}
	in.Discard(copy(frame, in.Bytes()))
}

func takeStream(in *Inbox, source io.Reader, rest []byte) {
	for len(rest) > 0 {
		n, _ := in.ReadThrough(source, rest)
		rest = rest[n:]
	}
}
