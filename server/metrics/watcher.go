package metrics

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/mcas-go/mcas/server/shard"
)

// patience is how long a shard's thread may take to answer.
const patience = 2 * time.Second

type phase string

const (
	starting phase = "starting"
	serving  phase = "serving"
	stopping phase = "stopping"
)

// watcher asks the shards for their figures, only while they may be asked.
type watcher struct {
	stopped context.Context
	cancel  context.CancelFunc

	inUse  sync.RWMutex // read-locked while the shards are being asked
	shards []*shard.Shard

	checkLock sync.Mutex
	check     func() health // the one under way, or nil
}

func newWatcher() *watcher {
	w := &watcher{}
	w.stopped, w.cancel = context.WithCancel(context.Background())
	return w
}

func (w *watcher) serve(shards []*shard.Shard) {
	w.inUse.Lock()
	defer w.inUse.Unlock()
	w.shards = shards
}

// stop cuts short the questions under way, and waits for them.
func (w *watcher) stop() {
	w.cancel()
	w.serve(nil)
}

// snapshots has nil for a shard that did not answer in time. It is empty unless the phase is serving.
func (w *watcher) snapshots() (phase, []*shard.Snapshot) {
	w.inUse.RLock()
	defer w.inUse.RUnlock()
	ctx, cancel := context.WithTimeout(w.stopped, patience)
	defer cancel()
	snapshots := make([]*shard.Snapshot, len(w.shards))
	var group sync.WaitGroup
	for i, asked := range w.shards {
		group.Go(func() { snapshots[i], _ = asked.Snapshot(ctx) }) // The only error is the context's.
	}
	group.Wait()
	switch {
	case w.stopped.Err() != nil:
		return stopping, nil
	case w.shards == nil:
		return starting, nil
	}
	return serving, snapshots
}

type health struct {
	phase  phase
	silent []int // shards
}

func (h health) String() string {
	if len(h.silent) > 0 {
		return fmt.Sprintf("no answer within %v from shards %v", patience, h.silent)
	}
	return string(h.phase)
}

// health lets checks that overlap share one answer, so that none has to be refused to spare the shards.
func (w *watcher) health() health {
	w.checkLock.Lock()
	if w.check == nil {
		w.check = sync.OnceValue(w.checkNow)
	}
	check := w.check
	w.checkLock.Unlock()
	return check()
}

func (w *watcher) checkNow() health {
	now, snapshots := w.snapshots()
	state := health{phase: now}
	for i, snapshot := range snapshots {
		if snapshot == nil {
			state.silent = append(state.silent, i)
		}
	}
	w.checkLock.Lock()
	defer w.checkLock.Unlock()
	w.check = nil
	return state
}
