package link

import (
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/python"
	"github.com/mcas-go/mcas/server/pmem"
)

// Command is the argument that makes mcas a plugin host. If a sandbox.Policy follows, it enters that first.
const Command = "ado-host"

// The descriptors that a host starts with.
const (
	// ControlFD carries JSON. The server sends a Setup and then runs to unmap. The host sends a Report when it
	// has mapped the pool, when its plugins are launched, and after each run.
	ControlFD = 3 + iota
	RingsFD
	PoolFD
)

// Language says how a plugin is loaded.
type Language string

// The languages.
const (
	Bundled Language = "bundled"
	Native  Language = "native"
	Python  Language = "python"
)

// Plugin is one layer.
type Plugin struct {
	Name     string // as configured
	Language Language
	Target   string // a bundled name, a path, or what python.Interpreter.Load takes
}

// Purpose says why a host is started.
type Purpose string

// The purposes.
const (
	Serve          Purpose = "serve"
	TryLoading     Purpose = "try"
	TellOfDeletion Purpose = "deletion"
)

// Setup is all that a host needs to start.
type Setup struct {
	Purpose     Purpose
	Plugins     []Plugin
	Params      map[string]string
	Python      *python.Interpreter
	Network     bool
	MemoryLimit uint64

	Pool     ado.PoolInfo
	PoolName []byte // JSON would spoil a name that is not UTF-8
	Runs     []pmem.Run
	Device   bool
	Holes    []pmem.Run // not to be mapped; whole granules
}

// Report is a host's word on the control socket.
type Report struct {
	Windows  []uint64 // the addresses at which it has the pool
	Launched bool
	Error    string
}

// Event is a change in the cluster.
type Event struct{ Sender, Kind, Message string }

// Intersect returns the part that two runs share. Its size is 0 if there is none.
func Intersect(a, b pmem.Run) pmem.Run {
	start, end := max(a.Offset, b.Offset), min(a.Offset+a.Size, b.Offset+b.Size)
	return pmem.Run{Offset: start, Size: max(start, end) - start}
}
