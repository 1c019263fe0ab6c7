package dump

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/zeebo/xxh3"
)

// After its preamble, a dump is one stream of bytes cut into blocks: a length, that many bytes, and a
// checksum of both. Each checksum is seeded with the one before, so that no block can move or go missing.
const (
	maxBlock     = 1 << 20
	lengthSize   = 4
	checksumSize = 8
)

var le = binary.LittleEndian

// blockWriter keeps its first error, and writes nothing after it.
type blockWriter struct {
	out      io.Writer
	block    []byte // starts with room for the length
	checksum uint64
	err      error
}

func newBlockWriter(out io.Writer) *blockWriter {
	return &blockWriter{out: out, block: make([]byte, lengthSize, lengthSize+maxBlock+checksumSize)}
}

func (w *blockWriter) write(data []byte) {
	for len(data) > 0 && w.err == nil {
		if len(w.block) == lengthSize+maxBlock {
			w.flush()
		}
		n := min(len(data), lengthSize+maxBlock-len(w.block))
		w.block, data = append(w.block, data[:n]...), data[n:]
	}
}

func (w *blockWriter) flush() {
	if w.err == nil {
		le.PutUint32(w.block, uint32(len(w.block)-lengthSize))
		w.checksum = xxh3.HashSeed(w.block, w.checksum)
		_, w.err = w.out.Write(le.AppendUint64(w.block, w.checksum))
	}
	w.block = w.block[:lengthSize]
}

// blockReader hands out only bytes whose checksum it has verified.
type blockReader struct {
	in       io.Reader
	offset   int64 // in the file, for messages
	block    []byte
	unread   []byte
	checksum uint64
}

func (r *blockReader) read(into []byte) error {
	for len(into) > 0 {
		if len(r.unread) == 0 {
			if err := r.nextBlock(); err != nil {
				return err
			}
		}
		n := copy(into, r.unread)
		into, r.unread = into[n:], r.unread[n:]
	}
	return nil
}

func (r *blockReader) nextBlock() error {
	start := r.offset
	var field [lengthSize]byte
	if err := r.readRaw(field[:]); err != nil {
		return err
	}
	length := le.Uint32(field[:])
	if length == 0 || length > maxBlock {
		return fmt.Errorf("%w: the block at byte %d claims a length of %d", ErrDamaged, start, length)
	}
	end := lengthSize + int(length)
	if cap(r.block) < end+checksumSize {
		r.block = make([]byte, end+checksumSize)
	}
	block := r.block[:end+checksumSize]
	copy(block, field[:])
	if err := r.readRaw(block[lengthSize:]); err != nil {
		return err
	}
	if r.checksum = xxh3.HashSeed(block[:end], r.checksum); r.checksum != le.Uint64(block[end:]) {
		return fmt.Errorf("%w: the block at byte %d fails its checksum", ErrDamaged, start)
	}
	r.unread = block[lengthSize:end]
	return nil
}

func (r *blockReader) readRaw(into []byte) error {
	n, err := io.ReadFull(r.in, into)
	r.offset += int64(n)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w, at byte %d", ErrCutShort, r.offset)
	}
	return err
}

func (r *blockReader) expectEnd() error {
	err := r.readRaw(make([]byte, 1))
	switch {
	case err == nil || len(r.unread) > 0:
		return fmt.Errorf("%w: more bytes follow its end", ErrDamaged)
	case errors.Is(err, ErrCutShort):
		return nil
	}
	return err
}
