package ccpm

import (
	"cmp"
	"errors"
	"slices"
	"sort"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// A record in the log is a checksum of the rest (4 bytes), a length (4), an offset (8) and the old bytes.
// A granule is logged at most once in a transaction, so records never overlap.
const recordHeader = 16

type record struct {
	at  Offset
	old []byte
}

func (r record) end() Offset { return r.at + Offset(len(r.old)) }

const coverSpan = 64 * granule

func (h *Heap) isCovered(at Offset) bool {
	return h.covered[at/coverSpan]>>(at%coverSpan/granule)&1 != 0
}

// cover notes that the granules from at to end need no more logging.
func (h *Heap) cover(at, end Offset) {
	if h.covered == nil {
		h.covered = make(map[Offset]uint64)
	}
	for at < end {
		n := min(end-at, coverSpan-at%coverSpan)
		h.covered[at/coverSpan] |= (1<<(n/granule) - 1) << (at % coverSpan / granule)
		at += n
	}
}

func roundUp(n Offset) Offset { return (n + granule - 1) &^ (granule - 1) }

// log saves whatever of the range Rollback could not restore yet.
func (h *Heap) log(at Offset, n int) {
	if n == 0 {
		return
	}
	end := min(roundUp(at+Offset(n)), h.oldTop)
	for at &^= granule - 1; at < end; at += granule {
		start := at
		for at < end && !h.isCovered(at) {
			at += granule
		}
		if at > start {
			h.appendRecord(start, int(at-start))
			h.cover(start, at)
		}
	}
}

func (h *Heap) appendRecord(at Offset, n int) {
	if limit := int(h.arena - logAt); recordHeader+n > limit-h.logged {
		fail(status.TooLarge, "the transaction changes more than the heap's log of %d bytes holds; commit more often, or start with a larger value", limit)
	}
	entry := h.editUnlogged(logAt+Offset(h.logged), recordHeader+n)
	le.PutUint32(entry[4:], uint32(n))
	le.PutUint64(entry[8:], uint64(at))
	copy(entry[recordHeader:], h.read(at, n))
	le.PutUint32(entry, uint32(xxh3.Hash(entry[4:])))
	h.setLogged(h.logged + len(entry))
}

func (h *Heap) setLogged(n int) {
	le.PutUint64(h.editUnlogged(loggedAt, 8), uint64(n))
	h.logged = n
}

// clearLog puts the zeros back too, so that a commit finds no change in the log.
func (h *Heap) clearLog() {
	if n := h.logged; n > 0 {
		h.setLogged(0)
		h.zero(logAt, n)
	}
}

// undo rolls back the stored log. It writes nothing unless the log is whole, and so is the header that results.
func (h *Heap) undo() {
	logged := h.offset(loggedAt)
	if logged == 0 {
		return
	}
	if logged > h.arena-logAt {
		damaged("its log is longer than its room")
	}
	records := h.parseLog(h.read(logAt, int(logged)))
	trial := Heap{value: h.value, arena: h.arena, overlay: records}
	trial.checkState()
	if h.restore(records); h.overlay == nil {
		h.logged = int(logged)
		h.clearLog()
	}
}

// parseLog returns the records by offset.
func (h *Heap) parseLog(log []byte) (records []record) {
	for len(log) > 0 {
		if len(log) < recordHeader || int(le.Uint32(log[4:])) > len(log)-recordHeader {
			damaged("its log is cut short")
		}
		entry := log[:recordHeader+int(le.Uint32(log[4:]))]
		if le.Uint32(entry) != uint32(xxh3.Hash(entry[4:])) {
			damaged("its log has the wrong checksum")
		}
		r := record{Offset(le.Uint64(entry[8:])), entry[recordHeader:]}
		if h.checkInside(r.at, len(r.old)); r.at < rootAt || r.at < h.arena && r.end() > logAt {
			damaged("its log names offset %d, which is never logged", r.at)
		}
		records, log = append(records, r), log[len(entry):]
	}
	slices.SortFunc(records, func(a, b record) int { return cmp.Compare(a.at, b.at) })
	for i := 1; i < len(records); i++ {
		if records[i].at < records[i-1].end() {
			damaged("its log names offset %d twice", records[i].at)
		}
	}
	return records
}

// restore writes the records, or keeps them as the overlay of a read-only value.
func (h *Heap) restore(records []record) {
	for _, r := range records {
		data, err := h.value.EditRange(int(r.at), len(r.old))
		if errors.Is(err, ado.ErrReadOnly) {
			h.overlay = records
			return
		}
		must(err)
		copy(data, r.old)
	}
}

// patched returns data, which lies at the offset, as the overlay changes it.
func (h *Heap) patched(at Offset, data []byte) []byte {
	first := sort.Search(len(h.overlay), func(i int) bool { return h.overlay[i].end() > at })
	for i, r := range h.overlay[first:] {
		if r.at >= at+Offset(len(data)) {
			break
		}
		if i == 0 {
			data = slices.Clone(data)
		}
		from := max(at, r.at)
		copy(data[from-at:], r.old[from-r.at:])
	}
	return data
}
