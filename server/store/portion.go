package store

// Portion is some of a pool's keys, for another thread to verify while the pool goes on. Nothing is pinned, so
// what fails its checksum there may only have been overwritten since, and must be looked up again.
type Portion struct {
	Pairs []Pair // in the order of their positions
	// Next is the position of the next portion, or 0 after the last.
	Next uint64
	// Fault is set if this part of the table is damaged. Pairs then has the keys that are still known.
	Fault error
}

// Pair is a key and its value.
type Pair struct {
	// Position orders a pool's keys, and spreads them evenly over all 64-bit numbers.
	Position uint64
	Key      []byte
	Value    Value
	Damaged  bool // as Pool.Damaged says
	// IsKey checks a Key that lies outside the table. It is nil for the others, which are verified already.
	IsKey func(key []byte) bool
}
