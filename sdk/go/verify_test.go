package mcas_test

import (
	"fmt"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// The server verifies a large value at its first read in any case, so only a later read shows the option.
func TestVerifyFindsDamageAfterTheFirstRead(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		pools := []*mcas.Pool{r.open(r.client, mcas.Verify()), r.create("divided", 1, mcas.Partitions(2), mcas.Verify())}
		r.server.Restart()
		for i, pool := range pools {
			value := filled(100*kib, byte('a'+i))
			r.ok(pool.Put(ctx, "k", value))
			r.ok(errOf(pool.Get(ctx, "k")))
			r.server.FlipBit(value)
			r.fails(errOf(pool.Get(ctx, "k")), mcas.ErrCorrupt)
			info, err := pool.Info(ctx)
			r.ok(err)
			r.same(fmt.Append(nil, info.Damaged, " ", info.Degraded), []byte("1 1 value is damaged; `mcas pool scrub` names it"))
		}
	})
}
