package mcas

import (
	"errors"

	"github.com/mcas-go/mcas/internal/gpu"
)

// stream is a value on its way between the connection and the caller's buffers, in one direction. Device
// memory goes through the driver's pinned buffers.
type stream struct {
	index int // of its op
	left  uint64
	data  vector

	// These replace data when some of the buffers are a device's.
	parts  []part
	at     int // in the first part
	writer *gpu.Writer
	reader *gpu.Reader
}

func newStream(index int, o *op, size uint64) stream {
	if o.parts != nil && o.parts.foreign {
		return stream{index: index, left: size, parts: o.parts.list}
	}
	return stream{index: index, left: size, data: o.data}
}

func (s *stream) restOfPart() int { return int(min(uint64(len(s.parts[0].bytes)-s.at), s.left)) }

func (s *stream) hostBytes() ([]byte, bool) {
	switch {
	case s.parts == nil:
		return s.data.next(s.left), true
	case s.parts[0].device == nil:
		return s.parts[0].bytes[s.at:][:s.restOfPart()], true
	}
	return nil, false
}

// source returns the next bytes to send.
func (s *stream) source() (_ []byte, err error) {
	if bytes, ok := s.hostBytes(); ok {
		return bytes, nil
	}
	if s.reader == nil {
		if s.reader, err = s.parts[0].device.NewReader(); err != nil {
			return nil, err
		}
	}
	return s.reader.Next()
}

// sink returns where the next bytes that arrive go.
func (s *stream) sink() (_ []byte, err error) {
	if bytes, ok := s.hostBytes(); ok {
		return bytes, nil
	}
	if s.writer == nil {
		if s.writer, err = s.parts[0].device.NewWriter(s.restOfPart()); err != nil {
			return nil, err
		}
	}
	return s.writer.Buffer(), nil
}

// skip moves past n of the bytes that source or sink returned.
func (s *stream) skip(n int) error {
	if s.left -= uint64(n); s.parts == nil {
		s.data.skip(n)
		return nil
	}
	if s.reader != nil {
		s.reader.Advance(n)
	} else if s.writer != nil {
		if err := s.writer.Advance(n); err != nil {
			return err
		}
	}
	if s.at += n; s.at < len(s.parts[0].bytes) && s.left > 0 {
		return nil
	}
	s.parts, s.at = s.parts[1:], 0
	return s.close()
}

// fill copies in bytes that are in host memory already.
func (s *stream) fill(data []byte) (err error) {
	for len(data) > 0 && err == nil {
		var n int
		if bytes, ok := s.hostBytes(); ok {
			n = copy(bytes, data)
		} else if n = min(len(data), s.restOfPart()); n > 0 {
			err = s.parts[0].device.CopyIn(s.at, data[:n])
		}
		data, err = data[n:], errors.Join(err, s.skip(n))
	}
	return err
}

// appendTo appends all of a short value to b.
func (s *stream) appendTo(b []byte) ([]byte, error) {
	for _, p := range s.parts {
		if p.device == nil {
			b = append(b, p.bytes...)
			continue
		}
		b = append(b, make([]byte, len(p.bytes))...)
		if err := p.device.CopyOut(0, b[len(b)-len(p.bytes):]); err != nil {
			return b, err
		}
	}
	return s.data.appendTo(b), nil
}

// close waits until the driver is done with the buffers.
func (s *stream) close() (err error) {
	if s.writer != nil {
		err = s.writer.Close()
	} else if s.reader != nil {
		err = s.reader.Close()
	}
	s.writer, s.reader = nil, nil
	return err
}
