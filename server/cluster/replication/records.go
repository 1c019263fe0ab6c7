package replication

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// These are the values in etcd, as JSON. docs/format.md lists their keys.

// recordVersion is in each of them. A later release raises it in a record that this one must not act on.
const recordVersion = 1

// encodeRecord keeps the fields of an earlier value, which may be nil, that this release does not know.
func encodeRecord(record any, earlier []byte) []byte {
	fields := map[string]json.RawMessage{"version": []byte(strconv.Itoa(recordVersion))}
	own, _ := json.Marshal(record) // Records have only strings and numbers.
	for _, value := range [][]byte{earlier, own} {
		_ = json.Unmarshal(value, &fields) // Each is an object, or nothing.
	}
	value, _ := json.Marshal(fields)
	return value
}

func decodeRecord(value []byte, record any) error {
	var start struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(value, &start); err != nil {
		return err
	} else if start.Version > recordVersion {
		return fmt.Errorf("it has version %d, and this release reads version %d; upgrade this node", start.Version, recordVersion)
	}
	return json.Unmarshal(value, record)
}

type nodeRecord struct {
	Link   string   `json:"link"`   // the address for other nodes
	Shards []string `json:"shards"` // those for clients
	// Recovers is set by every release that keeps positions and knows min_replicas.
	Recovers bool `json:"recovers,omitzero"`
}

type poolRecord struct {
	Name     []byte `json:"name"`
	Owner    string `json:"owner"`
	Set      uint64 `json:"set,string"`
	Size     uint64 `json:"size"`     // of a new copy
	Expected uint64 `json:"expected"` // keys in one
	Replicas int    `json:"replicas"`
	// Plan has the shards that each partition should be on, with the one that should be the primary first.
	Plan [][]string `json:"plan"`
	// MinReplicas is how many copies a write needs.
	MinReplicas int `json:"min_replicas,omitzero"`
	// Stage is stageCreating until all the first copies have been made. Until then the pool takes no writes.
	Stage string `json:"stage,omitzero"`

	revision int64
	stored   []byte // as it was read
}

// The stages. The records of the first release have none.
const (
	stageCreating = "creating"
	stageCreated  = "created"
)

func (p *poolRecord) asRead() keyValue {
	return keyValue{key: poolKey(string(p.Name)), value: p.stored, revision: p.revision}
}

func (p *poolRecord) part(index int) placement.Part {
	return placement.Part{Set: p.Set, Index: uint16(index), Count: uint16(len(p.Plan)), Replicas: uint16(p.Replicas)}
}

// state says which copies of a partition have every acknowledged write. The zero value is that of a new one.
type state struct {
	Epoch   uint64   `json:"epoch"`
	Primary holder   `json:"primary"`
	Backups []holder `json:"backups"`
	// A release without positions leaves out all that follows.
	history
	// Stopped says that the primary has stopped in order, with its last write at the floor.
	Stopped bool `json:"stopped,omitzero"`
	// Promoted says that an operator has chosen the only backup to be the next primary, whatever it lacks.
	Promoted bool `json:"promoted,omitzero"`
	// Forfeited has the diverged copies that an operator has given up.
	Forfeited []forfeit `json:"forfeited,omitempty"`
	// Processes has, by shard, the run of a server that has joined the set. One that hangs must not take the place
	// of its replacement for its own when it wakes.
	Processes map[string]uint64 `json:"processes,omitempty"`

	revision int64
	stored   []byte // as it was read
}

// forfeit gives up a copy's writes up to the end of an epoch.
type forfeit struct {
	holder
	Epoch uint64 `json:"epoch"`
}

// keepProcesses takes those of its members from known.
func (s *state) keepProcesses(known map[string]uint64) {
	s.Processes = map[string]uint64{}
	for _, member := range s.members() {
		if process := known[member.Shard]; process != 0 {
			s.Processes[member.Shard] = process
		}
	}
}

// changed returns the state that follows s within its epoch, for the caller to edit.
func (s *state) changed() state {
	next := *s
	next.Change++
	return next
}

// version places the state in the series of its partition's states.
func (s *state) version() backlog.Position {
	return backlog.Position{Timeline: s.timeline(), Epoch: s.Epoch, Count: s.Change}
}

// isSameRecord compares the contents too, since an etcd that has been restored uses revisions again.
func (s *state) isSameRecord(other *state) bool {
	return s.revision == other.revision && bytes.Equal(s.stored, other.stored)
}

// members returns the current set. A state that a recovery has written has no primary.
func (s *state) members() []holder {
	if s.Primary == (holder{}) {
		return s.Backups
	}
	return append([]holder{s.Primary}, s.Backups...)
}

// holder is a copy and its place. Both count: a shard that has lost its disk does not have the copy, and a copy of
// its files on another node is not the same.
type holder struct {
	Shard string `json:"shard"`
	Copy  uint64 `json:"copy,string"`
}

func (s *state) hasBackup(h holder) bool { return slices.Contains(s.Backups, h) }

func (s *state) has(h holder) bool { return s.Primary == h || s.hasBackup(h) }

// missing returns those of the shards that have no copy in the state.
func (s *state) missing(shards []string) []string {
	return slices.DeleteFunc(slices.Clone(shards), func(name string) bool {
		return s.Primary.Shard == name || slices.ContainsFunc(s.Backups, func(h holder) bool { return h.Shard == name })
	})
}

func shardName(node string, index int) string { return node + "/" + strconv.Itoa(index) }

func nodeOf(shard string) string {
	node, _ := splitShardName(shard)
	return node
}

func splitShardName(name string) (node string, index int) {
	slash := strings.LastIndexByte(name, '/')
	number, err := strconv.ParseUint(name[slash+1:], 10, 16)
	if slash < 0 || err != nil {
		return "", 0
	}
	return name[:slash], int(number)
}

// The kinds of keys, after the group's prefix.
const (
	nodeKeys    = "nodes/"
	aliveKeys   = "alive/"
	poolKeys    = "pools/"
	stateKeys   = "partitions/"
	deletedKeys = "deleted/"
)

func poolKey(name string) string            { return poolKeys + hex.EncodeToString([]byte(name)) }
func statesKey(set uint64) string           { return fmt.Sprintf("%s%016x/", stateKeys, set) }
func stateKey(set uint64, index int) string { return statesKey(set) + strconv.Itoa(index) }
func deletedKey(set uint64) string          { return fmt.Sprintf("%s%016x", deletedKeys, set) }
