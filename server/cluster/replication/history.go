package replication

import (
	"slices"

	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// maxTakeovers is how many a history keeps. They must fit a memo.
const maxTakeovers = 7

// history is the part of a state that tells whether a copy has too few writes, or some that the primary lacks.
type history struct {
	// Change counts the states of this epoch before this one.
	Change uint64 `json:"change,omitzero"`
	// Floor is a write that the current set is known to have had. A member without it is an old copy of its files.
	Floor backlog.Position `json:"floor,omitzero"`
	// Takeovers has the latest ones, oldest first.
	Takeovers []takeover `json:"takeovers,omitempty"`
}

// takeover records that a copy became the primary without being handed the partition. Only there can a history fork,
// so each begins a timeline.
type takeover struct {
	Timeline uint64 `json:"timeline"`
	Epoch    uint64 `json:"epoch"`
	// From is the last write of the copy that took over.
	From backlog.Position `json:"from"`
	// Replaced is the version of the state that it found.
	Replaced backlog.Position `json:"replaced"`
	// Settled is the first epoch in which a write after From can have been acknowledged. It is 0 if writes are lost.
	Settled uint64 `json:"settled"`
}

func (h *history) timeline() uint64 {
	if len(h.Takeovers) == 0 {
		return 0
	}
	return h.Takeovers[len(h.Takeovers)-1].Timeline
}

// isUnknown reports whether the first release has written the state, or has been handed the partition. Then positions
// prove nothing: its copies take writes without counting them.
func (h *history) isUnknown() bool { return h.Change == 0 && h.Floor.IsZero() && len(h.Takeovers) == 0 }

// after returns the history that a takeover begins.
func (h *history) after(t takeover) history {
	kept := h.Takeovers[max(len(h.Takeovers)+1-maxTakeovers, 0):]
	return history{Floor: t.From, Takeovers: append(slices.Clone(kept), t)}
}

// since returns the takeovers after a position, unless that is on another timeline than the history has for its epoch.
func (h *history) since(p backlog.Position) (later []takeover, known bool) {
	i := 0
	for i < len(h.Takeovers) && h.Takeovers[i].Epoch <= p.Epoch {
		i++
	}
	known = i == 0 || p.Timeline == h.Takeovers[i-1].Timeline
	return h.Takeovers[i:], known
}

// continues reports whether no takeover has passed over the state of that version.
func (h *history) continues(version backlog.Position) bool {
	later, known := h.since(version)
	return known && (len(later) == 0 || !later[0].Replaced.Before(version))
}

// place returns how far a copy has got in this history, leaving out last writes that nobody was told of. It reports
// whether the copy has diverged: it may have acknowledged writes that the history lacks. version is that of the last
// state that the copy knew.
func (h *history) place(last, version backlog.Position) (_ backlog.Position, diverged bool) {
	later, known := h.since(last)
	if !known {
		return last, true
	}
	for _, t := range later {
		if !t.From.Before(last) {
			continue
		}
		// A takeover from an outdated record of etcd has settled nothing.
		if last.Epoch >= t.Settled || !h.continues(version) {
			return last, true
		}
		last = t.From
	}
	return last, false
}

// hasDiverged is place for all that a copy says of itself.
func (h *history) hasDiverged(status shard.ReplicaStatus, known *memo) bool {
	_, diverged := h.place(status.Position, known.version())
	hasLostWrites := slices.ContainsFunc(h.Takeovers, func(t takeover) bool { return t.Settled == 0 })
	return diverged || status.Diverged || hasLostWrites && hasUncountedWrites(status)
}

// hasUncountedWrites reports whether only the first release has written a copy.
func hasUncountedWrites(status shard.ReplicaStatus) bool {
	return status.Position.IsZero() && status.Keys > 0 && !status.Partial
}

// follows reports whether s can have come after an earlier state. It has not if etcd was restored or rebuilt.
func (s *state) follows(earlier *state) bool {
	rebuilt := s.Primary == holder{}
	return !rebuilt && s.revision > earlier.revision && !s.version().Before(earlier.version()) && s.continues(earlier.version())
}

// isForfeited reports whether an operator has given up the writes of a copy at that position.
func (s *state) isForfeited(h holder, last backlog.Position) bool {
	return slices.ContainsFunc(s.Forfeited, func(f forfeit) bool { return f.holder == h && last.Epoch <= f.Epoch })
}
