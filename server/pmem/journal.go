package pmem

import "github.com/zeebo/xxh3"

// The journal makes a transaction atomic where stores can be ordered: on DAX, and against a killed
// process. It is a commit word, which holds a count and a checksum, and then records to redo.
const (
	journalRecordsAt = journalStart + LineSize
	countBits        = 16
)

func commitWord(records []byte) uint64 {
	return xxh3.Hash(records)<<countBits | uint64(len(records)/recordSize)
}

func (v *Volume) commitToJournal(records []byte) {
	v.file.Copy(v.mapping[journalRecordsAt:], records)
	v.file.Fence() // The values that the records point to are durable now too.
	v.file.Flush(Publish(v.mapping[journalStart:], commitWord(records)))
	v.file.Fence()
	v.redoJournal(records)
}

func (v *Volume) redoJournal(records []byte) {
	applyRecords(v.mapping, records, v.flusher)
	v.file.Fence()
	v.file.Flush(Publish(v.mapping[journalStart:], 0))
	v.file.Fence()
}

func (v *Volume) recoverJournal(redone *Redone) error {
	// A killed server may have left the word in the cache, where a power loss could still change it.
	v.file.Flush(v.mapping[journalStart:][:8])
	v.file.Fence()
	word := le.Uint64(v.mapping[journalStart:])
	if word == 0 {
		return nil
	}
	count := min(word%(1<<countBits), maxRecords)
	records := v.mapping[journalRecordsAt:][:count*recordSize]
	if commitWord(records) != word {
		return Corrupt("its journal fails its checksum")
	}
	for rest := records; len(rest) > 0; rest = rest[recordSize:] {
		if !writable(span{le.Uint64(rest), LineSize}, len(v.mapping)) {
			return Corrupt("its journal points outside its file, which may be cut short")
		}
	}
	v.redoJournal(records)
	redone.Transactions, redone.Bytes = 1, int(count)*LineSize
	return nil
}
