package backlog

import "cmp"

// Position names a write to a partition. Copies whose last writes have the same position hold the same data.
type Position struct {
	// Timeline is random, and new after each takeover. It tells apart histories that have used the same epochs.
	Timeline uint64 `json:"timeline"`
	Epoch    uint64 `json:"epoch"`
	// Count is the number of writes so far, in all epochs.
	Count uint64 `json:"count"`
}

// Compare orders the positions of one history.
func (p Position) Compare(other Position) int {
	return cmp.Or(cmp.Compare(p.Epoch, other.Epoch), cmp.Compare(p.Count, other.Count))
}

// Before reports whether p is earlier than other.
func (p Position) Before(other Position) bool { return p.Compare(other) < 0 }

// IsZero reports whether p names no write: that of a new copy, or of one that a release without positions has left.
func (p Position) IsZero() bool { return p == Position{} }
