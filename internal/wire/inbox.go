package wire

import "io"

const (
	inboxInitial = 4 << 10
	// Reading further ahead would pull a streamed value through this buffer.
	inboxReadAhead = 32 << 10
)

// Inbox holds bytes that have arrived and are not parsed yet. It is private memory, so a peer cannot
// change a frame after it has been checked. The zero value is empty.
type Inbox struct {
	buffer     []byte
	start, end int
}

// Bytes returns the unparsed bytes. They are valid until the next Fill.
func (in *Inbox) Bytes() []byte { return in.buffer[in.start:in.end] }

// Len returns the number of unparsed bytes.
func (in *Inbox) Len() int { return in.end - in.start }

// Discard drops the first n bytes.
func (in *Inbox) Discard(n int) { in.start += n }

// Fill reads once from source, with room for a frame of frameLen bytes. The caller has bounded frameLen.
func (in *Inbox) Fill(source io.Reader, frameLen int) (int, error) {
	if in.start == in.end && in.end < len(in.buffer) && frameLen <= len(in.buffer) {
		in.start, in.end = 0, 0
	} else {
		in.makeRoom(frameLen)
	}
	n, err := source.Read(in.buffer[in.end:])
	in.end += n
	return n, err
}

func (in *Inbox) makeRoom(frameLen int) {
	size := max(len(in.buffer), frameLen, inboxInitial)
	if in.end == len(in.buffer) { // The last read filled it, so the peer is pipelining.
		size = max(size, min(2*len(in.buffer), inboxReadAhead))
	}
	pending := in.Bytes()
	if size > len(in.buffer) {
		in.buffer = make([]byte, size)
	}
	in.start, in.end = 0, copy(in.buffer, pending)
}

// ReadThrough fills p from the unparsed bytes or, once they are used up, straight from source.
func (in *Inbox) ReadThrough(source io.Reader, p []byte) (int, error) {
	if in.start == in.end {
		return source.Read(p)
	}
	n := copy(p, in.Bytes())
	in.start += n
	return n, nil
}
