package hstore

// A small value lies in its entry, and shares that entry's checksum with the key. If only the value is wrong, the
// entry is garbled: its key can still be named, overwritten and erased, as that of any damaged value can. Other
// damage to an entry is damage to the table, since it is then unknown whose entry it is, or what space it holds.

// garbledID marks the IDs of garbled values, which are made from their keys' hashes. No offset has this bit.
const garbledID = 1 << 63

// isGarbled is for an entry that fails its checksum, and lies where a lookup of its key leads. A damaged key does
// that only by chance, once in a thousand times at most, and not at all if it is one bit that has changed.
func (p *Pool) isGarbled(e *entry) bool {
	if e[valueFormAt] == external || !e.wellFormed(p.root.size) || !p.keyIsWhole(e) {
		return false
	}
	for at := checkAt; at < payloadAt+e.keyWidth(); at++ {
		if at >= timeAt && at < payloadAt { // The time of writing belongs to the value.
			continue
		}
		for bit := range 8 {
			trial := *e
			trial[at] ^= 1 << bit
			if trial.check() == trial.sum() {
				return false
			}
		}
	}
	return true
}

// isListed reports whether an occupied slot of a durable block is sound or garbled, so that its key is known.
func (p *Pool) isListed(block *[blockSize]byte, index, blocks, slot uint64) bool {
	e := slotOf(block, slot)
	if e.sound(p.root.size) {
		return true
	}
	return e.wellFormed(p.root.size) && isInPlace(block, index, blocks, slot, e.keyHash(p.root.seed)) && p.isGarbled(e)
}

// isInPlace reports whether a lookup of hash comes to a slot.
func isInPlace(block *[blockSize]byte, index, blocks, slot, hash uint64) bool {
	home := homeOf(hash)
	return blockOf(hash, blocks) == index && slotOf(block, home).hop()>>((slot-home)%blockSlots)&1 != 0
}
