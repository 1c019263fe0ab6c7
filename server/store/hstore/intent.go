package hstore

import (
	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

const (
	maxIntents   = 32
	intentsEnd   = intentsAt + maxIntents*pmem.LineSize
	intentSumAt  = 24
	intentListAt = 32
)

// intent is a line that promises a copy. An unused one is all zero. The heap does not record its source:
// after a crash, the copy is made before anything is allocated.
type intent struct {
	source uint64
	target span
	// list, unless it is 0, is the length of a source that holds ranges of the target, each with a header.
	list uint64
}

func (in intent) encode(line *pmem.Line) {
	line.SetWord(0, in.source)
	line.SetWord(8, in.target.offset)
	line.SetWord(16, in.target.size)
	line.SetWord(intentSumAt, xxh3.HashSeed(line[:intentSumAt], in.list))
	line.SetWord(intentListAt, in.list)
}

func (in intent) from() span {
	if in.list != 0 {
		return span{in.source, in.list}
	}
	return span{in.source, in.target.size}
}

// piece is one range of an intent. The zero piece comes before the first.
type piece struct {
	target span
	bytes  []byte
	next   uint64 // where the next one starts, within the source
}

func (in intent) endsWith(pc piece) bool { return pc.next == in.from().size }

// after returns the piece that follows pc, unless that is not within the target and beyond pc.
func (in intent) after(pc piece, mapping []byte) (piece, bool) {
	rest := in.from().in(mapping)[pc.next:]
	if in.list == 0 {
		return piece{in.target, rest, in.target.size}, true
	}
	if len(rest) < store.RangeHeaderSize {
		return piece{}, false
	}
	offset, size := le.Uint64(rest), le.Uint64(rest[8:])
	rest = rest[store.RangeHeaderSize:]
	if size == 0 || size > uint64(len(rest)) || offset > in.target.size || size > in.target.size-offset ||
		in.target.offset+offset < pc.target.offset+pc.target.size {
		return piece{}, false
	}
	return piece{span{in.target.offset + offset, size}, rest[:size], pc.next + store.RangeHeaderSize + size}, true
}

var errIntent = pmem.Corrupt("the record of an unfinished range write fails its checksum")

// each visits the pieces of an intent that a crash left.
func (in intent) each(mapping []byte, visit func(piece) error) error {
	for pc, ok := (piece{}), false; !in.endsWith(pc); {
		if pc, ok = in.after(pc, mapping); !ok {
			return errIntent
		}
		if err := visit(pc); err != nil {
			return err
		}
	}
	return nil
}

// freeIntent returns the offset of an unused intent, or 0.
func (p *Pool) freeIntent() uint64 {
	for at := uint64(intentsAt); at < intentsEnd; at += pmem.LineSize {
		if *p.volume.Line(at) == (pmem.Line{}) {
			return at
		}
	}
	return 0
}

func (p *Pool) freeIntents() int {
	free := maxIntents
	for _, pa := range p.patches {
		if pa.stage >= awaitingIntent {
			free--
		}
	}
	return free
}

// readIntents returns the intents that a crash left, by their offsets.
func (p *Pool) readIntents() (map[uint64]intent, error) {
	intents := map[uint64]intent{}
	for at := uint64(intentsAt); at < intentsEnd; at += pmem.LineSize {
		line := p.volume.Line(at)
		if *line == (pmem.Line{}) {
			continue
		}
		in := intent{line.Word(0), span{line.Word(8), line.Word(16)}, line.Word(intentListAt)}
		var encoded pmem.Line
		if in.encode(&encoded); encoded != *line || !in.target.within(p.root.size) || !in.from().within(p.root.size) {
			return nil, errIntent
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
		if err := in.each(p.volume.Bytes(), p.copyNow); err != nil {
			return err
		}
		clear(p.volume.Edit(at)[:])
		if err := p.drain(); err != nil {
			return err
		}
	}
	return nil
}

func (p *Pool) copyNow(pc piece) error {
	if p.volume.Crowded() {
		if err := p.drain(); err != nil {
			return err
		}
	}
	var fill pmem.Fill
	p.volume.StartFill(&fill, pc.target.offset, pc.target.size)
	for rest := pc.bytes; len(rest) > 0; {
		n := copy(fill.Buffer(), rest)
		fill.Advance(n)
		rest = rest[n:]
	}
	fill.Wait()
	fill.Join()
	return nil
}
