package pmem

// Format turns a new file into a pool. fill sets the engine's lines in the mapping, and clears whatever
// else it needs to be zero.
func Format(file File, medium Medium, label Label, fill func()) error {
	start := file.Bytes()[:DataStart]
	file.Clear(start)
	label.write(start)
	Publish(start[stateAt:], uint64(newState(stateWhole, 0)))
	fill()
	return persist(file, medium, start[:journalStart])
}

func persist(file File, medium Medium, b []byte) error {
	if !medium.IsDAX() {
		return file.Sync(b).Wait()
	}
	file.Flush(b)
	file.Fence()
	return nil
}

// Recovery is a volume that is being opened. After Redo its engine checks it, and then calls Begin.
type Recovery struct {
	*Volume
	// Suspect is set when the machine went down while the pool's pages were not all on the medium.
	Suspect bool
	Redone  Redone

	folder  Folder
	logName string
	state   state
}

// Redone says what a recovery had to do. It is zero for a pool that was closed in good order, and on DAX and tmpfs
// also for one whose server ended between two transactions.
type Redone struct {
	LeftOpen     bool // the pool was not closed in good order
	Transactions int  // from the log or the journal
	Bytes        int  // that those have written
	RangeWrites  int  // that the engine has finished
}

// NewRecovery takes over file, whose log has the given name if it has one.
func NewRecovery(folder Folder, file File, logName string) *Recovery {
	v := &Volume{file: file, medium: folder.Medium(), persistent: folder.Persistent(), mapping: file.Bytes(), open: newBatch()}
	if v.medium.IsDAX() {
		v.flusher = file
	}
	return &Recovery{Volume: v, folder: folder, logName: logName}
}

// Redo brings the mapping up to the last durable transaction, from the journal or the log.
func (r *Recovery) Redo() (err error) {
	if r.Label, err = ReadLabel(r.mapping); err != nil {
		return err
	}
	if len(r.mapping) < DataStart {
		return Corrupt("its file is cut short, at %d bytes", len(r.mapping))
	}
	r.state = state(le.Uint64(r.mapping[stateAt:]))
	if err := r.state.check(); err != nil {
		return err
	}
	r.Suspect = r.state.kind() == stateExposed && r.state != newState(stateExposed, r.folder.Boot())
	r.Redone.LeftOpen = r.state.kind() != stateWhole
	if r.state.kind() != stateLogged {
		return r.recoverJournal(&r.Redone)
	}
	file, err := r.folder.OpenLog(r.logName, 0)
	if err != nil {
		return err
	}
	r.log = &redoLog{file: file}
	return r.log.replay(r.Identity, r.mapping, &r.Redone)
}

// Begin readies the volume for transactions. With power set, they survive a power loss if the medium can.
func (r *Recovery) Begin(power bool) error {
	logged := power && r.medium == OrdinaryFile
	// Nothing may depend on the old log, or on unsynced pages, once the state says otherwise.
	if logged || r.log != nil {
		if err := persist(r.file, r.medium, r.mapping); err != nil {
			return err
		}
	}
	if logged {
		return r.beginLog()
	}
	r.closeLog()
	next := newState(stateWhole, 0)
	if r.exposed = r.medium == OrdinaryFile; r.exposed {
		next = newState(stateExposed, r.folder.Boot())
	}
	return r.setState(next)
}

func (r *Recovery) beginLog() error {
	if r.log == nil {
		file, err := r.folder.OpenLog(r.logName, logSize(len(r.mapping)))
		if err != nil {
			return err
		}
		r.log = &redoLog{file: file}
		if err := r.folder.Sync(); err != nil {
			return err
		}
	}
	if err := r.log.begin(r.Identity); err != nil {
		return err
	}
	r.spare, r.exposed = newBatch(), true
	return r.setState(newState(stateLogged, 0))
}

// setState does not skip a state that seems to be set: a killed server may have left it in the cache.
func (v *Volume) setState(s state) error {
	return persist(v.file, v.medium, Publish(v.mapping[stateAt:], uint64(s)))
}

// Close makes everything durable, so that the pool's file is whole without its log, and lets go of it.
func (v *Volume) Close() error {
	defer v.Abandon()
	if err := v.Drain(); err != nil || !v.exposed {
		return err
	}
	if err := persist(v.file, v.medium, v.mapping); err != nil {
		return err
	}
	return v.setState(newState(stateWhole, 0))
}

// Abandon lets go of the files as a killed server would.
func (v *Volume) Abandon() {
	v.closeLog()
	v.file.Close()
}

func (v *Volume) closeLog() {
	if v.log != nil {
		if v.log.write != nil {
			_ = v.log.write.Wait() // Only so that it no longer uses the descriptor and the buffer.
		}
		v.log.file.Close()
		v.log = nil
	}
}
