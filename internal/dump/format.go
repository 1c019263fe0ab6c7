// Package dump copies a pool to a checksummed stream and back, through the client.
// docs/commands.md describes the format.
package dump

import (
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/mcas-go/mcas/internal/wire"
)

const (
	magic         = "MCASDUMP"
	formatVersion = 1

	pairTag   = 1
	endTag    = 2
	cachedTag = 3 // a pair with a retention
)

// The ways in which a stream can fail to be a whole dump.
var (
	ErrNotADump = errors.New("this is not a dump of an MCAS pool")
	ErrVersion  = errors.New("the dump has another format")
	ErrCutShort = errors.New("the dump is cut short")
	ErrDamaged  = errors.New("the dump is damaged")
)

// Header describes the pool as it was when its dump began.
type Header struct {
	Name string
	Size int64
	// Count is only an estimate of the keys that follow, because the pool may have been in use.
	Count    int64
	Evict    bool
	Replicas int
	// MinReplicas is 0 unless the pool's writes need several copies.
	MinReplicas int
}

// retention is how long a cache pool keeps a key. The zero value is that of a plain put.
type retention struct {
	expiresNs int64 // since 1970; 0 means never
	pinned    bool
}

// record is what precedes a value.
type record struct {
	key    string
	length int
	retention
}

// Totals counts what has been copied.
type Totals struct {
	Keys       int64
	ValueBytes int64
}

// writer encodes a dump.
type writer struct {
	blocks  *blockWriter
	totals  Totals
	scratch []byte
}

func newWriter(out io.Writer, header Header) *writer {
	w := &writer{blocks: newBlockWriter(out)}
	_, w.blocks.err = out.Write(le.AppendUint32([]byte(magic), formatVersion))
	fields := le.AppendUint64(le.AppendUint64(nil, uint64(header.Size)), uint64(header.Count))
	fields = le.AppendUint16(append(fields, byteOf(header.Evict)), uint16(header.Replicas))
	fields = le.AppendUint16(fields, uint16(header.MinReplicas))
	w.blocks.write(append(le.AppendUint32(fields, uint32(len(header.Name))), header.Name...))
	return w
}

func byteOf(flag bool) byte {
	if flag {
		return 1
	}
	return 0
}

func (w *writer) add(key string, value []byte, kept retention) error {
	if kept == (retention{}) {
		w.scratch = append(w.scratch[:0], pairTag)
	} else {
		w.scratch = append(le.AppendUint64(append(w.scratch[:0], cachedTag), uint64(kept.expiresNs)), byteOf(kept.pinned))
	}
	w.scratch = le.AppendUint64(w.scratch, uint64(len(value)))
	w.scratch = append(le.AppendUint32(w.scratch, uint32(len(key))), key...)
	w.blocks.write(w.scratch)
	w.blocks.write(value)
	w.totals.Keys++
	w.totals.ValueBytes += int64(len(value))
	return w.blocks.err
}

func (w *writer) finish() error {
	w.blocks.write(le.AppendUint64(le.AppendUint64([]byte{endTag}, uint64(w.totals.Keys)), uint64(w.totals.ValueBytes)))
	w.blocks.flush()
	return w.blocks.err
}

// Reader decodes a dump.
type Reader struct {
	Header
	blocks blockReader
	totals Totals
	field  [8]byte
	err    error // the first, after which every field reads as zero
}

// NewReader reads the start of a dump. It fails with one of this package's errors, or with in's.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{blocks: blockReader{in: in}}
	preamble := make([]byte, len(magic)+4)
	err := r.blocks.readRaw(preamble)
	if !strings.HasPrefix(magic, string(preamble[:min(len(magic), int(r.blocks.offset))])) {
		return nil, ErrNotADump
	}
	if err != nil {
		return nil, err
	}
	if version := le.Uint32(preamble[len(magic):]); version != formatVersion {
		return nil, fmt.Errorf("%w: it has version %d, and this mcas reads version %d", ErrVersion, version, formatVersion)
	}
	r.Size = r.number(8, math.MaxInt64, "a pool's size")
	r.Count = r.number(8, math.MaxInt64, "a count of keys")
	r.Evict = r.number(1, 1, "the mark of a cache pool") == 1
	r.Replicas = int(r.number(2, math.MaxInt16, "a count of replicas"))
	r.MinReplicas = int(r.number(2, math.MaxInt16, "a minimum of replicas"))
	r.Name = r.text(wire.MaxPoolName, "a name's length")
	if r.err != nil {
		return nil, r.err
	}
	return r, nil
}

// next returns a record, whose value read must fetch before the next call. It returns
// io.EOF only once the whole dump has proved sound.
func (r *Reader) next() (found record, err error) {
	switch tag := r.number(1, math.MaxUint8, "a tag"); {
	case r.err != nil:
	case tag == cachedTag && r.Evict:
		found.expiresNs = r.number(8, math.MaxInt64, "a time of expiry")
		found.pinned = r.number(1, 1, "the mark of a pin") == 1
		fallthrough
	case tag == pairTag:
		found.length = int(r.number(8, wire.MaxValue, "a value's length"))
		found.key = r.text(wire.MaxKey, "a key's length")
		r.totals.Keys++
		r.totals.ValueBytes += int64(found.length)
	case tag == endTag:
		r.readEnd()
	default:
		r.err = fmt.Errorf("%w: it has a record of the unknown kind %d", ErrDamaged, tag)
	}
	return found, r.err
}

func (r *Reader) readEnd() {
	stated := Totals{r.number(8, math.MaxInt64, "a count of keys"), r.number(8, math.MaxInt64, "a count of bytes")}
	if r.err == nil && stated != r.totals {
		r.err = fmt.Errorf("%w: it holds %d keys and %d bytes, but its end says %d and %d",
			ErrDamaged, r.totals.Keys, r.totals.ValueBytes, stated.Keys, stated.ValueBytes)
	}
	if r.err == nil {
		r.err = r.blocks.expectEnd()
	}
	if r.err == nil {
		r.err = io.EOF
	}
}

func (r *Reader) read(into []byte) error {
	if r.err == nil {
		r.err = r.blocks.read(into)
	}
	return r.err
}

func (r *Reader) number(size int, limit uint64, what string) int64 {
	clear(r.field[:])
	if r.read(r.field[:size]) != nil {
		return 0
	}
	number := le.Uint64(r.field[:])
	if number > limit {
		r.err = fmt.Errorf("%w: %s is %d, over the limit of %d", ErrDamaged, what, number, limit)
		return 0
	}
	return int64(number)
}

func (r *Reader) text(limit uint64, what string) string {
	text := make([]byte, r.number(4, limit, what))
	_ = r.read(text) // The error stays in r.
	return string(text)
}
