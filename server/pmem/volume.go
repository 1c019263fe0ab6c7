package pmem

// Ticket numbers a volume's transactions, from 1.
type Ticket uint64

// Volume is a pool's memory with transactions on it. It belongs to one thread.
//
// Edits gather in an open transaction, in DRAM, and reach the mapping only once they are durable. So the
// mapping always holds a state that a crash cannot undo, and readers use it as it is. Writers use Line,
// which sees the transactions that are still under way.
type Volume struct {
	Label
	file       File
	medium     Medium
	persistent bool
	mapping    []byte
	flusher    Memory   // nil unless lines must be flushed
	log        *redoLog // nil unless the mapping's pages can be lost
	exposed    bool     // Close must sync the file

	open, spare *batch
	flying      *batch // in the log's hands
	durable     Ticket
	fault       error
	bounces     [][]byte
}

// Bytes returns the durable state. A slice of it stays valid until Close.
func (v *Volume) Bytes() []byte { return v.mapping }

// File returns the file that holds the volume.
func (v *Volume) File() File { return v.file }

// Medium returns what the volume is stored on.
func (v *Volume) Medium() Medium { return v.medium }

// Survives names the worst that a durable transaction survives.
func (v *Volume) Survives() string { return Survives(v.medium, v.persistent, v.log != nil) }

// Survives names the worst that a medium's writes survive, given Folder.Persistent and the wish to survive power loss.
func Survives(medium Medium, persistent, power bool) string {
	switch {
	case medium == DRAM:
		return "nothing"
	case persistent && (medium.IsDAX() || power):
		return "power"
	}
	return "process"
}

// Resize makes the volume the first size bytes of its file. The rest is only reserved, and may be given back.
func (v *Volume) Resize(size uint64) { v.mapping = v.file.Prefix(size) }

// Source returns how another process can map the volume, without the space that is only reserved.
func (v *Volume) Source() (Source, error) {
	source, err := v.file.Source()
	var runs []Run
	left := uint64(len(v.mapping))
	for _, run := range source.Runs {
		run.Size = min(run.Size, left)
		if run.Size > 0 {
			runs = append(runs, run)
		}
		left -= run.Size
	}
	source.Runs = runs
	return source, err
}

// Line returns the newest contents of the line at offset. Do not change them, or keep them past a Commit.
func (v *Volume) Line(offset uint64) *Line {
	if len(v.open.taken) > 0 {
		if line, _ := v.open.find(offset); line != nil {
			return line
		}
	}
	return v.lineBeforeOpen(offset)
}

func (v *Volume) lineBeforeOpen(offset uint64) *Line {
	if v.flying != nil {
		if line, _ := v.flying.find(offset); line != nil {
			return line
		}
	}
	return (*Line)(v.mapping[offset:])
}

// Edit returns the line at offset as part of the open transaction, to be changed before the next Commit.
func (v *Volume) Edit(offset uint64) *Line {
	line, place := v.open.find(offset)
	if line == nil {
		line = v.open.add(place, offset, v.lineBeforeOpen(offset))
	}
	return line
}

// Write stores up to LoggedLimit bytes in space that no durable state uses, and no edit under way. They
// are in the mapping at once, and durable with the open transaction.
func (v *Volume) Write(offset uint64, data []byte) {
	v.file.Copy(v.mapping[offset:][:len(data)], data)
	v.logLater(span{offset, uint64(len(data))})
}

func (v *Volume) logLater(s span) {
	if v.log != nil {
		v.open.logged = append(v.open.logged, s)
		v.open.loggedBytes += s.size
	}
}

// Crowded reports whether the open transaction must be committed before another operation joins it.
func (v *Volume) Crowded() bool { return v.open.crowded() }

// Room returns how many more lines the open transaction can edit.
func (v *Volume) Room() int { return maxRecords - len(v.open.taken) }

// Durable returns the newest transaction that is durable.
func (v *Volume) Durable() Ticket { return v.durable }

// Open returns the ticket that the open transaction will have.
func (v *Volume) Open() Ticket {
	if v.flying != nil {
		return v.durable + 2
	}
	return v.durable + 1
}

// Newest returns the transaction that must be durable before anything seen through Line is.
func (v *Volume) Newest() Ticket {
	if v.open.empty() {
		return v.Open() - 1
	}
	return v.Open()
}

// Busy reports whether Commit has more to do.
func (v *Volume) Busy() bool {
	return v.fault == nil && (!v.open.empty() || v.log != nil && v.log.busy())
}

// Fault returns why the volume commits nothing more, or nil.
func (v *Volume) Fault() error { return v.fault }

// Fail stops the volume for good. After a failed write or sync, the kernel may have dropped the pages and
// will report success next time, so trying again would lose data silently.
func (v *Volume) Fail(err error) {
	if v.fault == nil {
		v.fault = err
	}
}

// Commit moves the transactions on as far as it can without blocking. Call it between operations.
func (v *Volume) Commit() {
	switch {
	case v.fault != nil:
	case v.log != nil:
		v.Fail(v.commitToLog())
	case !v.open.empty():
		if v.medium == DRAM {
			applyRecords(v.mapping, v.open.records, nil)
		} else {
			v.commitToJournal(v.open.records)
		}
		v.open.reset()
		v.durable++
	}
}

func (v *Volume) commitToLog() error {
	landed, err := v.log.poll()
	if err != nil {
		return err
	}
	if landed {
		applyRecords(v.mapping, v.flying.records, nil)
		v.flying.reset()
		v.spare, v.flying = v.flying, nil
		v.log.applied = v.log.head
		le.PutUint64(v.mapping[appliedAt:], v.log.head.sequence^v.log.anchor.seed)
		v.durable++
	}
	if err := v.log.checkpoint(v.file, v.mapping); err != nil || v.open.empty() {
		return err
	}
	if v.log.append(v.open, v.mapping) {
		v.flying, v.open, v.spare = v.open, v.spare, nil
		return nil
	}
	return v.log.checkpoint(v.file, v.mapping) // It may have found the log full.
}

// Drain blocks until every transaction is durable.
func (v *Volume) Drain() error {
	for v.Commit(); v.Busy(); v.Commit() {
		v.log.wait()
	}
	return v.fault
}
