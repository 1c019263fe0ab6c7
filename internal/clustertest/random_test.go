//go:build cluster

package clustertest

import (
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
)

// Faults overlap here, and fall into the failovers and the catching up that earlier ones have caused.
func TestRandomFaults(t *testing.T) {
	rounds := 3
	if os.Getenv("MCAS_TEST_LONG") != "" {
		rounds = 60
	}
	underLoad(t, settings{}, 3, func(w *workload) {
		random := rand.New(rand.NewPCG(3, 1))
		linger := func() { time.Sleep(time.Duration(random.Float64() * float64(testserver.Scale(failover)))) }
		for round := range rounds {
			var remedies []func()
			for _, i := range random.Perm(len(w.nodes))[:1+random.IntN(2)] {
				remedies = append(remedies, w.randomFault(w.nodes[i], random))
				linger()
			}
			for _, remedy := range remedies {
				linger()
				remedy()
			}
			if round%3 == 2 {
				w.progress()
			}
		}
	})
}

func (c *cluster) randomFault(n *node, random *rand.Rand) (remedy func()) {
	switch random.IntN(6) {
	case 0:
		c.kill(n)
		return func() { c.restart(n) }
	case 1:
		c.Logf("%s: stopping %s", now(), n.name)
		n.Stop()
		return func() { c.restart(n) }
	case 2:
		c.Logf("%s: pausing %s", now(), n.name)
		n.Pause()
		return n.Resume
	case 3:
		n.cutFrom(c.others(n)[random.IntN(2)].ip)
	case 4:
		n.cutFrom(c.etcd.ip)
	default:
		n.cutFrom(append(ips(c.others(n)), c.etcd.ip)...)
	}
	return n.heal
}
