package gpu

import (
	"cmp"

	"github.com/mcas-go/mcas/internal/status"
)

var errClosed = status.Errorf(status.Invalid, "the GPU transfer is closed")

// pipeline moves device memory a chunk at a time. The GPU copies through one half of the staging
// memory while the caller works on the other.
type pipeline struct {
	memory  *Memory
	staging *staging // nil once closed
	stream  stream
	size    int
	err     error // the first failure, which ends the transfer
}

func (m *Memory) newPipeline(size int) (pipeline, error) {
	staging, err := takeStaging(m.owner)
	if err != nil {
		return pipeline{}, err
	}
	stream, err := m.owner.openStream()
	if err != nil {
		staging.release()
		return pipeline{}, err
	}
	return pipeline{memory: m, staging: staging, stream: stream, size: size}, nil
}

// window returns the staging memory for the bytes from offset to the end of their chunk.
func (p *pipeline) window(offset int) []byte {
	size := min(chunkBytes-offset%chunkBytes, p.size-offset)
	return p.staging.memory[offset%(2*chunkBytes):][:size:size]
}

// start waits for the copy in flight, and then begins the next.
func (p *pipeline) start(offset int, host []byte, way direction) {
	p.err = p.memory.owner.copyNext(p.stream, p.memory.address+uintptr(offset), host, way)
}

func (p *pipeline) close() error {
	if p.staging == nil {
		return nil
	}
	err := cmp.Or(p.err, p.memory.owner.closeStream(p.stream))
	p.staging.release()
	p.staging, p.err = nil, errClosed
	return err
}

// Writer fills device memory from the front. One goroutine uses it at a time.
type Writer struct {
	pipeline
	filled, sent int
}

// NewWriter returns a Writer for the first size bytes. The caller must close it.
func (m *Memory) NewWriter(size int) (*Writer, error) {
	if err := m.checkRange(0, size); err != nil {
		return nil, err
	}
	p, err := m.newPipeline(size)
	if err != nil {
		return nil, err
	}
	return &Writer{pipeline: p}, nil
}

// Buffer returns host memory for the next bytes. It is empty at the end and after a failure.
func (w *Writer) Buffer() []byte {
	if w.err != nil {
		return nil
	}
	return w.window(w.filled)
}

// Advance takes the first n bytes of Buffer.
func (w *Writer) Advance(n int) error {
	if w.err != nil {
		return w.err
	}
	room := len(w.Buffer())
	if n < 0 || n > room {
		return status.Errorf(status.OutOfBounds, "cannot advance by %d bytes in a buffer of %d", n, room)
	}
	w.filled += n
	if n == room {
		w.send()
	}
	return w.err
}

func (w *Writer) send() {
	if w.err == nil && w.sent < w.filled {
		w.start(w.sent, w.window(w.sent)[:w.filled-w.sent], toDevice)
		w.sent = w.filled
	}
}

// Close returns once every byte taken is on the device, or with the first failure. Either way no copy
// is in flight afterwards. Closing again does nothing.
func (w *Writer) Close() error {
	w.send()
	return w.close()
}

// Reader yields device memory from the front. One goroutine uses it at a time.
type Reader struct {
	pipeline
	consumed, arrived int
}

// NewReader returns a Reader for all the bytes. The caller must close it.
func (m *Memory) NewReader() (*Reader, error) {
	p, err := m.newPipeline(m.size)
	if err != nil {
		return nil, err
	}
	r := &Reader{pipeline: p}
	if r.start(0, r.window(0), toHost); r.err != nil {
		return nil, r.close()
	}
	return r, nil
}

// Next returns the next bytes that Advance has not consumed, and none at the end. They are valid
// until the next call of Next or Close.
func (r *Reader) Next() ([]byte, error) {
	if r.err == nil && r.consumed == r.arrived && r.arrived < r.size {
		r.arrived = min(r.arrived+chunkBytes, r.size)
		r.start(r.arrived, r.window(r.arrived), toHost)
	}
	if r.err != nil {
		return nil, r.err
	}
	return r.window(r.consumed), nil
}

// Advance consumes n of the bytes that Next returned.
func (r *Reader) Advance(n int) {
	if left := r.arrived - r.consumed; n >= 0 && n <= left {
		r.consumed += n
	} else if r.err == nil {
		r.err = status.Errorf(status.OutOfBounds, "cannot advance by %d bytes in a buffer of %d", n, left)
	}
}

// Close waits for the copy in flight and returns the first failure. Closing again does nothing.
func (r *Reader) Close() error { return r.close() }
