package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// putMostlyHealthy puts enough keys for a table of several blocks, and dooms every hundredth.
func putMostlyHealthy(t *testing.T, pool *mcas.Pool) (doomed []string) {
	items := make([]mcas.Item, 5000)
	for i := range items {
		items[i] = mcas.Item{Key: fmt.Sprint("key", strings.Repeat("-", i%7*10), i), Value: make([]byte, i%3*100)}
		if i%100 == 0 {
			items[i].Value, doomed = append(items[i].Value, doom...), append(doomed, items[i].Key)
		}
	}
	must(t, pool.PutMany(t.Context(), items))
	return doomed
}

func TestScrubOfASpreadCacheDropsTheDamage(t *testing.T) {
	s, other := newShell(t, testserver.Options{}), testserver.Start(t, testserver.Options{})
	s.address += "," + other.Address()
	pool, err := s.client().CreatePool(t.Context(), "cache", 96*mib, mcas.Evict(), mcas.Partitions(3))
	must(t, err)
	doomed := putMostlyHealthy(t, pool)
	rot(t, s.server.Data)
	rot(t, other.Data)

	report := s.ok("pool", "scrub", "cache", "--json")
	for _, key := range doomed {
		expectWords(t, report, fmt.Sprintf(`{"key":%q,"partition":`, key))
	}
	expectWords(t, report, `{"damaged":0,"dropped":50,"keys":5000,"mended":0,"ok":true,`)
	testserver.Eventually(t, "the cache has dropped them", func() bool {
		count, _ := pool.Count(t.Context())
		return count == 4950
	})
	expectWords(t, s.onTerminal("pool", "scrub", "cache"), "scrubbing")

	other.Stop()
	expectWords(t, s.exits(exitUnreachable, "no shard that answers", "pool", "scrub", "cache", "--json"), `"ok":false`)
	s.address = s.server.Address()
	s.exits(exitNotFound, "there is no pool", "pool", "scrub", "absent")
}

func TestScrubReportsADamagedKeyAsDamageToTheTable(t *testing.T) {
	for _, key := range []string{doom, doom + strings.Repeat("long", 20)} {
		s := newShell(t, testserver.Options{})
		s.fill("pool", 32*mib, map[string][]byte{key: nil, "value": []byte(doom)})
		rot(t, s.server.Data)
		expectWords(t, s.exits(exitDamaged, "its table is damaged", "pool", "scrub", "pool"), `damaged key "value"`)
		expectWords(t, s.ok("pool", "list"), "degraded: its table is damaged")
	}
}

func TestScrubSeesNoDamageInAPoolThatChanges(t *testing.T) {
	s, ctx := newShell(t, testserver.Options{Durability: "process"}), t.Context()
	pool := s.fill("pool", 64*mib, map[string][]byte{"patched": make([]byte, 4*mib)})
	done := make(chan struct{})
	var writer sync.WaitGroup
	writer.Go(func() {
		for i := 0; i < 1_000_000 && !isClosed(done); i++ {
			value := randomBytes(byte(i), 100+i%7*20_000)
			err := errors.Join(pool.Put(ctx, fmt.Sprint(strings.Repeat("k", i%50), i%100), value), pool.PutDirectOffset(ctx, "patched", int64(i%3*mib), value))
			if err != nil {
				t.Error(err)
				return
			}
		}
	})
	defer writer.Wait()
	defer close(done)
	for range 20 {
		s.ok("pool", "scrub", "pool")
	}
}

func isClosed(done chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

func scrubbingShell(t *testing.T, rate string) (s shell, data string) {
	data = testserver.Folder(t)
	return newShell(t, testserver.Options{Config: fmt.Sprintf(
		`{"shards": [{"addr": %q, "port": 0, "dax_config": [{"path": %q}]}], "scrub": {"bytes_per_second": %q, "interval_seconds": 1}}`,
		testserver.Host(), data, rate)}), data
}

func TestBackgroundScrubFindsWhatNobodyReads(t *testing.T) {
	s, data := scrubbingShell(t, "1GiB")
	pool := s.fill("pool", 32*mib, nil)
	doomed := putMostlyHealthy(t, pool)
	rot(t, data)
	testserver.Eventually(t, "all the damage is known", func() bool {
		info, _ := pool.Info(t.Context())
		return info.Damaged == int64(len(doomed))
	})
	expectWords(t, s.ok("stats", "--json"), `"damaged_count":50`)
	expectWords(t, s.server.Log(), "a value is damaged")
}

func TestSlowBackgroundScrubHoldsUpNothing(t *testing.T) {
	s, _ := scrubbingShell(t, "1MiB")
	pool := s.fill("pool", 96*mib, map[string][]byte{"large": make([]byte, 64*mib)}) // It would take a minute.
	testserver.Eventually(t, "the scrub has begun", func() bool { return !strings.Contains(s.ok("stats", "--json"), `"scrubbed_bytes":0`) })
	must(t, pool.PutDirectOffset(t.Context(), "large", 0, []byte("x")))
	must(t, pool.Close(t.Context()))
	s.ok("pool", "delete", "pool", "--timeout", "20s")
	s.server.Stop()
}

// faultyNetwork returns the address of a proxy that damages each marked value that passes it, in either direction.
func faultyNetwork(t *testing.T, server string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	forward := func(to, from net.Conn) {
		defer to.Close()
		_, _ = io.Copy(damagingWriter{to}, from) // Either end may hang up.
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", server)
			if err != nil {
				_ = near.Close()
				return
			}
			go forward(near, far)
			go forward(far, near)
		}
	}()
	return "tcp://" + listener.Addr().String()
}

type damagingWriter struct{ to io.Writer }

func (w damagingWriter) Write(b []byte) (int, error) {
	return w.to.Write(bytes.ReplaceAll(b, []byte(doom), []byte(strings.ToUpper(doom))))
}

func TestDumpAndRestoreVerifyFromEndToEnd(t *testing.T) {
	s, path := newShell(t, testserver.Options{}), filepath.Join(t.TempDir(), "dump")
	s.fill("pool", 32*mib, map[string][]byte{"key": bytes.Repeat([]byte(doom), 10)})
	s.ok("dump", "pool", path)
	faulty := s
	faulty.address = faultyNetwork(t, s.address)
	faulty.exits(exitDamaged, `key "key" is damaged`, "dump", "pool", os.DevNull)
	faulty.exits(exitDamaged, `key "key" is not the dump's`, "restore", path, "copy")
	s.exits(exitNotFound, "", "pool", "info", "copy")
}

func TestWriteTimeLiesWithinItsCall(t *testing.T) {
	s, ctx := newShell(t, testserver.Options{Backend: "mapstore", Flags: []string{"--ado", "tensor"}}), t.Context()
	v := newVictim("key", 100<<10)
	s.fill("pool", 32*mib, map[string][]byte{v.key: v.value})
	for _, transport := range testserver.Transports() {
		pool := openHandles(t, s.over(transport).client(), "pool").plain
		for name, write := range map[string]func() (key string, _ error){
			"small put":   func() (string, error) { return "small", pool.Put(ctx, "small", nil) },
			"large put":   func() (string, error) { return v.key, pool.Put(ctx, v.key, v.value) },
			"range write": func() (string, error) { return v.key, pool.PutDirectOffset(ctx, v.key, 1000, []byte("x")) },
			"plugin":      func() (string, error) { return v.key, editInPlugin(ctx, pool, v) },
		} {
			for range 100 { // More would overflow the tensor's element.
				before := time.Now()
				key, err := write()
				after := time.Now()
				info, statErr := pool.Stat(ctx, key)
				must(t, errors.Join(err, statErr))
				if info.Written.Before(before) || info.Written.After(after) {
					t.Fatalf("a %s over %s from %v to %v has the time %v", name, transport, before, after, info.Written)
				}
			}
		}
	}
}
