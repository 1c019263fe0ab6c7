package shard

import (
	"cmp"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/index"
)

// Limits bounds what clients can ask of a shard. A zero field takes its value from DefaultLimits.
type Limits struct {
	Connections, ConnectionsPerClient int
	Pools                             int
	HandlesPerClient, ViewsPerClient  int
	// These three cannot be above their defaults.
	KeyBytes, ValueBytes, ADORequestBytes int
	// CallsInFlight counts a connection's invocations. Other requests are taken one at a time.
	CallsInFlight int
	// BufferedBytes of replies make a connection's requests wait, so that a client that never reads costs little.
	BufferedBytes int
	// ADOBufferedBytes is for the long requests that are arriving and again for the long responses that are leaving.
	ADOBufferedBytes int
	// PatternCost counts the instructions that a regular expression compiles to.
	PatternCost int
	// TimeoutMS cuts longer timeouts short, since a request can hold space or a value until then.
	TimeoutMS int
}

// DefaultLimits are generous.
var DefaultLimits = Limits{
	Connections: 16384, ConnectionsPerClient: 256, Pools: 1024, HandlesPerClient: 4096, ViewsPerClient: 1 << 16,
	KeyBytes: wire.MaxKey, ValueBytes: wire.MaxValue, ADORequestBytes: wire.MaxADORequest,
	CallsInFlight: 256, BufferedBytes: 64 << 10, ADOBufferedBytes: 256 << 20, PatternCost: index.DefaultCost, TimeoutMS: 3_600_000,
}

func (l Limits) orDefaults() Limits {
	d := DefaultLimits
	return Limits{
		Connections: cmp.Or(l.Connections, d.Connections), ConnectionsPerClient: cmp.Or(l.ConnectionsPerClient, d.ConnectionsPerClient),
		Pools: cmp.Or(l.Pools, d.Pools), HandlesPerClient: cmp.Or(l.HandlesPerClient, d.HandlesPerClient),
		ViewsPerClient: cmp.Or(l.ViewsPerClient, d.ViewsPerClient), KeyBytes: cmp.Or(l.KeyBytes, d.KeyBytes),
		ValueBytes: cmp.Or(l.ValueBytes, d.ValueBytes), ADORequestBytes: cmp.Or(l.ADORequestBytes, d.ADORequestBytes),
		CallsInFlight: cmp.Or(l.CallsInFlight, d.CallsInFlight), BufferedBytes: cmp.Or(l.BufferedBytes, d.BufferedBytes),
		ADOBufferedBytes: cmp.Or(l.ADOBufferedBytes, d.ADOBufferedBytes),
		PatternCost:      cmp.Or(l.PatternCost, d.PatternCost), TimeoutMS: cmp.Or(l.TimeoutMS, d.TimeoutMS),
	}
}

// checkStored refuses to store what is past the limits. What was stored before they were lowered stays readable.
func (l *Limits) checkStored(keyBytes int, valueBytes uint64) error {
	switch {
	case keyBytes > l.KeyBytes:
		return tooLarge("key", uint64(keyBytes), l.KeyBytes, "key_bytes")
	case valueBytes > uint64(l.ValueBytes):
		return tooLarge("value", valueBytes, l.ValueBytes, "value_bytes")
	}
	return nil
}

func tooLarge(what string, size uint64, limit int, key string) error {
	return status.Errorf(status.TooLarge, "a %s of %d bytes is over this server's limit of %d (limits.%s)", what, size, limit, key)
}
