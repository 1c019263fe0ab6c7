// Package operator gives the command line the calls that only an operator makes, and keeps them out of the public
// Go API. The client's package sets these variables when it is loaded. It imports this one, so each client below is
// a connected *mcas.Client that cannot be named as such.
package operator

import (
	"context"

	"github.com/mcas-go/mcas/internal/wire"
)

// Recover sends the request to the first of the client's addresses that answers.
var Recover func(ctx context.Context, client any, request wire.Recover) (wire.Recovery, error)
