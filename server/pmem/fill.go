package pmem

const (
	// LoggedLimit is the most that goes through the log. More is written once, and synced where it lies.
	LoggedLimit = 256 << 10

	fillSlice      = 256 << 10 // stays in the cache between its arrival and its checksum
	hastenEvery    = 4 << 20
	maxSpareBounce = 4
)

// Fill writes a long range piece by piece. No durable state may depend on the range until Join.
type Fill struct {
	volume   *Volume
	whole    span
	done     uint64 // how much is in the file
	bounce   []byte // its length is what waits in it; nil when pieces go straight to the mapping
	hastened uint64
	sync     Job
	unlogged bool
}

// StartFill makes f the writer of size bytes at offset.
func (v *Volume) StartFill(f *Fill, offset, size uint64) {
	*f = Fill{volume: v, whole: span{offset, size}}
	// A store to a clean page costs a fault, which write(2) avoids. On DAX, a copy can bypass the cache.
	if f.syncedInPlace() || v.medium.IsDAX() {
		if last := len(v.bounces) - 1; last >= 0 {
			f.bounce, v.bounces = v.bounces[last], v.bounces[:last]
		} else {
			f.bounce = make([]byte, 0, fillSlice)
		}
	}
}

func (f *Fill) syncedInPlace() bool {
	return f.volume.log != nil && (f.whole.size > LoggedLimit || f.unlogged)
}

// SyncInPlace keeps a short range out of the log. It comes before Ready.
func (f *Fill) SyncInPlace() { f.unlogged = f.whole.size > 0 }

// Buffer returns where the next bytes go. It is empty once they have all come.
func (f *Fill) Buffer() []byte {
	room := min(f.whole.size-f.done, fillSlice)
	if f.bounce != nil {
		return f.bounce[len(f.bounce):room]
	}
	return f.volume.mapping[f.whole.offset+f.done:][:room]
}

// Advance takes the first n bytes of Buffer. A failure is the volume's Fault.
func (f *Fill) Advance(n int) {
	if f.bounce == nil {
		f.done += uint64(n)
		return
	}
	if f.bounce = f.bounce[:len(f.bounce)+n]; len(f.Buffer()) > 0 {
		return
	}
	v, at := f.volume, f.whole.offset+f.done
	f.done += uint64(len(f.bounce))
	if v.medium.IsDAX() {
		v.file.Copy(v.mapping[at:], f.bounce)
	} else if v.fault == nil {
		v.Fail(v.file.Write(at, f.bounce))
	}
	f.bounce = f.bounce[:0]
	if f.syncedInPlace() && f.done-f.hastened >= hastenEvery && f.done < f.whole.size {
		v.file.Hasten(f.whole.offset+f.hastened, f.done-f.hastened)
		f.hastened = f.done
	}
	if f.done == f.whole.size { // Many fills may wait for one commit.
		f.End()
	}
}

// Landed replaces Buffer and Advance where a device has put the next n bytes in the mapping. It returns them.
func (f *Fill) Landed(n uint64) []byte {
	landed := f.volume.mapping[f.whole.offset+f.done:][:n]
	f.volume.file.Flush(landed) // The device may have written no further than the processor's cache.
	f.done += n
	return landed
}

// Ready is for when all the bytes have come. It reports whether Join may follow. A failure is the
// volume's Fault.
func (f *Fill) Ready() bool {
	if !f.syncedInPlace() {
		return true
	}
	if f.sync == nil {
		f.sync = f.volume.file.Sync(f.volume.mapping[f.whole.offset:f.whole.end()])
	}
	done, err := f.sync.Poll()
	f.volume.Fail(err)
	return done && err == nil
}

// Wait blocks until Ready holds or the volume has failed.
func (f *Fill) Wait() {
	if !f.Ready() {
		f.volume.Fail(f.sync.Wait())
	}
}

// Join makes the range part of the open transaction, and ends the fill.
func (f *Fill) Join() {
	if f.syncedInPlace() {
		f.volume.open.synced = append(f.volume.open.synced, f.whole)
	} else {
		f.volume.logLater(f.whole)
	}
	f.End()
}

// End gives up the fill's buffer.
func (f *Fill) End() {
	if v := f.volume; f.bounce != nil && len(v.bounces) < maxSpareBounce {
		v.bounces = append(v.bounces, f.bounce[:0])
	}
	f.bounce = nil
}
