// Package operator gives the command line the calls that only an operator makes, and keeps them out of the public
// Go API. The client's package sets these variables when it is loaded. It imports this one, so each client below is
// a connected *mcas.Client that cannot be named as such.
package operator

import (
	"context"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/wire"
)

// Recover sends the request to the first of the client's addresses that answers.
var Recover func(ctx context.Context, client any, request wire.Recover) (wire.Recovery, error)

// Scrub verifies every copy of a pool, and calls listen with each step, one at a time. A copy that fails does not
// stop the others, so the error is only for a pool that cannot be found.
var Scrub func(ctx context.Context, client any, pool string, listen func(ScrubStep)) error

// ScrubStep is how one step went in one copy of a pool. The copy's last step has Next 0.
type ScrubStep struct {
	Copy, Copies int
	Part         placement.Part
	Address      string // of the copy's shard, if that is known
	wire.Scrubbed
	Err error
}

// StatMany describes the keys of an open *mcas.Pool in one batch.
var StatMany func(ctx context.Context, pool any, keys []string) ([]KeyStat, error)

// KeyStat is one key's result from StatMany.
type KeyStat struct {
	wire.KeyInfo
	Length int
	Err    error
}

// ScanSkippingDamage is Scan of an open *mcas.Pool whose table may be damaged. It leaves out the keys that are lost.
// A server of release 0.1.0 fails as it does for Scan.
var ScanSkippingDamage func(ctx context.Context, pool any, expression, from string, limit int) (wire.Matches, error)
