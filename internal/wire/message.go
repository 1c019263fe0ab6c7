package wire

import (
	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/flat"
)

// Message is the body of a control call or of its reply. control.fbs describes the fields.
type Message interface {
	build(b *flatbuffers.Builder) flatbuffers.UOffsetT
	read(r *reader, table flatbuffers.Table)
}

// Marshal encodes m.
func Marshal(m Message) []byte {
	b := flatbuffers.NewBuilder(128)
	b.Finish(m.build(b))
	return b.FinishedBytes()
}

// Unmarshal decodes an untrusted body into m, which keeps no reference to it.
func Unmarshal(body []byte, m Message) error {
	// Text that points outside the message reads as empty, which the peer could as well have sent.
	if !flat.Read(body, func(root flatbuffers.Table) { m.read(&reader{budget: len(body)}, root) }) {
		return Malformed("a control message of %d bytes points outside itself", len(body))
	}
	return nil
}

// reader keeps what a message decodes to in proportion to its size, though its offsets may overlap.
type reader struct{ budget int }

func (r *reader) spend(bytes int) {
	if r.budget -= bytes; r.budget < 0 {
		panic("message decodes to more than it holds")
	}
}

func (r *reader) text(b []byte) string {
	r.spend(len(b))
	return string(b)
}

func (r *reader) count(tables int) int {
	r.spend(tables * flatbuffers.SizeUOffsetT)
	return tables
}

func buildVector(b *flatbuffers.Builder, n int, element func(int) flatbuffers.UOffsetT) flatbuffers.UOffsetT {
	tables := make([]flatbuffers.UOffsetT, n)
	for i := range tables {
		tables[i] = element(i)
	}
	return b.CreateVectorOfTables(tables)
}
