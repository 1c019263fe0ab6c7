package mcas

import "sync"

// Retain keeps the view's bytes mapped, even after Close, until release is called. It is for code that hands
// their address to something whose end it cannot see. After Close they may change at any time, but reading them
// does not crash. Call it before Close.
func (v *View) Retain() (release func()) {
	if v.mapping == nil || v.closed.Load() {
		return func() {}
	}
	v.mapping.users.Add(1)
	return sync.OnceFunc(v.mapping.release)
}
