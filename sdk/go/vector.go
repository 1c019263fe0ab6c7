package mcas

// vector is a position in a run of the caller's buffers. The first is kept apart, so that the usual
// single buffer needs no list.
type vector struct {
	head []byte
	tail [][]byte
}

func (v *vector) length() uint64 {
	total := uint64(len(v.head))
	for _, buffer := range v.tail {
		total += uint64(len(buffer))
	}
	return total
}

// next returns the contiguous bytes at the position, at most limit of them.
func (v *vector) next(limit uint64) []byte {
	for len(v.head) == 0 && len(v.tail) > 0 {
		v.head, v.tail = v.tail[0], v.tail[1:]
	}
	return v.head[:min(uint64(len(v.head)), limit)]
}

// skip moves past n of the bytes that next returned.
func (v *vector) skip(n int) { v.head = v.head[n:] }

func (v *vector) appendTo(b []byte) []byte {
	b = append(b, v.head...)
	for _, buffer := range v.tail {
		b = append(b, buffer...)
	}
	return b
}
