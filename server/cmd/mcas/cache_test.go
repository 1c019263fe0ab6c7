package main

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

type keyReport struct {
	Length  int
	Expires *time.Time
	Pinned  bool
}

func (s shell) stat(pool, key string) keyReport {
	s.t.Helper()
	return decodeLines[keyReport](s.t, s.ok("stat", pool, key, "--json"), 1)[0]
}

func (s shell) open(name string) *mcas.Pool {
	s.t.Helper()
	pool, err := s.client().OpenPool(s.t.Context(), name)
	must(s.t, err)
	return pool
}

func expectExpiry(t *testing.T, got *time.Time, want time.Time) {
	t.Helper()
	if got == nil || got.Sub(want).Abs() > 5*time.Minute {
		t.Errorf("the key expires at %v, want about %v", got, want)
	}
}

func TestCacheCommands(t *testing.T) {
	s := newShell(t, inMemory)
	s.ok("pool", "create", "c", "32M", "--evict")
	expectWords(t, s.ok("pool", "info", "c"), "nothing yes - - ok")
	s.ok("put", "c", "k", "hello", "--ttl", "1h")
	expectExpiry(t, s.stat("c", "k").Expires, time.Now().Add(time.Hour))
	s.ok("set-ttl", "c", "k", "3h")
	s.exits(exitNotFound, `"absent"`, "pin", "c", "absent", "k")
	report := s.stat("c", "k")
	if expectExpiry(t, report.Expires, time.Now().Add(3*time.Hour)); !report.Pinned || report.Length != 5 {
		t.Errorf("got %+v", report)
	}
	s.ok("set-ttl", "c", "k", "never")
	shown := s.exits(exitNotFound, `"absent"`, "stat", "c", "absent", "k")
	expectWords(t, shown, `KEY LENGTH CRC32 WRITTEN EXPIRES PINNED "k" 5 3610a686`)
	expectWords(t, shown, "never yes")
	s.ok("unpin", "c", "k")
	if report := s.stat("c", "k"); report != (keyReport{Length: 5}) {
		t.Errorf("got %+v", report)
	}

	s.ok("pool", "create", "plain", "32M")
	s.fails("never drops a key", "put", "plain", "k", "v", "--ttl", "1h")
	expectText(t, s.exits(exitNotFound, `"k"`, "stat", "plain", "k"), "")
}

func TestADumpKeepsACachesExpiriesAndPins(t *testing.T) {
	s, ctx := newShell(t, inMemory), t.Context()
	s.ok("pool", "create", "c", "64M", "--evict")
	pool := s.open("c")
	large := randomBytes(1, 9*mib)
	must(t, pool.Put(ctx, "a pinned", large, mcas.TTL(2*time.Hour)))
	must(t, pool.Pin(ctx, "a pinned"))
	for i := range 40 {
		must(t, pool.Put(ctx, fmt.Sprint("filler ", i), large[:mib]))
	}
	must(t, pool.Put(ctx, "timed", nil, mcas.TTL(time.Hour)))
	file := []byte(s.ok("dump", "c", "-"))

	// The smaller pool has to evict, and the pinned key is its oldest.
	for name, size := range map[string]string{"same": "64M", "smaller": "32M"} {
		s.expect(s.withInput(file, "restore", "-", name, "--size", size), 0, "42 keys")
		expectWords(t, s.ok("pool", "info", name, "--json"), `"evict":true`)
		pinned, timed := s.stat(name, "a pinned"), s.stat(name, "timed")
		expectExpiry(t, pinned.Expires, time.Now().Add(2*time.Hour))
		expectExpiry(t, timed.Expires, time.Now().Add(time.Hour))
		if !pinned.Pinned || timed.Pinned || s.stat(name, "filler 9") != (keyReport{Length: mib}) {
			t.Errorf("%s: got %+v and %+v", name, pinned, timed)
		}
	}
	s.expectPool("same", s.contents("c"))

	lacking := 42 - len(s.contents("smaller"))
	s.expect(s.withInput(file, "restore", "-", "told", "--size", "32M"), 0, fmt.Sprintf("the cache lacks %d keys of the dump", lacking))
	expectWords(t, s.expect(s.withInput(file, "restore", "-", "whole", "--json"), 0, ""), `"dropped_keys":0,"keys":42`)
}

func TestADumpPassesOverKeysThatExpireMeanwhile(t *testing.T) {
	s, ctx := newShell(t, inMemory), t.Context()
	s.ok("pool", "create", "c", "32M", "--evict")
	pool, values := s.open("c"), map[string][]byte{"a": randomBytes(1, 9*mib), "z": {1}}
	for key, value := range map[string][]byte{"a": values["a"], "b": {2}, "c": values["a"], "z": values["z"]} {
		must(t, pool.Put(ctx, key, value))
	}
	dumping := s.command("dump", "c", "-")
	pipe, err := dumping.StdoutPipe()
	must(t, err)
	must(t, dumping.Start())
	var file bytes.Buffer
	_, err = io.CopyN(&file, pipe, mib) // It has listed every key, and is writing the first.
	must(t, err)
	must(t, pool.SetTTL(ctx, "b", time.Millisecond))
	must(t, pool.SetTTL(ctx, "c", time.Millisecond))
	await(t, "the keys have expired", func() bool { return s.ok("find", "c") == "a\nz\n" })
	_, err = file.ReadFrom(pipe)
	must(t, err)
	must(t, dumping.Wait())
	s.expect(s.withInput(file.Bytes(), "restore", "-", "copy"), 0, "2 keys")
	s.expectPool("copy", values)
}

// twoShards returns a shell whose --server names two servers, and a shell of the first alone.
func twoShards(t *testing.T, options testserver.Options) (both, first shell) {
	first = newShell(t, options)
	return shell{t: t, address: first.address + ",tcp://" + newShell(t, options).address}, first
}

func TestCommandsOnASpreadPool(t *testing.T) {
	s, first := twoShards(t, inMemory)
	values := assortment()
	s.fill("p", 64*mib, values)
	if listed := s.ok("pool", "list"); strings.Count(listed, "\n") != 2 {
		t.Errorf("got %q", listed)
	}
	expectWords(t, s.ok("pool", "info", "p"), "5006 mapstore dram nothing no 2 - ok")
	expectText(t, s.ok("get", "p", "nine"), string(values["nine"]))
	first.exits(exitUnreachable, "partition", "dump", "p", "-")

	file := []byte(s.ok("dump", "p", "-"))
	s.expect(s.withInput(file, "restore", "-", "copy", "--partitions", "3"), 0, "5006 keys")
	s.expectPool("copy", values)
	expectWords(t, s.ok("pool", "info", "copy", "--json"), `"partitions":3`)
	s.ok("pool", "delete", "copy")
	first.expect(first.withInput(file, "restore", "-", "copy"), 0, "5006 keys")
	first.expectPool("copy", values)
	first.fails("cluster", "pool", "create", "r", "32M", "--replicas", "2")
}

func TestRestoreGrowsAPartitionToFitItsValue(t *testing.T) {
	s, first := twoShards(t, inMemory)
	values := map[string][]byte{"large": randomBytes(1, 40*mib)}
	first.fill("p", 64*mib, values)
	s.expect(s.withInput([]byte(first.ok("dump", "p", "-")), "restore", "-", "copy"), 0, "")
	s.expectPool("copy", values)
}

func TestPluginsMemoryIsNeverLeftOutOfADump(t *testing.T) {
	s, ctx := newShell(t, testserver.Options{Backend: "mapstore", Flags: []string{"--ado", "versioning"}}), t.Context()
	s.ok("pool", "create", "cache", "32M", "--evict")
	s.ok("pool", "create", "spread", "32M", "--partitions", "2")
	for _, name := range []string{"cache", "spread"} {
		must(t, versioning.New(s.open(name)).Put(ctx, "k", []byte("v")))
	}
	s.fails("plugins' memory", "dump", "spread", "-")
	file := []byte(s.ok("dump", "cache", "-"))
	s.expect(s.withInput(file, "restore", "-", "copy", "--partitions", "2"), exitFailure, "one partition")
	s.expect(s.withInput(file, "restore", "-", "copy"), 0, "2 keys")
}

func TestCheckNamesPartitions(t *testing.T) {
	s := newShell(t, testserver.Options{})
	s.ok("pool", "create", "p", "64M", "--partitions", "2", "--evict")
	s.server.Stop()
	for _, index := range []string{"0", "1"} {
		expectWords(t, s.ok("check", s.server.Data), "ok partition "+index+` (of 2) of pool "p": hstore`)
		expectWords(t, s.ok("check", s.server.Data, "--json"), `"partition":`+index+`,"partitions":2,"pool":"p"`)
	}
}
