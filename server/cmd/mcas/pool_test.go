package main

import (
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

func TestGetVerifiesAndThePoolSaysDegraded(t *testing.T) {
	s := newShell(t, testserver.Options{Durability: "process"})
	value := randomBytes(1, 30_000)
	s.fill("p", 32*mib, map[string][]byte{"k": value})
	expectText(t, s.ok("get", "p", "k", "--verify"), string(value))
	expectWords(t, s.ok("pool", "list", "--json"), `"damaged_values":0,"degraded":""`)

	s.server.FlipBit(value)
	expectText(t, s.exits(exitDamaged, "checksum", "get", "p", "k", "--verify"), "")
	expectWords(t, s.ok("pool", "list"), "degraded: 1 value is damaged")
	expectWords(t, s.ok("pool", "info", "p"), "degraded: 1 value is damaged")
	expectWords(t, s.ok("pool", "info", "p", "--json"), `"damaged_values":1,"degraded":"1 value is damaged`)
}

func TestMinReplicasCannotExceedReplicas(t *testing.T) {
	s := newShell(t, inMemory)
	s.fails("min_replicas", "pool", "create", "p", "32M", "--replicas", "2", "--min-replicas", "3")
	s.exits(exitUsage, "--min-replicas: expected a number", "pool", "create", "p", "32M", "--min-replicas", "0")
	s.ok("pool", "create", "p", "32M", "--min-replicas", "1")
	file := []byte(s.ok("dump", "p", "-"))
	s.expect(s.withInput(file, "restore", "-", "copy", "--min-replicas", "2"), 1, "min_replicas")
}
