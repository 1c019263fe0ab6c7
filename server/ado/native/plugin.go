package native

// #include "bridge.h"
import "C"

import (
	"maps"
	"slices"

	"github.com/mcas-go/mcas/server/ado"
)

// plugin is one launch of a library.
type plugin struct {
	upcalls *C.mcas_ado_plugin_t
	state   C.uintptr_t
}

var _ interface {
	ado.ClusterListener
	ado.DeletionListener
	ado.ShutdownListener
} = (*plugin)(nil)

// keyRoom holds the key of the call in progress.
var keyRoom = array[byte](new(arena), C.MCAS_MAX_KEY_LENGTH)

func launch(upcalls *C.mcas_ado_plugin_t, facts ado.Launch) (ado.Plugin, error) {
	c := &current
	c.lock.Lock()
	c.begin(nil)
	params := array[C.mcas_ado_param_t](&c.given, len(facts.Params)+1)
	for i, name := range slices.Sorted(maps.Keys(facts.Params)) {
		params[i] = C.mcas_ado_param_t{name: c.given.bytes(name), value: c.given.bytes(facts.Params[name])}
	}
	told := &array[C.mcas_ado_launch_t](&c.given, 1)[0]
	*told = C.mcas_ado_launch_t{
		struct_size: C.sizeof_mcas_ado_launch_t,
		host:        &C.native_host,
		call:        c.number,
		pool:        c.given.poolInfo(facts.Pool),
		params:      &params[0],
		param_count: C.uint64_t(len(facts.Params)),
		layer:       C.uint64_t(facts.Layer),
	}
	c.lock.Unlock()

	var state C.uintptr_t
	if err := c.end(C.native_launch(upcalls, told, &state)); err != nil {
		return nil, err
	}
	return &plugin{upcalls, state}, nil
}

// DoWork implements ado.Plugin.
func (p *plugin) DoWork(work ado.Work) error {
	c := &current
	c.lock.Lock()
	c.begin(work)
	*shown = C.mcas_ado_work_t{
		struct_size: C.sizeof_mcas_ado_work_t,
		host:        &C.native_host,
		call:        c.number,
		key:         lend(keyRoom[:copy(keyRoom, work.Key())]),
		request:     lend(work.Request()),
		value:       c.adopt(work.Value()),
		detached:    c.adopt(work.Detached()),
		signal:      C.uint32_t(work.Signal()),
	}
	if work.NewRoot() {
		shown.new_root = 1
	}
	c.lock.Unlock()
	return c.end(C.native_do_work(p.upcalls, p.state, shown))
}

// ClusterEvent implements ado.ClusterListener.
func (p *plugin) ClusterEvent(sender, kind, message string) {
	var texts arena
	defer texts.free()
	C.native_cluster_event(p.upcalls, p.state, texts.text(sender), texts.text(kind), texts.text(message))
}

// PoolDeleted implements ado.DeletionListener.
func (p *plugin) PoolDeleted() { C.native_notify(p.upcalls.pool_deleted, p.state) }

// Shutdown implements ado.ShutdownListener.
func (p *plugin) Shutdown() { C.native_notify(p.upcalls.shutdown, p.state) }
