package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/tensor"
	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	tensors "github.com/mcas-go/mcas/sdk/go/tensor"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

// A value that ends with this mark is damaged there by rot.
const doom = "to be damaged"

// Each class of size is stored or verified in its own way.
const (
	inEntry       = 20
	longestRanged = 512 << 10 // A range read of a longer value verifies it only on request.
)

var sizeClasses = []int{inEntry, 1000, 16 << 10, 40 << 10, 256 << 10, longestRanged, longestRanged + 4096}

// victim is a value of one class of size. Unless it lies in its entry, it is a tensor with one byte in a row.
type victim struct {
	key   string
	value []byte
	info  mcas.TensorInfo
}

func newVictim(key string, size int) victim {
	v := victim{key: key, value: make([]byte, size), info: mcas.TensorInfo{DType: "uint8", Shape: []int64{1}}}
	if size != inEntry {
		v.info.Shape[0] = int64(size - len(tensor.Info(v.info).Header()))
		copy(v.value, tensor.Info(v.info).Header())
	}
	copy(v.value[size-len(doom):], doom)
	return v
}

// rot flips a bit of each mark in a folder's pools.
func rot(t *testing.T, folder string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(folder, "*.pool"))
	must(t, err)
	for _, path := range paths {
		contents, err := os.ReadFile(path)
		must(t, err)
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		must(t, err)
		for at := 0; ; at++ {
			ahead := bytes.Index(contents[at:], []byte(doom))
			if ahead < 0 {
				break
			}
			at += ahead
			_, err := file.WriteAt([]byte{doom[0] ^ 4}, int64(at))
			must(t, err)
		}
		must(t, file.Close())
	}
}

// handles are two ways to one pool.
type handles struct{ plain, verifying *mcas.Pool }

func openHandles(t *testing.T, client *mcas.Client, name string) handles {
	plain, err := client.OpenPool(t.Context(), name)
	must(t, err)
	verifying, err := client.OpenPool(t.Context(), name, mcas.Verify())
	must(t, err)
	return handles{plain, verifying}
}

func errorOf[T any](_ T, err error) error { return err }

type reading func(ctx context.Context, pool *mcas.Pool, v victim) error

func readWhole(ctx context.Context, pool *mcas.Pool, v victim) error {
	return errorOf(pool.Get(ctx, v.key))
}

func readRange(ctx context.Context, pool *mcas.Pool, v victim) error {
	return pool.GetDirectOffset(ctx, v.key, 1, make([]byte, 4))
}

func readView(ctx context.Context, pool *mcas.Pool, v victim) error {
	view, err := pool.View(ctx, v.key)
	if err != nil {
		return err
	}
	return view.Close(ctx)
}

func readInPlugin(ctx context.Context, pool *mcas.Pool, v victim) error {
	return errorOf(tensors.New(pool).Sum(ctx, v.key))
}

func editInPlugin(ctx context.Context, pool *mcas.Pool, v victim) error {
	return tensors.New(pool).AddRows(ctx, v.key, []int64{0}, mcas.TensorInfo{DType: "uint8", Shape: []int64{1}}, []byte{1})
}

// readBatch has the victim between two reads of a healthy value, which must not suffer.
func readBatch(ctx context.Context, pool *mcas.Pool, v victim) error {
	items := []mcas.Item{{Key: "healthy"}, {Key: v.key}, {Key: "healthy"}}
	for i := range items {
		items[i].Value = make([]byte, mib)
	}
	err := pool.GetDirectMany(ctx, items)
	return cmp.Or(err, items[0].Err, items[2].Err, items[1].Err)
}

// readingPaths are all the ways to a value's bytes. Those with readBefore meet damage that came after a first read.
var readingPaths = []struct {
	name               string
	read               reading
	verify, readBefore bool
}{
	{name: "get", read: readWhole},
	{name: "batch", read: readBatch},
	{name: "view", read: readView},
	{name: "plugin", read: readInPlugin},
	{name: "plugin edit", read: editInPlugin},
	{name: "get_direct", read: func(ctx context.Context, pool *mcas.Pool, v victim) error {
		return errorOf(pool.GetDirect(ctx, v.key, make([]byte, len(v.value))))
	}},
	{name: "tensor", read: func(ctx context.Context, pool *mcas.Pool, v victim) error {
		return pool.GetTensor(ctx, v.key, v.info, make([]byte, v.info.Shape[0]))
	}},
	{name: "range", read: func(ctx context.Context, pool *mcas.Pool, v victim) error {
		if len(v.value) > longestRanged { // Once the damage is known, even this is refused.
			_ = readWhole(ctx, pool, v)
		}
		return readRange(ctx, pool, v)
	}},
	{name: "range write", read: func(ctx context.Context, pool *mcas.Pool, v victim) error {
		return cmp.Or(pool.PutDirectOffset(ctx, v.key, 1, []byte("x")), readWhole(ctx, pool, v))
	}},
	{name: "rename", read: func(ctx context.Context, pool *mcas.Pool, v victim) error {
		renamed := victim{key: v.key + "'"}
		if err := pool.Rename(ctx, v.key, renamed.key); err != nil {
			return err
		}
		err := readWhole(ctx, pool, renamed)
		_ = pool.Erase(ctx, renamed.key) // A cache has done that itself.
		return err
	}},
	{name: "verified get", read: readWhole, verify: true, readBefore: true},
	{name: "verified range", read: readRange, verify: true, readBefore: true},
	{name: "verified view", read: readView, verify: true, readBefore: true},
	{name: "verified plugin", read: readInPlugin, verify: true, readBefore: true},
	{name: "plugin edit after a read", readBefore: true, read: func(ctx context.Context, pool *mcas.Pool, v victim) error {
		if len(v.value) > 64<<10 { // Its checksum is only adjusted, which TestEditsKeepDamageVisible covers.
			return errSkipped
		}
		return editInPlugin(ctx, pool, v)
	}},
}

var errSkipped = errors.New("this path does not apply to the size")

// eachVictim visits one value for each transport, path and class of size.
func eachVictim(visit func(transport string, path int, v victim)) {
	count := 0
	for _, transport := range testserver.Transports() {
		for path := range readingPaths {
			for _, size := range sizeClasses {
				count++
				visit(transport, path, newVictim(fmt.Sprint(count), size))
			}
		}
	}
}

func TestDamageOfEverySizeOnEveryPath(t *testing.T) {
	for _, scene := range []struct {
		backend  string
		restarts bool
	}{{"hstore", false}, {"hstore", true}, {"hstore-cc", true}} {
		t.Run(fmt.Sprintf("%s, restarted %t", scene.backend, scene.restarts), func(t *testing.T) {
			ctx := t.Context()
			s := newShell(t, testserver.Options{Backend: scene.backend, Flags: []string{"--ado", "tensor,versioning", "--scrub-rate", "0"}})
			fillWithVictims(s, "plain")
			fillWithVictims(s, "cache", mcas.Evict())
			versions := versioning.New(s.fill("versions", 32*mib, nil))
			values := map[string][]byte{"healthy": randomBytes(2, mib), "empty": {}}
			var damaged []string
			for _, size := range sizeClasses {
				v := newVictim(fmt.Sprint(size), size)
				values[v.key], damaged = v.value, append(damaged, v.key)
				must(t, versions.Put(ctx, v.key, v.value))
			}
			s.fill("tools", 32*mib, values)

			if scene.restarts {
				s.server.Stop()
			}
			rot(t, s.server.Data)
			if scene.restarts {
				s.server.Restart()
			}

			readVictims(s, "plain", mcas.ErrCorrupt)
			readVictims(s, "cache", mcas.ErrKeyNotFound)
			for _, key := range damaged { // A version is not the call's target, but a key that the plugin opens.
				if _, err := versions.Get(ctx, key, 0); !errors.Is(err, mcas.ErrCorrupt) {
					t.Errorf("a version of %s bytes gave %v", key, err)
				}
			}
			expectToolsToName(s, damaged, values)
		})
	}
}

func fillWithVictims(s shell, name string, options ...mcas.PoolOption) {
	t, ctx := s.t, s.t.Context()
	pool, err := s.client().CreatePool(ctx, name, int64(len(testserver.Transports()))*32*mib, options...)
	must(t, err)
	items := []mcas.Item{{Key: "healthy", Value: randomBytes(2, 200<<10)}}
	eachVictim(func(_ string, _ int, v victim) { items = append(items, mcas.Item{Key: v.key, Value: v.value}) })
	must(t, pool.PutMany(ctx, items))
	eachVictim(func(_ string, path int, v victim) {
		if readingPaths[path].readBefore {
			must(t, readWhole(ctx, pool, v))
		}
	})
}

// readVictims expects each path to give want, and an overwrite to end the damage.
func readVictims(s shell, name string, want error) {
	t, ctx := s.t, s.t.Context()
	over := map[string]handles{}
	for _, transport := range testserver.Transports() {
		over[transport] = openHandles(t, s.over(transport).client(), name)
	}
	var pool *mcas.Pool
	var mends []mcas.Item
	eachVictim(func(transport string, number int, v victim) {
		path := readingPaths[number]
		pool = over[transport].plain
		if path.verify {
			pool = over[transport].verifying
		}
		mends = append(mends, mcas.Item{Key: v.key, Value: []byte("new")})
		err := path.read(ctx, pool, v)
		if errors.Is(err, errSkipped) {
			return
		}
		if !errors.Is(err, want) {
			t.Errorf("pool %s, %s over %s, %d bytes: got %v, want %v", name, path.name, transport, len(v.value), err, want)
		}
		if exists, _ := pool.Exists(ctx, v.key); exists && name == "cache" {
			t.Errorf("%s over %s, %d bytes: the cache still has the key", path.name, transport, len(v.value))
		}
	})
	if info, err := pool.Info(ctx); name == "plain" && (info.Damaged == 0 || !strings.Contains(info.Degraded, "are damaged")) {
		t.Errorf("a pool with damage is described as %+v: %v", info, err)
	}
	must(t, pool.PutMany(ctx, mends))
	must(t, pool.GetMany(ctx, mends))
	for _, item := range mends {
		must(t, item.Err)
	}
	if info, err := pool.Info(ctx); err != nil || info.Damaged != 0 || info.Degraded != "" {
		t.Errorf("pool %s is described as %+v after all was overwritten: %v", name, info, err)
	}
}

// expectToolsToName runs dump, scrub and check on the pool "tools".
func expectToolsToName(s shell, damaged []string, values map[string][]byte) {
	t := s.t
	expectNamed := func(report, format string) {
		t.Helper()
		for _, key := range damaged {
			expectWords(t, report, fmt.Sprintf(format, key))
		}
		if strings.Contains(report, `"healthy"`) {
			t.Errorf("a healthy key is named in %q", report)
		}
	}
	path := filepath.Join(t.TempDir(), "dump")
	for _, transport := range testserver.Transports() {
		complaint, _ := s.over(transport).command("dump", "tools", path).CombinedOutput() // The status is checked below.
		expectNamed(string(complaint), "key %q is damaged")
	}
	s.exits(exitDamaged, "--skip-damaged saves the rest", "dump", "tools", path)
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a dump that failed left its file: %v", err)
	}
	expectNamed(s.ok("dump", "tools", path, "--skip-damaged", "--json"), `{"key":%q}`)
	s.exits(0, fmt.Sprintf("left out key %q", damaged[0]), "dump", "tools", path, "--skip-damaged")
	s.ok("restore", path, "rest")
	maps.DeleteFunc(values, func(key string, _ []byte) bool { return slices.Contains(damaged, key) })
	if rest := s.contents("rest"); !maps.EqualFunc(rest, values, bytes.Equal) {
		t.Errorf("the rest has the keys %q", slices.Collect(maps.Keys(rest)))
	}

	report := s.exits(exitDamaged, fmt.Sprint(len(damaged), " damaged values"), "pool", "scrub", "tools")
	expectNamed(report, "damaged key %q")
	expectWords(t, report, fmt.Sprint(len(damaged)+len(values), " keys"))
	expectWords(t, s.ok("pool", "scrub", "plain"), "0 damaged, 0 mended, 0 dropped")

	s.server.Stop()
	expectNamed(s.fails("2 of 5 pools failed", "check", s.server.Data), "damaged key %q")
	expectNamed(s.fails("2 of 5 pools failed", "check", s.server.Data, "--json"), `{"key":%q}`)
}

// A long value is not read again for each edit, so its new checksum must not cover up damage.
func TestEditsKeepDamageVisible(t *testing.T) {
	s, ctx := newShell(t, testserver.Options{Flags: []string{"--ado", "tensor"}}), t.Context()
	byPlugin, byRange := newVictim("plugin", mib), newVictim("range", mib)
	pool := s.fill("pool", 32*mib, map[string][]byte{byPlugin.key: byPlugin.value, byRange.key: byRange.value})
	must(t, errors.Join(readWhole(ctx, pool, byPlugin), readWhole(ctx, pool, byRange)))
	rot(t, s.server.Data)
	must(t, editInPlugin(ctx, pool, byPlugin))
	must(t, pool.PutDirectOffset(ctx, byRange.key, 100, []byte("x")))
	expectWords(t, s.exits(exitDamaged, "", "pool", "scrub", "pool"), "2 damaged")
}

func TestDamagedTensorHeaderIsDamage(t *testing.T) {
	s, ctx := newShell(t, testserver.Options{}), t.Context()
	value := append([]byte(doom), make([]byte, mib)...)
	pool := s.fill("pool", 32*mib, map[string][]byte{"stat": value, "get": value, "other": make([]byte, mib)})
	rot(t, s.server.Data)
	statErr, getErr := errorOf(pool.StatTensor(ctx, "stat")), pool.GetTensor(ctx, "get", mcas.TensorInfo{DType: "uint8"}, []byte{0})
	if !errors.Is(statErr, mcas.ErrCorrupt) || !errors.Is(getErr, mcas.ErrCorrupt) {
		t.Errorf("got %v and %v", statErr, getErr)
	}
	if _, err := pool.StatTensor(ctx, "other"); !errors.Is(err, mcas.ErrTensorMismatch) {
		t.Errorf("an intact value that is no tensor gave %v", err)
	}
}

// No read or scrub meets a key whose time is over, so only its expiry can remove it.
func TestCacheExpiresAndEvictsDamagedEntries(t *testing.T) {
	s, ctx := newShell(t, testserver.Options{Durability: "process"}), t.Context()
	pool, err := s.client().CreatePool(ctx, "cache", 32*mib, mcas.Evict())
	must(t, err)
	must(t, pool.Put(ctx, strings.Repeat("evicted", 10), []byte(doom)))
	must(t, pool.Put(ctx, "expired", []byte(doom), mcas.TTL(time.Second)))
	s.server.Stop()
	rot(t, s.server.Data)
	s.server.Restart()
	testserver.Eventually(t, "the key has expired", func() bool {
		count, _ := pool.Count(ctx)
		return count == 1
	})
	for i := range 40 {
		must(t, pool.Put(ctx, fmt.Sprint(i), make([]byte, mib)))
	}
	s.server.Stop()
	s.ok("check", s.server.Data)
}
