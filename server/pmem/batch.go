package pmem

// LineSize is the unit in which a transaction changes memory.
const LineSize = 64

// Line is an aligned run of LineSize bytes.
type Line [LineSize]byte

// Word returns the little-endian number at byte offset at.
func (l *Line) Word(at int) uint64 { return le.Uint64(l[at:]) }

// SetWord stores a little-endian number at byte offset at.
func (l *Line) SetWord(at int, value uint64) { le.PutUint64(l[at:], value) }

const (
	// A record is a line's offset and then its contents, in a batch, the journal and the log alike.
	recordSize = 8 + LineSize
	maxRecords = (DataStart - journalStart - LineSize) / recordSize

	// A batch past one of these is crowded, and takes no new operation.
	crowdedRecords = 1024
	crowdedSpans   = 4096
	crowdedBytes   = 1 << 20

	indexBits = 13
)

// span is a range of a pool.
type span struct{ offset, size uint64 }

func (s span) end() uint64 { return s.offset + s.size }

// batch is the changes of one transaction, which are not in the mapping yet.
type batch struct {
	records []byte
	index   [1 << indexBits]uint16 // open addressing; a record's number plus one
	taken   []uint16               // the places of the index that are in use

	// Only for a log:
	logged      []span // stored in the mapping, and to be copied from there
	loggedBytes uint64
	synced      []span // durable already, so no earlier record may be replayed over them
}

func newBatch() *batch { return &batch{records: make([]byte, 0, maxRecords*recordSize)} }

func (b *batch) empty() bool { return len(b.records) == 0 && len(b.logged) == 0 && len(b.synced) == 0 }

func (b *batch) crowded() bool {
	return len(b.taken) > crowdedRecords || b.loggedBytes > crowdedBytes || len(b.logged)+len(b.synced) > crowdedSpans
}

// find returns the batch's copy of a line, or else the place in the index where it belongs.
func (b *batch) find(offset uint64) (*Line, uint16) {
	const goldenRatio = 0x9e3779b97f4a7c15
	for place := uint16(offset * goldenRatio >> (64 - indexBits)); ; place++ {
		place %= uint16(len(b.index))
		number := int(b.index[place])
		if number == 0 {
			return nil, place
		}
		if record := b.records[(number-1)*recordSize:]; le.Uint64(record) == offset {
			return (*Line)(record[8:]), place
		}
	}
}

func (b *batch) add(place uint16, offset uint64, contents *Line) *Line {
	start := len(b.records)
	b.records = b.records[:start+recordSize] // Never reallocated: callers hold pointers into it.
	le.PutUint64(b.records[start:], offset)
	line := (*Line)(b.records[start+8:])
	*line = *contents
	b.taken = append(b.taken, place)
	b.index[place] = uint16(len(b.taken))
	return line
}

func (b *batch) reset() {
	for _, place := range b.taken {
		b.index[place] = 0
	}
	b.records, b.taken, b.logged, b.synced, b.loggedBytes = b.records[:0], b.taken[:0], b.logged[:0], b.synced[:0], 0
}

// applyRecords stores records in the mapping, and flushes them if there is a memory to flush them in.
func applyRecords(mapping, records []byte, memory Memory) {
	for ; len(records) > 0; records = records[recordSize:] {
		line := mapping[le.Uint64(records):][:LineSize]
		*(*Line)(line) = Line(records[8:])
		if memory != nil {
			memory.Flush(line)
		}
	}
}

// writable reports whether a transaction can have changed s.
func writable(s span, poolSize int) bool {
	return s.end() >= s.offset &&
		(s.offset >= RootStart && s.end() <= journalStart || s.offset >= DataStart && s.end() <= uint64(poolSize))
}
