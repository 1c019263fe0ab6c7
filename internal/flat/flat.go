// Package flat reads FlatBuffers that are not trusted.
package flat

import flatbuffers "github.com/google/flatbuffers/go"

// Read gives read the root table of body, and reports whether it stayed inside. FlatBuffers for Go has no
// verifier, but every access is bounds-checked, so read must take out all that it needs, and may panic to refuse.
func Read(body []byte, read func(root flatbuffers.Table)) (ok bool) {
	defer func() { ok = recover() == nil }()
	body = body[:len(body):len(body)]
	read(flatbuffers.Table{Bytes: body, Pos: flatbuffers.GetUOffsetT(body)})
	return true
}

// Has reports whether body has the file identifier.
func Has(body []byte, identifier string) bool {
	const from, to = flatbuffers.SizeUOffsetT, flatbuffers.SizeUOffsetT + 4
	return len(body) >= to && string(body[from:to]) == identifier
}
