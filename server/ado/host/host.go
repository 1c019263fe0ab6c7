// Package host is the process that runs a pool's plugins.
//
// It maps the pool, closes the descriptor and seals its sandbox, all before any plugin's code is loaded. From
// then on the shard trusts nothing that it says.
package host

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/ado/native"
	"github.com/mcas-go/mcas/server/ado/personality/passthru"
	"github.com/mcas-go/mcas/server/ado/personality/tensor"
	"github.com/mcas-go/mcas/server/ado/personality/versioning"
	"github.com/mcas-go/mcas/server/ado/sandbox"
	"github.com/mcas-go/mcas/server/pmem"
)

var bundled = map[string]ado.Launcher{"passthru": passthru.Launch, "versioning": versioning.Launch, "tensor": tensor.Launch}

type layer struct {
	ado.Plugin
	name string
}

type host struct {
	setup   link.Setup
	control *os.File
	layers  []layer
	pool    *mapping
	shard   channel
	work    work
	kept    map[string]bool // the keys whose locks outlast their calls
	events  []link.Event    // that came during a callback
}

// Main is the host, given the arguments after link.Command.
func Main(args []string) error {
	if len(args) > 0 {
		var policy sandbox.Policy
		if err := json.Unmarshal([]byte(args[0]), &policy); err != nil {
			return fmt.Errorf("%s is for the server's own use: %w", link.Command, err)
		}
		if err := dropInherited(); err != nil {
			return err
		}
		return sandbox.Enter(policy, []string{os.Args[0], link.Command})
	}
	runtime.LockOSThread()                            // Plugins may keep state in their thread.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 2)) // The server must be heard while one computes.
	h := &host{control: os.NewFile(link.ControlFD, "control"), kept: map[string]bool{}}
	orders := json.NewDecoder(h.control)
	if err := orders.Decode(&h.setup); err != nil {
		return fmt.Errorf("%s is for the server's own use: %w", link.Command, err)
	}
	err := h.confine()
	if err == nil {
		go h.obey(orders)
		err = h.launch()
	}
	if err != nil {
		h.shutDown()
		h.report(link.Report{Error: err.Error()})
		return nil
	}
	h.report(link.Report{Launched: true})
	if h.setup.Purpose == link.Serve {
		h.serve()
	}
	h.shutDown()
	return nil
}

func (h *host) report(report link.Report) {
	_ = json.NewEncoder(h.control).Encode(report) // Without the server, obey ends the process.
}

func (h *host) confine() (err error) {
	limit := h.setup.MemoryLimit
	if h.setup.Purpose == link.Serve {
		h.pool, err = mapPool(link.PoolFD, &h.setup)
		if err = errors.Join(err, unix.Close(link.PoolFD)); err != nil {
			return fmt.Errorf("cannot map the pool: %w", err)
		}
		h.report(link.Report{Windows: h.pool.addresses()})
		_ = unix.SetNonblock(link.RingsFD, true) // Connected reports a bad descriptor.
		h.shard.conn = shm.Join(link.RingsFD)
		if err := h.shard.conn.Connected(); err != nil {
			return err
		}
		limit += uint64(len(h.pool.base)) // Holes count against it, used or not. The server watches real use.
	}
	return sandbox.Seal(h.setup.Network, limit)
}

// obey unmaps what the table is about to take.
func (h *host) obey(orders *json.Decoder) {
	for {
		var run pmem.Run
		if orders.Decode(&run) != nil || h.pool.hide(run) != nil {
			os.Exit(1)
		}
		h.report(link.Report{})
	}
}

func (h *host) launch() error {
	h.setup.Pool.Name = string(h.setup.PoolName)
	for i, plugin := range h.setup.Plugins {
		launcher, err := h.load(plugin)
		if err != nil {
			return fmt.Errorf("plugin %q cannot be loaded: %w", plugin.Name, err)
		}
		if h.setup.Purpose == link.TryLoading && plugin.Language != link.Bundled { // Ours can check their parameters.
			continue
		}
		launched, err := launcher(ado.Launch{Pool: h.setup.Pool, Params: h.setup.Params, Layer: i})
		if err != nil {
			return fmt.Errorf("plugin %q failed to launch: %w", plugin.Name, err)
		}
		h.layers = append(h.layers, layer{launched, plugin.Name})
	}
	if h.setup.Purpose == link.TellOfDeletion {
		tell(h.layers, ado.DeletionListener.PoolDeleted)
	}
	return nil
}

func (h *host) load(plugin link.Plugin) (ado.Launcher, error) {
	switch plugin.Language {
	case link.Native:
		return native.Load(plugin.Target)
	case link.Python:
		return h.setup.Python.Load(plugin.Target)
	}
	return bundled[plugin.Target], nil
}

// tell gives an upcall to the layers that take it.
func tell[Listener any](layers []layer, upcall func(Listener)) {
	for _, l := range layers {
		if listener, ok := l.Plugin.(Listener); ok {
			upcall(listener)
		}
	}
}

func (h *host) shutDown() { tell(h.layers, ado.ShutdownListener.Shutdown) }

// serve takes calls until the shard closes the rings.
func (h *host) serve() {
	w := &h.work
	w.host = h
	for h.shard.next() {
		switch m := &h.shard.message; m.Kind {
		case link.Detached:
			w.takeDetached()
		case link.Work:
			w.run()
		default:
			h.takeAside()
		}
		for len(h.events) > 0 && w.detached == nil {
			event := h.events[0]
			h.events = h.events[1:]
			tell(h.layers, func(l ado.ClusterListener) { l.ClusterEvent(event.Sender, event.Kind, event.Message) })
		}
	}
}

// takeAside deals with a message that is not part of the current call.
func (h *host) takeAside() {
	switch m := &h.shard.message; m.Kind {
	case link.Supplement:
		h.shard.read(h.pool.base[m.Offset:][:m.Size])
	case link.ClusterEvent:
		var event link.Event
		_ = json.Unmarshal(h.shard.payload(), &event) // It is the shard's.
		h.events = append(h.events, event)
	default:
		h.shard.skip(m.Size)
	}
}
