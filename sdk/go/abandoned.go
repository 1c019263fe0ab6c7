package mcas

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/mcas-go/mcas/internal/wire"
)

// abandoned lists a session's lanes that were closed with a write in doubt. The shard may not have noticed
// yet, and could apply that write after a later one. So the next write first has it drop those lanes.
type abandoned struct {
	any   atomic.Bool
	lock  sync.Mutex
	lanes []uint64
}

func (a *abandoned) add(lane uint64) {
	a.lock.Lock()
	defer a.lock.Unlock()
	a.lanes = append(a.lanes, lane)
	a.any.Store(true)
}

// dropThrough returns nil once the shard has dropped every lane that was on the list.
func (a *abandoned) dropThrough(c *call, l *lane) *Error {
	a.lock.Lock()
	lanes := slices.Clone(a.lanes)
	a.lock.Unlock()
	for _, number := range lanes {
		if err := l.control(c, op{code: wire.OpDropConnection, offset: number}, nil); err != nil {
			return err
		}
	}
	a.lock.Lock()
	defer a.lock.Unlock()
	a.lanes = slices.DeleteFunc(a.lanes, func(number uint64) bool { return slices.Contains(lanes, number) })
	a.any.Store(len(a.lanes) > 0)
	return nil
}
