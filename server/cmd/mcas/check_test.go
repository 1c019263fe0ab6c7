package main

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/server/store/catalog"
)

func fingerprints(t *testing.T, folder string) map[string]uint64 {
	t.Helper()
	entries, err := os.ReadDir(folder)
	must(t, err)
	hashes := map[string]uint64{}
	for _, entry := range entries {
		file, err := os.ReadFile(filepath.Join(folder, entry.Name()))
		must(t, err)
		hashes[entry.Name()] = xxh3.Hash(file)
	}
	return hashes
}

func TestCheck(t *testing.T) {
	for _, backend := range []string{"hstore", "hstore-cc"} {
		t.Run(backend, func(t *testing.T) {
			s := newShell(t, testserver.Options{Backend: backend})
			data, value := s.server.Data, randomBytes(1, 100_000)
			s.fill("first", 32*mib, map[string][]byte{"a": value, "b": nil})
			s.fill("second", 32*mib, map[string][]byte{"a": value})
			s.fails("in use", "check", data)

			s.server.Kill()
			before := fingerprints(t, data)
			report := s.ok("check", data)
			expectWords(t, report, `ok pool "first": `+backend+", 2 keys")
			expectWords(t, report, `ok pool "second": `+backend+", 1 key,")
			if !maps.Equal(before, fingerprints(t, data)) {
				t.Error("checking changed a file")
			}

			s.server.Restart()
			s.ok("get", "first", "a")
			s.server.Stop()
			path := filepath.Join(data, catalog.Stem("first")+".pool")
			file, err := os.ReadFile(path)
			must(t, err)
			file[bytes.Index(file, value)+5000] ^= 1
			for _, damaged := range [][]byte{file, file[:mib], nil} {
				must(t, os.WriteFile(path, damaged, 0o600))
				report = s.fails("1 of 2 pools failed", "check", data)
				if !strings.HasPrefix(report, `FAILED  pool "first`) || strings.Count(report, "\n")-strings.Count(report, "damaged key") != 2 {
					t.Errorf("a file of %d bytes: got %q", len(damaged), report)
				}
				expectWords(t, report, `ok pool "second"`)
			}
		})
	}
}

func TestCheckOfWhatIsNoStore(t *testing.T) {
	s, folder := shell{t: t}, t.TempDir()
	s.fails("holds no pool", "check", folder)
	s.fails("no such file", "check", filepath.Join(folder, "absent"))
	if left := fingerprints(t, folder); len(left) > 0 {
		t.Errorf("checking made %v", left)
	}
	must(t, os.WriteFile(filepath.Join(folder, "file"), nil, 0o600))
	s.fails("not a directory", "check", filepath.Join(folder, "file"))
}
