package wire

import (
	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/wire/schema"
)

// Recover is the body of OpRecover, which `mcas cluster recover` sends.
type Recover struct {
	Pool    string // empty for all
	Promote bool
	Node    string // whose copies a promotion prefers
	Confirm uint64 // the Digest of the Recovery that has described the promotions
}

func (m *Recover) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	pool, node := b.CreateString(m.Pool), b.CreateString(m.Node)
	schema.RecoverStart(b)
	schema.RecoverAddPool(b, pool)
	schema.RecoverAddPromote(b, m.Promote)
	schema.RecoverAddNode(b, node)
	schema.RecoverAddConfirm(b, m.Confirm)
	return schema.RecoverEnd(b)
}

func (m *Recover) read(r *reader, table flatbuffers.Table) {
	var t schema.Recover
	t.Init(table.Bytes, table.Pos)
	*m = Recover{Pool: r.text(t.PoolBytes()), Promote: t.Promote(), Node: r.text(t.Node()), Confirm: t.Confirm()}
}

// Outcome says what a recovery has done about a Finding.
type Outcome uint8

// The outcomes.
const (
	Rebuilt    Outcome = iota + 1 // etcd has the pool's records again
	Promoted                      // as the request has confirmed
	Promotable                    // nothing is done, until a promotion is confirmed
	Stuck                         // a promotion would not help
)

// Finding is what recovery has to say of one partition, or of a whole pool if Index is -1.
type Finding struct {
	Pool    string
	Index   int
	Outcome Outcome
	Text    string
}

func (m *Finding) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	pool, text := b.CreateString(m.Pool), b.CreateString(m.Text)
	schema.FindingStart(b)
	schema.FindingAddPool(b, pool)
	schema.FindingAddIndex(b, int32(m.Index))
	schema.FindingAddOutcome(b, uint8(m.Outcome))
	schema.FindingAddText(b, text)
	return schema.FindingEnd(b)
}

func (m *Finding) read(r *reader, table flatbuffers.Table) {
	var t schema.Finding
	t.Init(table.Bytes, table.Pos)
	*m = Finding{Pool: r.text(t.PoolBytes()), Index: int(t.Index()), Outcome: Outcome(t.Outcome()), Text: r.text(t.Text())}
}

// Recovery answers Recover.
type Recovery struct {
	Findings []Finding
	Digest   uint64
}

func (m *Recovery) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	findings := buildVector(b, len(m.Findings), func(i int) flatbuffers.UOffsetT { return m.Findings[i].build(b) })
	schema.RecoveryStart(b)
	schema.RecoveryAddFindings(b, findings)
	schema.RecoveryAddDigest(b, m.Digest)
	return schema.RecoveryEnd(b)
}

func (m *Recovery) read(r *reader, table flatbuffers.Table) {
	var t schema.Recovery
	t.Init(table.Bytes, table.Pos)
	*m = Recovery{Findings: make([]Finding, r.count(t.FindingsLength())), Digest: t.Digest()}
	for i := range m.Findings {
		var finding schema.Finding
		t.Findings(&finding, i)
		m.Findings[i].read(r, finding.Table())
	}
}
