// Package personality has the messages of the bundled plugins, for both ends. The .fbs files describe the fields.
package personality

//go:generate ./generate

import (
	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/flat"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// MaxPayload is the longest response that can follow a reply. It leaves room for that, and for other layers.
const MaxPayload = wire.MaxADOResponses - 64<<10

// Protocol is a plugin's name, and the file identifier of its requests and replies.
type Protocol struct{ Name, identifier string }

// The protocols.
var (
	Versioning = Protocol{"versioning", "MCVN"}
	Tensor     = Protocol{"tensor", "MCTN"}
)

// Owns reports whether a message claims to be in this protocol.
func (p Protocol) Owns(message []byte) bool { return flat.Has(message, p.identifier) }

func (p Protocol) finish(b *flatbuffers.Builder, root flatbuffers.UOffsetT) []byte {
	b.FinishWithFileIdentifier(root, []byte(p.identifier))
	return b.FinishedBytes()
}

func (p Protocol) readRequest(message []byte, read func(flatbuffers.Table)) error {
	if !flat.Read(message, read) {
		return status.Errorf(status.Invalid, "a request of %d bytes to the %s plugin points outside itself", len(message), p.Name)
	}
	return nil
}

func (p Protocol) readReply(message []byte, read func(flatbuffers.Table)) error {
	if !flat.Read(message, read) {
		return wire.Malformed("a reply of %d bytes from the %s plugin points outside itself", len(message), p.Name)
	}
	return nil
}
