package replication

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/server/shard/backlog"
)

// partitionRecovery is what one partition needs.
type partitionRecovery struct {
	index    int
	election *election
	// trouble says why it needs an operator's choice. Without any, rebuilt is the state that stands in for a lost one.
	trouble string
	rebuilt *state
	// promoted is the state that makes the choice, if there is a copy to choose. loss says what that may cost.
	promoted     *state
	choice, loss string
	changed      bool // its state has been stored
}

// examinePartition prefers the copy on the given node, if there is one, for a promotion.
func examinePartition(index int, e *election, node string) *partitionRecovery {
	p := &partitionRecovery{index: index, election: e}
	live := e.hasLiveCopy()
	_, err := e.winner()
	switch {
	case !live && err != nil:
		p.trouble = "It is not served: " + err.Error()
	case len(e.diverged) > 0:
		p.trouble = "It has writes on " + nameNodes(nodesOf(e.diverged)) + " that its current copies lack"
	default:
		p.rebuilt = e.latestState()
		return p
	}
	chosen := e.choose(node)
	switch {
	case chosen == nil:
		p.loss = "A promotion starts it empty, and all that it had is lost"
	case chosen.Live:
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
	return slices.MaxFunc(usable, func(a, b *report) int {
		return cmp.Or(a.Status.Position.Compare(b.Status.Position), preferTrue(a.Status.Partial, b.Status.Partial), cmp.Compare(a.Status.Keys, b.Status.Keys))
	})
}

// keepPrimary leaves a partition that serves as it is, and gives up its diverged copies.
func (p *partitionRecovery) keepPrimary() {
	e := p.election
	next := e.state.changed()
	if !e.isRecorded() {
		next = *e.latestState()
	}
	p.promoted, p.choice = &next, "The current copies stay, and the others are overwritten"
	p.loss = "A promotion keeps the current copies" + p.forfeit(e.diverged)
}

// promote makes a copy the only member of a new timeline. That then wins an election of its own, which waits for any
// earlier primary to stop.
func (p *partitionRecovery) promote(chosen *report) {
	e := p.election
	earlier := e.latest
	place, diverged := earlier.history().place(chosen.Status.Position, chosen.memo.version())
	if diverged || chosen.Status.Diverged {
		earlier, place = chosen.memo, chosen.Status.Position
	}
	t := takeover{Epoch: e.nextEpoch(), From: place, Replaced: earlier.version()}
	p.promoted = &state{Epoch: t.Epoch, Backups: []holder{chosen.holder()}, history: earlier.history().after(t), Promoted: true}
	p.choice = "Promoted " + describeCopy(chosen)

	var losers []*report
	for _, r := range e.survey.reports {
		_, diverges := p.promoted.place(r.Status.Position, r.memo.version())
		unknown := r.Status.Position.IsZero() && r.Status.Keys > 0
		if r != chosen && r.usable() && (diverges || unknown || r.Live || r.Status.Diverged) {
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
		p.promoted.Forfeited = append(p.promoted.Forfeited, r.Status.Position)
		if r.Live { // It takes writes until it hears of the promotion.
			version := r.memo.version()
			p.promoted.Forfeited = append(p.promoted.Forfeited, backlog.Position{Timeline: version.Timeline, Epoch: version.Epoch, Count: math.MaxInt64})
		}
	}
	return ", and overwrites " + strings.Join(names, " and ")
}

func (p *partitionRecovery) describeLoss(chosen *report, place backlog.Position) string {
	e := p.election
	var losses []string
	if floor := e.latest.Floor; place.Before(floor) && place.Count < floor.Count && !place.IsZero() {
		losses = append(losses, fmt.Sprintf("at least the last %d writes are lost", floor.Count-place.Count))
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
		return fmt.Sprintf("%s (%d keys)", where, r.Status.Keys)
	}
	return fmt.Sprintf("%s (%d keys, after %d writes)", where, r.Status.Keys, r.Status.Position.Count)
}
