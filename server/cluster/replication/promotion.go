package replication

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/server/shard/backlog"
)

// partitionRecovery is what one partition needs.
type partitionRecovery struct {
	index    int
	election *election
	// rebuilt is the state that stands in for a lost one. It is nil if the partition cannot serve without a choice.
	rebuilt *state
	// trouble says why it needs an operator's choice, if it does.
	trouble string
	// promoted is the state that makes the choice, if one can be made. loss says what that may cost.
	promoted     *state
	choice, loss string
	remedy       string // what the operator can do, if no choice can be made
	changed      bool   // its state has been stored
}

// examinePartition prefers the copy on the given node, if there is one, for a promotion.
func examinePartition(index int, plan []string, e *election, node string) *partitionRecovery {
	p := &partitionRecovery{index: index, election: e}
	// A live copy whose record is lost cannot go on: it may have been deposed just before.
	serves := e.hasLiveCopy() && e.isRecorded()
	_, err := e.winner()
	if serves || err == nil {
		p.rebuilt = e.latestState()
	}
	switch {
	case p.rebuilt == nil:
		p.trouble = "It is not served: " + err.Error()
	case len(e.diverged) > 0:
		p.trouble = "It has writes on " + nameNodes(nodesOf(e.diverged)) + " that its current copies lack"
	default:
		return p
	}
	chosen := e.choose(node)
	switch {
	case chosen == nil && len(e.survey.reports) > 0:
		p.remedy = "No copy opens. Move their files away, promote an empty one, and restore a dump"
	case chosen == nil && !slices.ContainsFunc(plan, func(shard string) bool { return slices.Contains(e.survey.answered, nodeOf(shard)) }):
		p.remedy = "None of its nodes is up. Start one, with an empty folder if its own is lost, or wait until they are replaced"
	case chosen == nil:
		p.startEmpty()
	case serves && chosen.Live:
		p.keepPrimary()
	default:
		p.promote(chosen)
	}
	return p
}

func nodesOf(reports []*report) (nodes []string) {
	for _, r := range reports {
		nodes = append(nodes, nodeOf(r.Shard))
	}
	return nodes
}

// latestState returns the latest state without a primary, so that its members hold an election.
func (e *election) latestState() *state {
	s := &state{Epoch: e.latest.Epoch, history: *e.latest.history(), Forfeited: e.state.Forfeited}
	for _, c := range e.candidates {
		if c.member {
			s.Backups = append(s.Backups, c.holder())
		}
	}
	return s
}

// choose returns the copy whose promotion is likely to lose least, or nil.
func (e *election) choose(node string) *report {
	usable := slices.DeleteFunc(slices.Clone(e.survey.reports), func(r *report) bool { return !r.usable() })
	named := slices.IndexFunc(usable, func(r *report) bool { return nodeOf(r.Shard) == node })
	live := slices.IndexFunc(usable, func(r *report) bool { return r.Live })
	switch {
	case len(usable) == 0:
		return nil
	case named >= 0:
		return usable[named]
	case live >= 0:
		return usable[live]
	}
	// The position of a member is too low if the first release has written it last.
	isUncountedMember := func(r *report) bool {
		return e.state.has(r.holder()) && (hasUncountedWrites(r.Status) || e.state.isUnknown() && r.Status.Keys > 0)
	}
	return slices.MinFunc(usable, func(a, b *report) int {
		return cmp.Or(
			preferTrue(!slices.Contains(e.diverged, a), !slices.Contains(e.diverged, b)),
			preferTrue(isUncountedMember(a), isUncountedMember(b)),
			b.Status.Position.Compare(a.Status.Position),
			preferTrue(!a.Status.Partial, !b.Status.Partial),
			cmp.Compare(b.Status.Keys, a.Status.Keys),
		)
	})
}

// keepPrimary leaves a partition that serves as it is, and gives up its diverged copies.
func (p *partitionRecovery) keepPrimary() {
	next := p.election.state.changed()
	p.promoted, p.choice = &next, "The current copies stay, and the others are overwritten"
	p.loss = "A promotion keeps the current copies" + p.forfeit(p.election.diverged)
}

// startEmpty is for a partition of which no node that is up has a copy.
func (p *partitionRecovery) startEmpty() {
	e := p.election
	t := takeover{Epoch: e.nextEpoch(), Replaced: e.latest.version()}
	p.promoted = &state{Epoch: t.Epoch, history: e.latest.history().after(t), Promoted: true}
	p.choice = "It starts empty"
	p.loss = "A promotion starts it empty, since no node that is up has a copy; one that returns is kept as it is"
}

// promote makes a copy the only member of a new timeline. That then wins an election of its own, which waits for any
// earlier primary to stop.
func (p *partitionRecovery) promote(chosen *report) {
	e := p.election
	earlier := e.latest
	place, _ := earlier.history().place(chosen.Status.Position, chosen.memo.version())
	if earlier.history().hasDiverged(chosen.Status, &chosen.memo) {
		earlier, place = chosen.memo, chosen.Status.Position
	}
	t := takeover{Epoch: e.nextEpoch(), From: place, Replaced: earlier.version()}
	p.promoted = &state{Epoch: t.Epoch, Backups: []holder{chosen.holder()}, history: earlier.history().after(t), Promoted: true}
	p.choice = "Promoted " + describeCopy(chosen)

	var losers []*report
	for _, r := range e.survey.reports {
		if r != chosen && r.usable() && (r.Live || p.promoted.hasDiverged(r.Status, &r.memo)) {
			losers = append(losers, r)
		}
	}
	p.loss = "A promotion serves " + describeCopy(chosen) + p.forfeit(losers) + ". " + p.describeLoss(chosen, place)
}

// forfeit lets the promoted state overwrite copies, and returns the end of a sentence that says so.
func (p *partitionRecovery) forfeit(losers []*report) string {
	if len(losers) == 0 {
		return ""
	}
	var names []string
	p.promoted.Forfeited = nil
	for _, r := range losers {
		names = append(names, describeCopy(r))
		// A live copy takes writes, in the epoch of its memo, until it hears of the promotion.
		p.promoted.Forfeited = append(p.promoted.Forfeited, forfeit{r.holder(), max(r.Status.Position.Epoch, r.memo.Epoch)})
	}
	return ", and overwrites " + strings.Join(names, " and ")
}

func (p *partitionRecovery) describeLoss(chosen *report, place backlog.Position) string {
	e := p.election
	var losses []string
	if floor := e.latest.Floor; place.Before(floor) && place.Count < floor.Count && !place.IsZero() {
		losses = append(losses, fmt.Sprintf("it lacks at least %s", counted(floor.Count-place.Count, "write")))
	}
	if chosen.Status.Partial {
		losses = append(losses, "that copy was catching up, so it may have old values beside new ones")
	}
	if unheard := e.unheard(); len(unheard) > 0 {
		losses = append(losses, "writes that are only on "+nameNodes(unheard)+" are not served, but stay there")
	}
	if len(losses) == 0 {
		return "Any write that this copy lacks is lost"
	}
	return "Then " + strings.Join(losses, "; ")
}

// describeCopy leaves out the figures of a live copy, which change while an operator reads them.
func describeCopy(r *report) string {
	where := "the copy on " + nameNodes([]string{nodeOf(r.Shard)})
	switch {
	case r.Live:
		return where + " (current)"
	case r.Status.Position.IsZero():
		return fmt.Sprintf("%s (%s)", where, counted(r.Status.Keys, "key"))
	}
	return fmt.Sprintf("%s (%s, after %s)", where, counted(r.Status.Keys, "key"), counted(r.Status.Position.Count, "write"))
}

func counted(count uint64, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}
