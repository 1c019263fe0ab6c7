package shard

// lockTable holds the locks that are not free, by hash. An invocation looks its key up seven times, and Go's
// map would make that a third of the shard's work for it.
type lockTable struct {
	buckets []*lockEntry // a power of two of them, or none
	count   int
	spare   *lockEntry
}

type lockEntry struct {
	keyLock
	hash  uint64
	chain *lockEntry
}

// link returns the pointer to the entry for hash, which is nil at the end of a chain.
func (t *lockTable) link(hash uint64) **lockEntry {
	link := &t.buckets[hash&uint64(len(t.buckets)-1)]
	for *link != nil && (*link).hash != hash {
		link = &(*link).chain
	}
	return link
}

func (t *lockTable) get(hash uint64) keyLock {
	if t.count > 0 {
		if entry := *t.link(hash); entry != nil {
			return entry.keyLock
		}
	}
	return keyLock{}
}

// edit returns a lock to be changed, and then passed to tidy if it may have become free.
func (t *lockTable) edit(hash uint64) *lockEntry {
	if 2*t.count >= len(t.buckets) {
		t.grow()
	}
	link := t.link(hash)
	if *link == nil {
		if *link = t.spare; t.spare == nil {
			*link = new(lockEntry)
		}
		t.spare, (*link).chain, (*link).hash = (*link).chain, nil, hash
		t.count++
	}
	return *link
}

func (t *lockTable) tidy(entry *lockEntry) {
	if entry.keyLock == (keyLock{}) {
		*t.link(entry.hash), entry.chain, t.spare = entry.chain, t.spare, entry
		t.count--
	}
}

func (t *lockTable) grow() {
	const fewest = 256
	old := t.buckets
	t.buckets = make([]*lockEntry, max(2*len(old), fewest))
	for _, entry := range old {
		for entry != nil {
			*t.link(entry.hash), entry.chain, entry = entry, nil, entry.chain
		}
	}
}
