//go:build guest

package rdmatest

import (
	"fmt"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

// BenchmarkBandwidth measures one client's direct calls on a pinned pool, with TCP to the same address beside
// them. Both ends are on one machine, so the bytes pass through the card but over no cable.
func BenchmarkBandwidth(b *testing.B) {
	must := func(b *testing.B, err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	server := testserver.Start(b, inMemory)
	for _, transport := range []string{"rdma", "tcp"} {
		client, pool, err := open(transport + "://" + server.Address())
		must(b, err)
		memory := noise(8 * mib)
		must(b, errOf(client.RegisterDirectMemory(memory)))
		for _, size := range []int{64 * kib, mib, len(memory)} {
			measure := func(name string, call func() error) {
				b.Run(fmt.Sprintf("%s/%s/%dKiB", transport, name, size/kib), func(b *testing.B) {
					must(b, roundTrip(pool, "k", memory[:size], memory))
					b.SetBytes(int64(size))
					for b.Loop() {
						must(b, call())
					}
				})
			}
			measure("put", func() error { return pool.PutDirect(ctx, "k", memory[:size]) })
			measure("get", func() error { return errOf(pool.GetDirect(ctx, "k", memory)) })
		}
		must(b, client.Close())
	}
}
