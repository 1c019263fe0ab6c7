package replication

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/shard"
)

// scope says which copies a survey is about.
type scope struct {
	Set   uint64 // 0 for every pool
	Index int    // below 0 for every partition
}

func (s scope) covers(id copyID) bool {
	return (s.Set == 0 || s.Set == id.Set) && (s.Index < 0 || s.Index == id.Index)
}

// report is what a node says of one of its copies.
type report struct {
	Shard string
	// Label has no identity if the copy cannot be used. Then Fault and Cause say why, unless it is yet to be made.
	Label  shard.ReplicaLabel
	Status shard.ReplicaStatus
	Fault  status.Code
	Cause  string
	// Live is set for the primary, and for a backup that has followed it without a restart and so can take over.
	Live bool

	memo memo
}

func (r *report) holder() holder { return holder{r.Shard, r.Label.Identity} }
func (r *report) usable() bool   { return r.Label.Identity != 0 }

// survey is what some nodes have said of their copies.
type survey struct {
	answered, silent []string
	reports          []*report
}

func (s *survey) hasAnswered(tag nodeTag) bool {
	return slices.ContainsFunc(s.answered, func(node string) bool { return tagOf(node) == tag })
}

// names returns the nodes' whole names, as far as they have been asked.
func (s *survey) names(tags []nodeTag) (names []string) {
	asked := slices.Concat(s.answered, s.silent)
	for _, tag := range tags {
		name := tag.String()
		if i := slices.IndexFunc(asked, func(node string) bool { return tagOf(node) == tag }); i >= 0 {
			name = asked[i]
		}
		names = append(names, name)
	}
	return names
}

// ask adds the answers of those nodes that have not been asked yet.
func (s *survey) ask(ctx context.Context, n *Node, nodes []string, about scope) {
	nodes = slices.Compact(slices.Sorted(slices.Values(nodes)))
	nodes = slices.DeleteFunc(nodes, func(node string) bool {
		return slices.Contains(s.answered, node) || slices.Contains(s.silent, node)
	})
	answers, errs := make([][]*report, len(nodes)), make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		asking.Go(func() { answers[i], errs[i] = n.askForReports(ctx, node, about) })
	}
	asking.Wait()
	for i, node := range nodes {
		if errs[i] != nil {
			s.silent = append(s.silent, node)
			continue
		}
		s.answered = append(s.answered, node)
		for _, r := range answers[i] {
			r.memo = decodeMemo(r.Status.Memo)
			s.reports = append(s.reports, r)
		}
	}
}

// surveyPartition asks the nodes that have a copy by etcd's records, and then those that their memos name.
func (n *Node) surveyPartition(ctx context.Context, id copyID, s *state, plan []string) *survey {
	found, about := new(survey), scope{id.Set, id.Index}
	nodes := []string{n.options.Name}
	for _, member := range s.members() {
		nodes = append(nodes, nodeOf(member.Shard))
	}
	for _, planned := range plan {
		nodes = append(nodes, nodeOf(planned))
	}
	for asked := -1; asked < len(found.answered); {
		asked = len(found.answered)
		found.ask(ctx, n, nodes, about)
		nodes = slices.DeleteFunc(n.registry.nodeNames(), func(node string) bool {
			return !slices.ContainsFunc(found.reports, func(r *report) bool { return !r.Live && r.memo.Epoch >= s.Epoch && r.memo.hasNode(tagOf(node)) })
		})
	}
	return found
}

func (n *Node) askForReports(ctx context.Context, node string, about scope) ([]*report, error) {
	if node == n.options.Name {
		return n.reports(ctx, about)
	}
	p, answer, err := n.dial(ctx, shardName(node, 0), hello{Purpose: forSurvey, Scope: about})
	if err != nil {
		return nil, err
	}
	p.close()
	if answer.Node != node {
		return nil, errors.New("another node has its address")
	}
	return answer.Reports, nil
}

// hasNamesakeAt reports whether another process of this node's name listens at an address.
func (n *Node) hasNamesakeAt(ctx context.Context, address string) bool {
	p, answer, err := n.dialAddress(ctx, address, hello{Purpose: forSurvey, Scope: scope{Set: noSet}})
	if err != nil {
		return false
	}
	p.close()
	return answer.Node == n.options.Name && answer.Process != n.process
}

// noSet is the number of no pool, since those are odd.
const noSet = 2

func (n *Node) answerSurvey(ctx context.Context, p *peer, about scope) error {
	reports, err := n.reports(ctx, about)
	if err != nil {
		return p.send(welcome{Refusal: err.Error()})
	}
	return p.send(welcome{Process: n.process, Failover: n.options.Failover, Node: n.options.Name, Reports: reports})
}

// reports describes this node's copies. Leaving one out would say that it is lost, so it fails rather than do that.
func (n *Node) reports(ctx context.Context, about scope) (reports []*report, _ error) {
	ctx, cancel := context.WithTimeout(ctx, n.options.Failover)
	defer cancel()
	for _, c := range n.allCopies() {
		if about.covers(c.id) {
			reports = append(reports, c.report(ctx))
		}
	}
	if n.leaving.Load() || ctx.Err() != nil {
		return nil, errors.New("it is stopping, or too busy")
	}
	return reports, nil
}

func (n *Node) allCopies() []*partitionCopy {
	n.lock.Lock()
	defer n.lock.Unlock()
	return slices.SortedFunc(maps.Values(n.copies), func(a, b *partitionCopy) int {
		return cmp.Or(cmp.Compare(a.id.Set, b.id.Set), cmp.Compare(a.id.Index, b.id.Index), cmp.Compare(a.id.Shard, b.id.Shard))
	})
}

func (c *partitionCopy) report(ctx context.Context) *report {
	c.lock.Lock()
	r := &report{Shard: c.shard, Label: c.label, Live: c.isLive()}
	replica, err := c.replica, c.creationFailure
	if c.condemned {
		replica, err = nil, errCondemned
	}
	c.lock.Unlock()
	if replica != nil {
		r.Status, err = replica.Status(ctx)
	}
	if err != nil {
		r.Label.Identity, r.Live = 0, false
		r.Fault, r.Cause = status.Of(err), err.Error()
	}
	return r
}
