package wire

import (
	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/wire/schema"
)

func buildPart(b *flatbuffers.Builder, p placement.Part) flatbuffers.UOffsetT {
	return schema.CreatePart(b, p.Set, p.Founders, p.Index, p.Count, p.Shards, p.Replicas)
}

func readPart(t *schema.Part) placement.Part {
	if t == nil {
		return placement.Part{}
	}
	return placement.Part{Set: t.Set(), Founders: t.Founders(), Index: t.Index(), Count: t.Count(), Shards: t.Shards(), Replicas: t.Replicas()}
}

func buildTexts(b *flatbuffers.Builder, texts []string) flatbuffers.UOffsetT {
	return buildVector(b, len(texts), func(i int) flatbuffers.UOffsetT { return b.CreateString(texts[i]) })
}

func (r *reader) texts(count int, element func(int) []byte) (texts []string) {
	for i := range r.count(count) {
		texts = append(texts, r.text(element(i)))
	}
	return texts
}

// Partition says where the copies of a replicated partition are.
type Partition struct {
	Pool             string
	Index            int
	Epoch            uint64
	Primary          string
	Backups, Joining []string
	Trouble          string
}

func (m *Partition) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	pool, primary, trouble := b.CreateString(m.Pool), b.CreateString(m.Primary), b.CreateString(m.Trouble)
	backups, joining := buildTexts(b, m.Backups), buildTexts(b, m.Joining)
	schema.PartitionStart(b)
	schema.PartitionAddPool(b, pool)
	schema.PartitionAddIndex(b, uint32(m.Index))
	schema.PartitionAddEpoch(b, m.Epoch)
	schema.PartitionAddPrimary(b, primary)
	schema.PartitionAddBackups(b, backups)
	schema.PartitionAddJoining(b, joining)
	schema.PartitionAddTrouble(b, trouble)
	return schema.PartitionEnd(b)
}

func (m *Partition) read(r *reader, table flatbuffers.Table) {
	var t schema.Partition
	t.Init(table.Bytes, table.Pos)
	*m = Partition{
		Pool: r.text(t.PoolBytes()), Index: int(t.Index()), Epoch: t.Epoch(), Primary: r.text(t.Primary()),
		Backups: r.texts(t.BackupsLength(), t.Backups), Joining: r.texts(t.JoiningLength(), t.Joining),
		Trouble: r.text(t.Trouble()),
	}
}

// Node is a server in a cluster.
type Node struct {
	Name, Address, State string
	Shards               []string
}

func (m *Node) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	name, address, state, shards := b.CreateString(m.Name), b.CreateString(m.Address), b.CreateString(m.State), buildTexts(b, m.Shards)
	schema.NodeStart(b)
	schema.NodeAddName(b, name)
	schema.NodeAddAddress(b, address)
	schema.NodeAddState(b, state)
	schema.NodeAddShards(b, shards)
	return schema.NodeEnd(b)
}

func (m *Node) read(r *reader, table flatbuffers.Table) {
	var t schema.Node
	t.Init(table.Bytes, table.Pos)
	*m = Node{Name: r.text(t.Name()), Address: r.text(t.Address()), State: r.text(t.State()), Shards: r.texts(t.ShardsLength(), t.Shards)}
}

// Cluster answers OpCluster.
type Cluster struct {
	Group      string
	Nodes      []Node
	Partitions []Partition
}

func (m *Cluster) build(b *flatbuffers.Builder) flatbuffers.UOffsetT {
	group := b.CreateString(m.Group)
	nodes := buildVector(b, len(m.Nodes), func(i int) flatbuffers.UOffsetT { return m.Nodes[i].build(b) })
	partitions := buildVector(b, len(m.Partitions), func(i int) flatbuffers.UOffsetT { return m.Partitions[i].build(b) })
	schema.ClusterStart(b)
	schema.ClusterAddGroup(b, group)
	schema.ClusterAddNodes(b, nodes)
	schema.ClusterAddPartitions(b, partitions)
	return schema.ClusterEnd(b)
}

func (m *Cluster) read(r *reader, table flatbuffers.Table) {
	var t schema.Cluster
	t.Init(table.Bytes, table.Pos)
	*m = Cluster{Group: r.text(t.Group()), Nodes: make([]Node, r.count(t.NodesLength())), Partitions: make([]Partition, r.count(t.PartitionsLength()))}
	for i := range m.Nodes {
		var node schema.Node
		t.Nodes(&node, i)
		m.Nodes[i].read(r, node.Table())
	}
	for i := range m.Partitions {
		var partition schema.Partition
		t.Partitions(&partition, i)
		m.Partitions[i].read(r, partition.Table())
	}
}
