//go:build cluster

package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

func TestScrubReachesEveryReplica(t *testing.T) {
	etcd := fmt.Sprintf(`"etcd": {"endpoints": [%q]},`, testserver.StartEtcd(t, "http"))
	a := startMember(t, "a", etcd, "")
	startMember(t, "b", etcd+a.asPeer(), "")
	a.awaitState("b", "alive")
	testserver.Eventually(t, "etcd knows both nodes", func() bool {
		return a.command("pool", "create", "ledger", "64M", "--replicas=2", "--partitions=2").Run() == nil
	})
	a.ok("put", "ledger", "key", "value")
	testserver.Eventually(t, "both replicas count the key", func() bool {
		report, err := a.command("pool", "scrub", "ledger").Output()
		return err == nil && strings.Contains(string(report), "2 keys")
	})
}
