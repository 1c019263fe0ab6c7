package hstore

import (
	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/pmem"
)

const (
	maxIntents  = 32
	intentsEnd  = intentsAt + maxIntents*pmem.LineSize
	intentSumAt = 24
)

// intent is a line that promises a copy. An unused one is all zero. The heap does not record its source:
// after a crash, the copy is made before anything is allocated.
type intent struct {
	source uint64
	target span
}

func (in intent) encode(line *pmem.Line) {
	line.SetWord(0, in.source)
	line.SetWord(8, in.target.offset)
	line.SetWord(16, in.target.size)
	line.SetWord(intentSumAt, xxh3.Hash(line[:intentSumAt]))
}

func (in intent) from(mapping []byte) []byte { return span{in.source, in.target.size}.in(mapping) }

// freeIntent returns the offset of an unused intent, or 0.
func (p *Pool) freeIntent() uint64 {
	for at := uint64(intentsAt); at < intentsEnd; at += pmem.LineSize {
		if *p.volume.Line(at) == (pmem.Line{}) {
			return at
		}
	}
	return 0
}

// readIntents returns the intents that a crash left, by their offsets.
func (p *Pool) readIntents() (map[uint64]intent, error) {
	intents := map[uint64]intent{}
	for at := uint64(intentsAt); at < intentsEnd; at += pmem.LineSize {
		line := p.volume.Line(at)
		if *line == (pmem.Line{}) {
			continue
		}
		in := intent{line.Word(0), span{line.Word(8), line.Word(16)}}
		var encoded pmem.Line
		if in.encode(&encoded); encoded != *line || !in.target.within(p.root.size) || !(span{in.source, in.target.size}).within(p.root.size) {
			return nil, pmem.Corrupt("the record of an unfinished range write fails its checksum")
		}
		intents[at] = in
	}
	return intents, nil
}

// keepIntents makes the copies and durably clears the intents, in their order so that a crash repeats.
func (p *Pool) keepIntents(intents map[uint64]intent) error {
	for at := uint64(intentsAt); at < intentsEnd; at += pmem.LineSize {
		in, found := intents[at]
		if !found {
			continue
		}
		var fill pmem.Fill
		p.volume.StartFill(&fill, in.target.offset, in.target.size)
		for rest := in.from(p.volume.Bytes()); len(rest) > 0; {
			n := copy(fill.Buffer(), rest)
			fill.Advance(n)
			rest = rest[n:]
		}
		fill.Wait()
		fill.Join()
		clear(p.volume.Edit(at)[:])
		if err := p.drain(); err != nil {
			return err
		}
	}
	return nil
}
