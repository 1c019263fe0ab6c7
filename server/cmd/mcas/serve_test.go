package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/version"
)

// eventsOf returns the last event with each message in a log of JSON lines.
func eventsOf(t *testing.T, log string) map[any]object {
	t.Helper()
	events := map[any]object{}
	for line := range strings.Lines(log) {
		var event object
		must(t, json.Unmarshal([]byte(line), &event))
		events[event["msg"]] = event
	}
	return events
}

func TestTheLogTellsOfAStartARecoveryAndAStop(t *testing.T) {
	const recovered = "recovered a pool after an unclean stop"
	s := newShell(t, testserver.Options{Flags: []string{"--log-format", "json"}})
	pool := s.fill("pool", 32*mib, map[string][]byte{"a": randomBytes(1, 5000)})
	info, err := pool.Info(t.Context())
	must(t, err)
	s.server.Restart()
	s.server.Stop()
	events := eventsOf(t, s.server.Log())
	if events["starting"]["version"] != version.Version || events["listening"]["address"] != s.address ||
		events["stopping"]["reason"] != "terminated signal received" || events["stopped"]["pools_synced"] != true {
		t.Errorf("the log lacks the start or the stop: %v", events)
	}
	recovery := events[recovered]
	replayed, _ := recovery["bytes"].(float64)
	hasLog := info.Medium == "file"
	if hasLog && (recovery["pool"] != "pool" || recovery["keys"] != 1.0 || replayed < 5000 || recovery["seconds"] == nil) {
		t.Errorf("the recovery is logged as %v", recovery)
	}

	before := len(s.server.Log())
	s.server.Restart()
	s.server.Stop()
	if eventsOf(t, s.server.Log()[before:])[recovered] != nil {
		t.Error("a start after a clean stop speaks of a recovery")
	}
}

func TestTheLogNamesTheProcessWhoseEndStopsTheServer(t *testing.T) {
	parent := exec.Command("sleep", "600")
	must(t, parent.Start())
	defer parent.Process.Kill() //nolint:errcheck // It has ended, unless the test has failed.
	pid := strconv.Itoa(parent.Process.Pid)
	server := testserver.Start(t, testserver.Options{Backend: "mapstore", Flags: []string{"--exit-with", pid}})
	must(t, parent.Process.Kill())
	_ = parent.Wait() // It was killed.
	testserver.Eventually(t, "the server has stopped", func() bool { return strings.Contains(server.Log(), "msg=stopped") })
	expectWords(t, server.Log(), `msg=stopping reason="process `+pid+` of --exit-with has ended"`)
}

// Of a server on another host of an NFS share, only the lock on the file shows. Release 0.1.0 locks only the folder.
func TestEitherLockKeepsAServerAndACheckOut(t *testing.T) {
	for locked, complaint := range map[string]string{".mcas-lock": "in use by a server on another host", ".": "in use by another server"} {
		t.Run(locked, func(t *testing.T) {
			t.Parallel()
			s := newShell(t, testserver.Options{Data: testserver.FolderIn(t, "")})
			s.fill("pool", 32*mib, nil)
			file, err := os.Open(filepath.Join(s.server.Data, locked))
			must(t, err)
			defer file.Close()
			if unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) == nil {
				t.Fatal("the server does not hold this lock")
			}
			s.server.Stop()

			must(t, unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB))
			s.fails(complaint, "check", s.server.Data)
			serve := exec.CommandContext(t.Context(), testserver.Binary(t), "serve", "--data", s.server.Data, "--listen", "127.0.0.1:0",
				"--exit-with", strconv.Itoa(os.Getpid()))
			s.expect(serve, exitFailure, complaint)

			// A folder from that release has no such file, and a check makes none.
			must(t, file.Close())
			lock := filepath.Join(s.server.Data, ".mcas-lock")
			must(t, os.Remove(lock))
			s.ok("check", s.server.Data)
			_, err = os.Stat(lock)
			if err == nil {
				t.Error("the check has written in the folder")
			}
		})
	}
}
