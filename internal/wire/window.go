package wire

import (
	"encoding/binary"

	"github.com/mcas-go/mcas/internal/transport"
)

// With FlagRemote, a request's body ends with the client's windows, in order, and then their number.
const (
	MaxWindows = 4096
	windowSize = 20
)

// AppendWindows appends encoded windows to a request's body.
func AppendWindows(body []byte, windows []transport.Window) []byte {
	le := binary.LittleEndian
	for _, w := range windows {
		body = le.AppendUint32(le.AppendUint64(le.AppendUint64(body, w.Address), w.Size), w.Key)
	}
	return le.AppendUint32(body, uint32(len(windows)))
}

// CutWindows takes the windows off the end of a body, and appends them to into. None is empty, and together
// they have size bytes.
func CutWindows(body []byte, size uint64, into []transport.Window) (rest []byte, windows []transport.Window, err error) {
	le, end := binary.LittleEndian, len(body)-4
	if end < 0 || le.Uint32(body[end:]) > uint32(min(MaxWindows, end/windowSize)) {
		return nil, nil, Malformed("a body of %d bytes does not hold its windows", len(body))
	}
	start := end - windowSize*int(le.Uint32(body[end:]))
	for b := body[start:end]; len(b) > 0; b = b[windowSize:] {
		w := transport.Window{Address: le.Uint64(b), Size: le.Uint64(b[8:]), Key: le.Uint32(b[16:])}
		if w.Size == 0 || w.Size > size {
			return nil, nil, Malformed("a window of %d bytes does not fit the request", w.Size)
		}
		into, size = append(into, w), size-w.Size
	}
	if size > 0 {
		return nil, nil, Malformed("the windows are %d bytes short", size)
	}
	return body[:start], into, nil
}
