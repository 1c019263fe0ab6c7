package wire

//go:generate flatc --go --gen-onefile --go-namespace schema -o schema control.fbs
//go:generate gofmt -w schema

import (
	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/wire/schema"
)

// Hello is the first request on a connection.
type Hello struct {
	Session uint64
	Ticket  string
	Token   string
	User    uint32
}

func (m *Hello) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	ticket, token := b.CreateString(m.Ticket), b.CreateString(m.Token)
	schema.HelloStart(b)
	schema.HelloAddToken(b, token)
	schema.HelloAddUser(b, m.User)
	schema.HelloAddSession(b, m.Session)
	schema.HelloAddTicket(b, ticket)
	return schema.HelloEnd(b)
}

func (m *Hello) read(r *reader, table flatbuffers.Table) {
	var t schema.Hello
	t.Init(table.Bytes, table.Pos)
	*m = Hello{Session: t.Session(), Ticket: r.text(t.TicketBytes()), Token: r.text(t.TokenBytes()), User: t.User()}
}

// Welcome answers Hello.
type Welcome struct {
	Session, LocalSocket, Connection uint64
	Ticket, Proof                    string
	RDMAPort                         uint16
	Features                         Features
}

func (m *Welcome) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	ticket, proof := b.CreateString(m.Ticket), b.CreateString(m.Proof)
	schema.WelcomeStart(b)
	schema.WelcomeAddSession(b, m.Session)
	schema.WelcomeAddLocalSocket(b, m.LocalSocket)
	schema.WelcomeAddTicket(b, ticket)
	schema.WelcomeAddProof(b, proof)
	schema.WelcomeAddRdmaPort(b, m.RDMAPort)
	schema.WelcomeAddConnection(b, m.Connection)
	schema.WelcomeAddFeatures(b, uint64(m.Features))
	return schema.WelcomeEnd(b)
}

func (m *Welcome) read(r *reader, table flatbuffers.Table) {
	var t schema.Welcome
	t.Init(table.Bytes, table.Pos)
	*m = Welcome{
		Session: t.Session(), LocalSocket: t.LocalSocket(), RDMAPort: t.RdmaPort(), Connection: t.Connection(),
		Ticket: r.text(t.TicketBytes()), Proof: r.text(t.ProofBytes()), Features: Features(t.Features()),
	}
}

// OpenPool opens or creates a pool under the handle in the request's header. Repeating it is harmless.
// OpDeletePool uses it too, for the name alone.
type OpenPool struct {
	Name                          string
	Create, CreateOnly, ReadOnly  bool
	Size, ExpectedCount, Identity uint64
	Evict, Located                bool
	Part                          placement.Part
	Verify                        bool
	MinReplicas                   uint16
}

// Needs returns the features that a shard must have to honor the request.
func (m *OpenPool) Needs() (needs Features) {
	if m.Verify {
		needs |= FeatureVerify
	}
	if m.MinReplicas > 1 { // Every release needs one copy for a write.
		needs |= FeatureMinReplicas
	}
	return needs
}

func (m *OpenPool) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	name := b.CreateString(m.Name)
	schema.OpenPoolStart(b)
	schema.OpenPoolAddName(b, name)
	schema.OpenPoolAddCreate(b, m.Create)
	schema.OpenPoolAddCreateOnly(b, m.CreateOnly)
	schema.OpenPoolAddReadOnly(b, m.ReadOnly)
	schema.OpenPoolAddSize(b, m.Size)
	schema.OpenPoolAddExpectedCount(b, m.ExpectedCount)
	schema.OpenPoolAddIdentity(b, m.Identity)
	schema.OpenPoolAddEvict(b, m.Evict)
	schema.OpenPoolAddLocated(b, m.Located)
	schema.OpenPoolAddPart(b, buildPart(b, m.Part))
	schema.OpenPoolAddVerify(b, m.Verify)
	schema.OpenPoolAddMinReplicas(b, m.MinReplicas)
	return schema.OpenPoolEnd(b)
}

func (m *OpenPool) read(r *reader, table flatbuffers.Table) {
	var t schema.OpenPool
	t.Init(table.Bytes, table.Pos)
	*m = OpenPool{
		Name: r.text(t.NameBytes()), Create: t.Create(), CreateOnly: t.CreateOnly(), ReadOnly: t.ReadOnly(),
		Size: t.Size(), ExpectedCount: t.ExpectedCount(), Identity: t.Identity(),
		Evict: t.Evict(), Located: t.Located(), Part: readPart(t.Part(nil)),
		Verify: t.Verify(), MinReplicas: t.MinReplicas(),
	}
}

// PoolInfo describes a pool.
type PoolInfo struct {
	Name                             string
	Identity, Size, Used, Count      uint64
	Backend, Medium, Survives, Fault string
	Mapped, Evict, Backup            bool
	Part                             placement.Part
	Handles                          uint64
	Replicas                         Partition
	MinReplicas                      uint16
	Degraded                         string
	Damaged                          uint64
}

func (m *PoolInfo) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	name, backend, medium := b.CreateString(m.Name), b.CreateString(m.Backend), b.CreateString(m.Medium)
	survives, fault, degraded := b.CreateString(m.Survives), b.CreateString(m.Fault), b.CreateString(m.Degraded)
	replicas := m.Replicas.build(b)
	schema.PoolInfoStart(b)
	schema.PoolInfoAddReplicas(b, replicas)
	schema.PoolInfoAddEvict(b, m.Evict)
	schema.PoolInfoAddBackup(b, m.Backup)
	schema.PoolInfoAddHandles(b, m.Handles)
	schema.PoolInfoAddPart(b, buildPart(b, m.Part))
	schema.PoolInfoAddName(b, name)
	schema.PoolInfoAddIdentity(b, m.Identity)
	schema.PoolInfoAddSize(b, m.Size)
	schema.PoolInfoAddUsed(b, m.Used)
	schema.PoolInfoAddCount(b, m.Count)
	schema.PoolInfoAddBackend(b, backend)
	schema.PoolInfoAddMedium(b, medium)
	schema.PoolInfoAddSurvives(b, survives)
	schema.PoolInfoAddFault(b, fault)
	schema.PoolInfoAddMapped(b, m.Mapped)
	schema.PoolInfoAddMinReplicas(b, m.MinReplicas)
	schema.PoolInfoAddDegraded(b, degraded)
	schema.PoolInfoAddDamaged(b, m.Damaged)
	return schema.PoolInfoEnd(b)
}

func (m *PoolInfo) read(r *reader, table flatbuffers.Table) {
	var t schema.PoolInfo
	t.Init(table.Bytes, table.Pos)
	*m = PoolInfo{
		Name: r.text(t.NameBytes()), Identity: t.Identity(), Size: t.Size(), Used: t.Used(), Count: t.Count(),
		Backend: r.text(t.Backend()), Medium: r.text(t.Medium()), Survives: r.text(t.Survives()),
		Fault: r.text(t.Fault()), Mapped: t.Mapped(), Evict: t.Evict(), Backup: t.Backup(), Handles: t.Handles(), Part: readPart(t.Part(nil)),
		MinReplicas: t.MinReplicas(), Degraded: r.text(t.Degraded()), Damaged: t.Damaged(),
	}
	if replicas := t.Replicas(nil); replicas != nil {
		m.Replicas.read(r, replicas.Table())
	}
}

// PoolList answers OpListPools and OpLocate.
type PoolList struct {
	Pools []PoolInfo
	Shard uint64
}

func (m *PoolList) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	pools := buildVector(b, len(m.Pools), func(i int) flatbuffers.UOffsetT { return m.Pools[i].build(b) })
	schema.PoolListStart(b)
	schema.PoolListAddPools(b, pools)
	schema.PoolListAddShard(b, m.Shard)
	return schema.PoolListEnd(b)
}

func (m *PoolList) read(r *reader, table flatbuffers.Table) {
	var t schema.PoolList
	t.Init(table.Bytes, table.Pos)
	m.Shard, m.Pools = t.Shard(), make([]PoolInfo, r.count(t.PoolsLength()))
	for i := range m.Pools {
		var pool schema.PoolInfo
		t.Pools(&pool, i)
		m.Pools[i].read(r, pool.Table())
	}
}

// Search asks for up to Limit keys that match an expression, in key order.
type Search struct {
	Expression, From string
	ByPosition       bool
	Position         uint64
	Limit            uint32
	SkipDamaged      bool
}

func (m *Search) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	expression, from := b.CreateString(m.Expression), b.CreateString(m.From)
	schema.SearchStart(b)
	schema.SearchAddExpression(b, expression)
	schema.SearchAddFrom(b, from)
	schema.SearchAddByPosition(b, m.ByPosition)
	schema.SearchAddPosition(b, m.Position)
	schema.SearchAddLimit(b, m.Limit)
	schema.SearchAddSkipDamaged(b, m.SkipDamaged)
	return schema.SearchEnd(b)
}

func (m *Search) read(r *reader, table flatbuffers.Table) {
	var t schema.Search
	t.Init(table.Bytes, table.Pos)
	*m = Search{
		Expression: r.text(t.ExpressionBytes()), From: r.text(t.FromBytes()),
		ByPosition: t.ByPosition(), Position: t.Position(), Limit: t.Limit(), SkipDamaged: t.SkipDamaged(),
	}
}

// Matches answers Search.
type Matches struct {
	Keys     []string
	Position uint64
	More     bool
	Next     string
}

func (m *Matches) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	keys := buildVector(b, len(m.Keys), func(i int) flatbuffers.UOffsetT {
		key := b.CreateString(m.Keys[i])
		schema.KeyStart(b)
		schema.KeyAddKey(b, key)
		return schema.KeyEnd(b)
	})
	next := b.CreateString(m.Next)
	schema.MatchesStart(b)
	schema.MatchesAddKeys(b, keys)
	schema.MatchesAddPosition(b, m.Position)
	schema.MatchesAddMore(b, m.More)
	schema.MatchesAddNext(b, next)
	return schema.MatchesEnd(b)
}

func (m *Matches) read(r *reader, table flatbuffers.Table) {
	var t schema.Matches
	t.Init(table.Bytes, table.Pos)
	*m = Matches{
		Keys: make([]string, r.count(t.KeysLength())), Position: t.Position(),
		More: t.More(), Next: r.text(t.NextBytes()),
	}
	for i := range m.Keys {
		var key schema.Key
		t.Keys(&key, i)
		m.Keys[i] = r.text(key.KeyBytes())
	}
}

// Counter is one of a shard's statistics.
type Counter struct {
	Name  string
	Value uint64
}

// Statistics answers OpStatistics.
type Statistics struct{ Counters []Counter }

func (m *Statistics) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	counters := buildVector(b, len(m.Counters), func(i int) flatbuffers.UOffsetT {
		name := b.CreateString(m.Counters[i].Name)
		schema.CounterStart(b)
		schema.CounterAddName(b, name)
		schema.CounterAddValue(b, m.Counters[i].Value)
		return schema.CounterEnd(b)
	})
	schema.StatisticsStart(b)
	schema.StatisticsAddCounters(b, counters)
	return schema.StatisticsEnd(b)
}

func (m *Statistics) read(r *reader, table flatbuffers.Table) {
	var t schema.Statistics
	t.Init(table.Bytes, table.Pos)
	m.Counters = make([]Counter, r.count(t.CountersLength()))
	for i := range m.Counters {
		var counter schema.Counter
		t.Counters(&counter, i)
		m.Counters[i] = Counter{Name: r.text(counter.Name()), Value: counter.Value()}
	}
}
