package personality

import (
	flatbuffers "github.com/google/flatbuffers/go"

	schema "github.com/mcas-go/mcas/internal/personality/schema/versioning"
)

// VersioningRootSize is the length with which a put creates its key.
const VersioningRootSize = 8

// VersioningRequest is a request to the versioning plugin.
type VersioningRequest struct {
	Operation schema.Operation
	Version   int64
}

// Marshal encodes m.
func (m VersioningRequest) Marshal() []byte {
	b := flatbuffers.NewBuilder(64)
	schema.RequestStart(b)
	schema.RequestAddVersion(b, m.Version)
	schema.RequestAddOperation(b, m.Operation)
	return Versioning.finish(b, schema.RequestEnd(b))
}

// Unmarshal decodes an untrusted message.
func (m *VersioningRequest) Unmarshal(message []byte) error {
	return Versioning.readRequest(message, func(root flatbuffers.Table) {
		var t schema.Request
		t.Init(root.Bytes, root.Pos)
		*m = VersioningRequest{t.Operation(), t.Version()}
	})
}

// VersioningReply answers a VersioningRequest.
type VersioningReply struct {
	Count     uint32
	WrittenNS int64
}

// Marshal encodes m.
func (m VersioningReply) Marshal() []byte {
	b := flatbuffers.NewBuilder(64)
	schema.ReplyStart(b)
	schema.ReplyAddWrittenNs(b, m.WrittenNS)
	schema.ReplyAddCount(b, m.Count)
	return Versioning.finish(b, schema.ReplyEnd(b))
}

// Unmarshal decodes an untrusted message.
func (m *VersioningReply) Unmarshal(message []byte) error {
	return Versioning.readReply(message, func(root flatbuffers.Table) {
		var t schema.Reply
		t.Init(root.Bytes, root.Pos)
		*m = VersioningReply{t.Count(), t.WrittenNs()}
	})
}
