package replication

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mcas-go/mcas/server/shard/backlog"
)

// election decides which copy leads a partition that has no live one, as after all its nodes have restarted. A copy
// that has been stopped cannot vouch for itself: its files may have been replaced by older ones. So the copies are
// compared, and one leads only if none that is unheard can have more.
type election struct {
	state  *state
	survey *survey
	// latest is the newest state that anybody knows. That is etcd's, unless etcd has been restored or rebuilt.
	latest memo
	// forked is set if copies know later states, of which neither came of the other.
	forked bool
	// candidates has the whole copies, best first.
	candidates []candidate
	diverged   []*report
}

type candidate struct {
	*report
	place  backlog.Position // in the latest history
	member bool
}

func holdElection(s *state, found *survey) *election {
	e := &election{state: s, survey: found, latest: memoOf(s, 0)}
	e.findLatestState()
	latest := e.latest.history()
	for _, r := range found.reports {
		place, _ := latest.place(r.Status.Position, r.memo.version())
		diverged := latest.hasDiverged(r.Status, &r.memo)
		member := e.isMember(r)
		switch {
		case !r.usable():
		case s.Promoted && member:
			e.candidates = append(e.candidates, candidate{r, place, member})
		case diverged && !s.isForfeited(r.holder(), r.Status.Position):
			e.diverged = append(e.diverged, r)
		case diverged || r.Status.Partial || s.Promoted || latest.isUnknown() && !member:
		default:
			e.candidates = append(e.candidates, candidate{r, place, member})
		}
	}
	slices.SortFunc(e.candidates, compareCandidates)
	return e
}

func (e *election) findLatestState() {
	recorded := e.latest
	var later []*memo
	for _, r := range e.survey.reports {
		if r.memo.Epoch != 0 && r.memo.follows(&recorded) && !e.state.Promoted {
			later = append(later, &r.memo)
		}
	}
	for _, m := range later {
		if e.latest.version().Before(m.version()) {
			e.latest = *m
		}
	}
	for _, m := range later {
		e.forked = e.forked || !e.latest.follows(m)
		if m.version() != e.latest.version() {
			continue
		}
		// The primary may have proposed a further member.
		for _, tag := range m.nodes() {
			e.latest.addNode(tag)
		}
	}
}

// isRecorded reports whether etcd has the latest state.
func (e *election) isRecorded() bool { return e.latest.version() == e.state.version() }

func (e *election) isMember(r *report) bool {
	if e.state.Promoted && len(e.state.members()) == 0 { // It is to start empty.
		return r.Status.Keys == 0
	}
	if e.isRecorded() {
		return e.state.has(r.holder())
	}
	return e.latest.hasNode(tagOf(nodeOf(r.Shard))) && !r.Status.Position.IsZero()
}

// preferTrue orders true before false.
func preferTrue(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return +1
}

func compareCandidates(a, b candidate) int {
	return cmp.Or(
		b.place.Compare(a.place),
		preferTrue(a.place == a.Status.Position, b.place == b.Status.Position),
		preferTrue(a.member, b.member),
		preferTrue(!a.Label.Unsynced, !b.Label.Unsynced),
		strings.Compare(a.Shard, b.Shard),
	)
}

// hasLiveCopy reports whether the partition needs no election.
func (e *election) hasLiveCopy() bool {
	return slices.ContainsFunc(e.survey.reports, func(r *report) bool { return r.Live })
}

// unheard returns the nodes of the latest set that have not answered.
func (e *election) unheard() []string {
	return e.survey.names(slices.DeleteFunc(e.latest.nodes(), e.survey.hasAnswered))
}

// winner returns the copy that has every acknowledged write, or why nobody can tell that one has.
func (e *election) winner() (*candidate, error) {
	if e.forked {
		return nil, errors.New("its copies have gone separate ways")
	}
	if len(e.candidates) > 0 && e.endsWhereItStopped(&e.candidates[0]) {
		return &e.candidates[0], nil
	}
	if unheard := e.unheard(); len(unheard) > 0 {
		return nil, fmt.Errorf("it waits for %s, which may have writes that the others lack", nameNodes(unheard))
	}
	if len(e.latest.nodes()) == 0 && !e.state.Promoted || !e.isRecorded() && slices.ContainsFunc(e.survey.reports, e.mayHaveLed) {
		return nil, errors.New("its copies do not record which of them were current")
	}
	if len(e.latest.nodes()) == 0 && len(e.candidates) == 0 {
		return nil, errors.New("an operator has had it start empty, and no node has made the empty copy yet")
	}
	// The floor is noted only now and then, so reaching it proves nothing for a copy that had left the set.
	if !slices.ContainsFunc(e.candidates, e.canVouch) {
		return nil, fmt.Errorf("the copies on %s, which had every write, are lost, damaged or replaced by older ones", nameNodes(e.survey.names(e.latest.nodes())))
	}
	return &e.candidates[0], nil
}

// endsWhereItStopped reports whether a copy has the last write before an orderly stop.
func (e *election) endsWhereItStopped(c *candidate) bool {
	return e.state.Stopped && e.isRecorded() && c.Status.Position == e.state.Floor
}

// mayHaveLed reports whether a copy can have taken over under the first release, which leaves no memo.
func (e *election) mayHaveLed(r *report) bool {
	return hasUncountedWrites(r.Status) && e.latest.hasNode(tagOf(nodeOf(r.Shard)))
}

// canVouch reports whether a copy was in the set, and shows no sign of having been replaced.
func (e *election) canVouch(c candidate) bool {
	// With `durability: process`, a power loss is allowed to take the last writes.
	return c.member && (!c.place.Before(e.latest.Floor) || c.Label.Unsynced || e.state.Promoted)
}

// takeoverBy returns the takeover of a winner, but for its timeline.
func (e *election) takeoverBy(c *candidate) takeover {
	t := takeover{Epoch: e.nextEpoch(), From: c.place, Replaced: e.latest.version(), Settled: e.latest.Epoch}
	switch {
	case c.place.Before(e.latest.Floor):
		t.Settled = 0
	case e.latest.history().isUnknown(): // Its place may be far behind its writes.
		t.Settled = t.Epoch
	}
	return t
}

// nextEpoch returns one that no copy has seen, since clients follow only an epoch that is not lower.
func (e *election) nextEpoch() uint64 {
	highest := e.state.Epoch
	for _, r := range e.survey.reports {
		highest = max(highest, r.memo.Epoch, r.Status.Position.Epoch)
	}
	return highest + 1
}

func nameNodes(nodes []string) string {
	var names []string
	for _, node := range nodes {
		names = append(names, strconv.Quote(node))
	}
	if len(names) == 1 {
		return "node " + names[0]
	}
	return "nodes " + strings.Join(names, ", ")
}
