package replication

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// memo is what a copy keeps in its own file of the last state that it was part of. It shows when etcd's record is
// out of date, and stands in for one that is lost. docs/format.md has its layout.
type memo struct {
	Epoch, Change uint64
	MinReplicas   uint64
	Floor         backlog.Position
	// Nodes has those of the current set, and of a copy that is about to join it. A set is largest while all of its
	// copies move.
	Nodes     [2 * placement.MaxReplicas]nodeTag
	Takeovers [maxTakeovers]takeover
}

// nodeTag is a node's name in a fixed size: all of a short one, or the start and a hash of a long one.
type nodeTag [24]byte

func tagOf(node string) (tag nodeTag) {
	if len(node) > len(tag) {
		node = fmt.Sprintf("%s~%011x", node[:12], xxh3.HashString(node)>>20)
	}
	copy(tag[:], node)
	return tag
}

func (t nodeTag) String() string { return strings.TrimRight(string(t[:]), "\x00") }

func memoOf(s *state, minReplicas int) memo {
	m := memo{Epoch: s.Epoch, Change: s.Change, MinReplicas: uint64(minReplicas), Floor: s.Floor}
	copy(m.Takeovers[:], s.Takeovers[max(len(s.Takeovers)-maxTakeovers, 0):])
	for _, member := range s.members() {
		m.addNode(tagOf(nodeOf(member.Shard)))
	}
	return m
}

func (m *memo) addNode(tag nodeTag) {
	free := slices.Index(m.Nodes[:], nodeTag{})
	if free >= 0 && !m.hasNode(tag) {
		m.Nodes[free] = tag
	}
}

func (m *memo) hasNode(tag nodeTag) bool { return slices.Contains(m.Nodes[:], tag) }

func (m *memo) nodes() []nodeTag {
	return slices.DeleteFunc(slices.Clone(m.Nodes[:]), func(tag nodeTag) bool { return tag == nodeTag{} })
}

func (m *memo) history() *history {
	takeovers := slices.DeleteFunc(slices.Clone(m.Takeovers[:]), func(t takeover) bool { return t.Epoch == 0 })
	return &history{Change: m.Change, Floor: m.Floor, Takeovers: takeovers}
}

func (m *memo) version() backlog.Position {
	return backlog.Position{Timeline: m.history().timeline(), Epoch: m.Epoch, Count: m.Change}
}

// follows reports whether m is of the same state as earlier, or of one that came of it.
func (m *memo) follows(earlier *memo) bool {
	return !m.version().Before(earlier.version()) && m.history().continues(earlier.version())
}

const memoSumAt = shard.MemoSize - 8

func (m *memo) encode() []byte {
	b := make([]byte, shard.MemoSize)
	_, _ = binary.Encode(b[:memoSumAt], binary.LittleEndian, m) // It has a fixed size, and room.
	binary.LittleEndian.PutUint64(b[memoSumAt:], xxh3.Hash(b[:memoSumAt]))
	return b
}

// decodeMemo returns the zero memo for one that is missing or damaged.
func decodeMemo(b []byte) (m memo) {
	if len(b) == shard.MemoSize && binary.LittleEndian.Uint64(b[memoSumAt:]) == xxh3.Hash(b[:memoSumAt]) {
		_ = binary.Read(bytes.NewReader(b), binary.LittleEndian, &m) // It has a fixed size.
	}
	return m
}
