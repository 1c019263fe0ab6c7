package main

import (
	"os"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

func TestPoolCommands(t *testing.T) {
	s := newShell(t, testserver.Options{Backend: "mapstore"})
	s.ok("pool", "create", "a b", "1M")
	s.exits(exitExists, "exists", "pool", "create", "a b", "1M")
	s.ok("put", "a b", "k", "v")
	expectWords(t, s.ok("pool", "list"), `NAME SIZE USED KEYS BACKEND MEDIUM SURVIVES EVICT PARTITIONS REPLICAS STATE "a b" 32 MiB`)
	s.ok("pool", "grow", "a b", "40mib")
	expectWords(t, s.ok("pool", "list"), `"a b" 64 MiB`)
	expectWords(t, s.ok("pool", "list"), "1 mapstore dram nothing no - - ok")
	s.fails("shrink", "pool", "grow", "a b", "32M")
	expectWords(t, s.ok("stats"), "put_count 1 ")
	s.ok("pool", "delete", "a b")
	s.exits(exitNotFound, `"a b"`, "pool", "delete", "a b")
	if listed := s.ok("pool", "list"); strings.Count(listed, "\n") != 1 {
		t.Errorf("after the deletion: %q", listed)
	}
	s.server.Stop()
	s.exits(exitUnreachable, s.address, "stats")
}

func TestKeyCommands(t *testing.T) {
	s := newShell(t, testserver.Options{Backend: "mapstore"})
	s.exits(exitNotFound, `"p"`, "put", "p", "k", "v")
	s.ok("pool", "create", "p", "32M")
	large := randomBytes(1, 3*mib)
	s.expect(s.withInput(large, "put", "p", "layer.2"), 0, "")
	s.ok("put", "p", "layer.1", "one")
	s.ok("put", "p", "other", "")
	s.exits(exitExists, `"layer.1"`, "put", "p", "layer.1", "two", "--dont-stomp")
	expectText(t, s.ok("get", "p", "layer.1"), "one")
	expectText(t, s.ok("get", "p", "layer.2"), string(large))
	expectText(t, s.ok("get", "p", "other"), "")

	expectText(t, s.ok("find", "p"), "layer.1\nlayer.2\nother\n")
	expectText(t, s.ok("find", "p", "prefix:layer.", "-0"), "layer.1\x00layer.2\x00")
	expectText(t, s.ok("find", "p", "regex:x+"), "")
	s.fails("prefix:", "find", "p", "layer")

	s.exits(exitNotFound, `"absent"`, "erase", "p", "layer.1", "absent", "other")
	s.exits(exitNotFound, "key not found", "get", "p", "layer.1")
	expectText(t, s.ok("find", "p"), "layer.2\n")

	endless := s.command("put", "p", "k")
	zeros, err := os.Open("/dev/zero")
	must(t, err)
	defer zeros.Close()
	endless.Stdin = zeros
	s.expect(endless, exitFull, "does not fit")
}

func TestATerminalGetsNoRawBytes(t *testing.T) {
	const hostile, quoted = "\x1b]0;x\a\n\xff", `"\x1b]0;x\a\n\xff"`
	s := newShell(t, testserver.Options{})
	t.Chdir(t.TempDir())
	s.fill(hostile, 32*mib, map[string][]byte{hostile: []byte(hostile)})
	expectText(t, s.onTerminal("get", hostile, hostile), quoted+"\n")
	expectText(t, s.onTerminal("find", hostile), quoted+"\n")
	for _, args := range [][]string{
		{"pool", "list"}, {"pool", "info", hostile}, {"stat", hostile, hostile}, {"set-ttl", "p", "k", hostile},
		{"pool", "create", hostile, "1M"}, {"pool", "delete", hostile}, {"pool", "grow", "p", hostile},
		{"get", hostile, hostile + "?"}, {"erase", hostile + "?", "k"}, {"find", hostile, hostile}, {"find", hostile, "regex:(\x1b]0;x\a"},
		{"dump", hostile, hostile}, {"dump", hostile, hostile + "?/f"}, {"restore", hostile}, {"restore", hostile + "?"},
		{"check", hostile + "?"}, {"get", "--" + hostile}, {"put", hostile, "k", "--file", hostile + "?"}, {"bench", "--workload", hostile},
		{"get", hostile, hostile, "-o", hostile + "?/f"},
	} {
		if shown := s.onTerminal(args...); strings.Contains(shown, "\x1b]") || !strings.Contains(shown, "]0;x") {
			t.Errorf("mcas %q showed %q", args, shown)
		}
	}
}

func TestWrongCommandLinesAreRefusedBeforeAnyRequest(t *testing.T) {
	s := newShell(t, testserver.Options{Backend: "mapstore"})
	s.server.Stop()
	for complaint, args := range map[string][]string{
		"`mcas get POOL KEY`, found 1 argument": {"get", "p"},
		"`mcas pool list`, found 1 argument":    {"pool", "list", "p"},
		"`mcas check DIR|DEVICE`, found 0":      {"check"},
		`such as 64M or 1.5G, found "lots"`:     {"pool", "create", "p", "lots"},
		"--size: expected a size":               {"restore", "-", "--size", "0"},
		"--timeout: expected a time above 0":    {"stats", "--timeout", "0s"},
		"found both":                            {"put", "p", "k", "v", "--file", "f"},
		"need --watch":                          {"stats", "--count", "1"},
		"name a file for the dump":              {"dump", "p", "-", "--json"},
		"--token-file: the value is empty":      {"stats", "--token-file="},
		"contradicts --tls=false":               {"stats", "--tls=false", "--tls-ca", "f"},
		"unknown flag: --token":                 {"stats", "--token", "t"},
		"--workload: expected one of":           {"bench", "--workload", "get,gets"},
		"expected rising sizes":                 {"bench", "--size", "1K..16"},
		"cannot hold a value of 1 GiB":          {"bench", "--size", "1GiB"},
		"--clients: expected":                   {"bench", "--clients", "0"},
		"--duration: expected":                  {"bench", "--duration", "2h"},
		"--ttl: expected a time above 0":        {"put", "p", "k", "v", "--ttl", "0s"},
		`or never, found "60"`:                  {"set-ttl", "p", "k", "60"},
		"--partitions: expected a number":       {"pool", "create", "p", "1G", "--partitions", "0"},
		"--replicas: expected a number":         {"restore", "-", "--replicas", "-1"},
		"the file's name is empty":              {"dump", "p", ""},
	} {
		s.expect(s.command(args...), exitUsage, complaint)
	}
	s.address = ""
	s.expect(s.command("stats"), exitUsage, "--server: the value is empty")
}

func TestFindPrintsNoKeyThatWouldReadAsTwo(t *testing.T) {
	s := newShell(t, inMemory)
	s.fill("p", 32*mib, map[string][]byte{"old.1\nkeep": nil, "old.2\x00keep": nil, "old.3": nil, "keep": nil})
	expectText(t, s.fails(`left out 1 key, such as "old.1\nkeep"`, "find", "p", "prefix:old."), "old.2\x00keep\nold.3\n")
	expectText(t, s.fails(`"old.2\x00keep"`, "find", "p", "prefix:old.", "-0"), "old.1\nkeep\x00old.3\x00")
}
