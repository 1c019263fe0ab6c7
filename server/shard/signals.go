package shard

import (
	"fmt"

	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/store"
)

var signalNames = map[link.Flags]string{link.PostPut: "post-put", link.PostGet: "post-get", link.PostErase: "post-erase"}

func signalsNamed(names []string) (signals link.Flags) {
	for signal, name := range signalNames {
		for _, wanted := range names {
			if wanted == name {
				signals |= signal
			}
		}
	}
	return signals
}

// newSignal returns a signal that is not queued yet, or nil if the plugins do not want it.
func (c *conn) newSignal(p *pool, signal link.Flags, key []byte) *invocation {
	if c.shard.signals&signal == 0 || store.IsMemory(key) {
		return nil
	}
	x, _ := c.shard.pluginsOf(p) // Only a shard with plugins has signals.
	v := c.newInvocation(x, key)
	v.flags, v.request = v.flags|signal, append(append(v.request, "ADO::Signal::"...), signalNames[signal]...)
	return v
}

// signalWrite tells the plugins of a write that has just been made, and leaves the reply to that. It reports
// whether they wanted to know. The lock is taken at once, so they see this very write.
func (c *conn) signalWrite(p *pool, key, renamedTo []byte) bool {
	signal := link.PostPut
	if c.request.Op == wire.OpErase || c.request.Op == wire.OpRename {
		signal = link.PostErase
	}
	var first *invocation
	last := c.newSignal(p, signal, key)
	if c.request.Op == wire.OpRename {
		if string(key) == string(renamedTo) {
			return false
		}
		if put := c.newSignal(p, link.PostPut, renamedTo); last == nil {
			last = put
		} else {
			first = put
		}
	}
	if last == nil {
		return false
	}
	if first != nil {
		first.paired, last.first = true, first
		first.plugins.enqueue(first)
	}
	last.applied, last.ticket = true, p.store.Newest()
	c.shard.setWorking(p)
	c.submit(last)
	return true
}

// signalRead returns nil once the plugins have heard of a read that is about to succeed.
func (c *conn) signalRead(p *pool, key []byte) error {
	if c.notice == nil {
		if len(c.pins) > 0 { // A call ahead in the queue may be waiting for one of them.
			return store.ErrAgain
		}
		v := c.newSignal(p, link.PostGet, key)
		if v == nil {
			return nil
		}
		if err := c.awaitTurn(&v.plugins.locks, v.target.hash); err != nil || v.plugins.crowded() {
			return store.ErrAgain
		}
		v.caller, c.notice = c, v
		v.plugins.enqueue(v)
	}
	if !c.notice.finished {
		return store.ErrAgain
	}
	return c.notice.err
}

func (c *conn) dropNotice() {
	if v := c.notice; v != nil {
		if v.caller, c.notice = nil, nil; !v.finished {
			v.plugins.giveUp(v, errAbandoned)
		}
	}
}

func signalFailure(v *invocation, err error) error {
	if v.flags&link.PostGet != 0 {
		return fmt.Errorf("the post-get signal failed: %w", err)
	}
	return fmt.Errorf("the write was made, but its signal failed: %w", err)
}
