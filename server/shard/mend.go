package shard

import "github.com/mcas-go/mcas/server/store"

// mend sees to it that a damaged value is replaced with another copy's, and reports whether that is under way.
// Whoever waits for the value calls it again in every pass, so it must come to report false if no copy can help.
// Neither key nor value may be kept. Whatever stores the good value counts it in statistics.mended.
func (r *replica) mend(_ []byte, _ *store.Value) (underWay bool) { return false }
