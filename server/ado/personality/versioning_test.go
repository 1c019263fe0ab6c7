package personality_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/versioning"
	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

// numbered returns values of many sizes: empty, in the table, logged and streamed.
func numbered(n int) []byte {
	return bytes.Repeat(fmt.Appendf(nil, "%07d.", n), []int{1, 0, 100, 40_000, 5}[n%5])
}

// wantVersions checks that the key has just the count versions up to newest.
func wantVersions(t *testing.T, versions *versioning.Versions, newest, count int) {
	t.Helper()
	wantEqual(t, get(versions.Count(ctx, "key"))(t), count)
	for back := range count {
		wantEqual(t, string(get(versions.Get(ctx, "key", -back))(t).Value), string(numbered(newest-back)))
	}
	wantError(t, errorOf(versions.Get(ctx, "key", -count)), mcas.ErrOutOfBounds, fmt.Sprint("the oldest is ", 1-count))
}

func TestVersionsOutliveRestartsAndChangesOfDepth(t *testing.T) {
	eachBackend(t, func(t *testing.T, r rig) {
		versions, empty, newest := versioning.New(r.pool), r.used(t), 0
		put := func(count int) {
			for range count {
				newest++
				check(t, versions.Put(ctx, "key", numbered(newest)))
			}
		}
		restartWithDepth := func(depth string) {
			r.Flags = []string{"--ado", "versioning", "--ado-param", "versioning_depth=" + depth}
			r.restart(t)
		}
		before := time.Now()
		put(1)
		after := time.Now()
		put(2)
		wantVersions(t, versions, newest, 3)
		if written := get(versions.Get(ctx, "key", -2))(t).Written; written.Before(before) || written.After(after) {
			t.Fatalf("%v is not between %v and %v", written, before, after)
		}
		put(10)
		wantVersions(t, versions, newest, 8)

		restartWithDepth("2")
		wantVersions(t, versions, newest, 8)
		put(1)
		wantVersions(t, versions, newest, 2)
		restartWithDepth("150") // more than one commit frees
		put(151)
		wantVersions(t, versions, newest, 150)
		wantEqual(t, get(r.pool.Info(ctx))(t).Count, 1)

		check(t, versions.Erase(ctx, "key"))
		wantError(t, errorOf(versions.Count(ctx, "key")), mcas.ErrKeyNotFound, "")
		wantEqual(t, r.used(t), empty)
		r.restart(t)
		wantEqual(t, r.used(t), empty)
	})
}

func TestVersioningRefusals(t *testing.T) {
	r := start(t, testserver.Options{Durability: "process", Flags: allPlugins})
	versions := versioning.New(r.pool)
	for _, foreign := range []string{"", "text", string(make([]byte, personality.VersioningRootSize)), "some longer text of 24 b"} {
		check(t, r.pool.Put(ctx, "foreign", []byte(foreign)))
		used := r.used(t)
		for _, err := range []error{
			versions.Put(ctx, "foreign", numbered(3)), errorOf(versions.Get(ctx, "foreign", 0)), versions.Erase(ctx, "foreign"),
		} {
			wantError(t, err, mcas.ErrInvalid, "did not write")
		}
		wantEqual(t, string(get(r.pool.Get(ctx, "foreign"))(t)), foreign)
		wantEqual(t, r.used(t), used)
	}
	wantError(t, versions.Put(ctx, "", nil), mcas.ErrInvalid, "empty key")
	wantError(t, errorOf(versions.Get(ctx, "missing", 0)), mcas.ErrKeyNotFound, "")
	wantError(t, versions.Erase(ctx, "missing"), mcas.ErrKeyNotFound, "")

	check(t, versions.Put(ctx, "key", numbered(1)))
	wantError(t, errorOf(versions.Get(ctx, "key", 1)), mcas.ErrInvalid, "0 is the newest")
	wantError(t, errorOf(versions.Get(ctx, "key", math.MinInt)), mcas.ErrOutOfBounds, "no version")
	wantError(t, versions.Put(ctx, "key", make([]byte, 65<<20)), mcas.ErrPoolFull, "")
	request := personality.VersioningRequest{Operation: schema.OperationPut}.Marshal()
	wantError(t, errorOf(r.pool.InvokeADO(ctx, "key", request, 0)), mcas.ErrInvalid, "DETACHED")
	wantError(t, errorOf(r.pool.InvokeADO(ctx, "key", request[:9], 0)), mcas.ErrInvalid, "outside itself")
	request = personality.VersioningRequest{Operation: 99}.Marshal()
	wantError(t, errorOf(r.pool.InvokeADO(ctx, "key", request, 0)), mcas.ErrNotSupported, "no operation 99")
	wantVersions(t, versions, 1, 1)

	check(t, errors.Join(r.pool.Put(ctx, "copy", get(r.pool.Get(ctx, "key"))(t)), versions.Erase(ctx, "key")))
	wantError(t, errorOf(versions.Get(ctx, "copy", 0)), mcas.ErrCorrupt, "is gone")
	check(t, versions.Erase(ctx, "copy"))
}

func TestBadDepthStopsTheServerAtItsStart(t *testing.T) {
	binary := testserver.Binary(t)
	limited, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	output, err := exec.CommandContext(limited, binary, "serve", "--listen", "127.0.0.1:0", "--backend", "mapstore",
		"--ado", "versioning", "--ado-param", "versioning_depth=many").CombinedOutput()
	if err == nil || !bytes.Contains(output, []byte(`versioning_depth in ado_params must be a whole number from 1 to 1024, not "many"`)) {
		t.Fatalf("got %v and:\n%s", err, output)
	}
}

func TestVersioningListedTwicePutsOnce(t *testing.T) {
	versions := versioning.New(startInMemory(t, "--ado", "versioning,versioning").pool)
	check(t, errors.Join(versions.Put(ctx, "key", numbered(1)), versions.Put(ctx, "key", numbered(2))))
	wantVersions(t, versions, 2, 2)
	check(t, versions.Erase(ctx, "key"))
}

// Once a release has written this list, every later one must read it.
func TestTheStoredListOfVersions(t *testing.T) {
	r := startInMemory(t, "--ado", "versioning")
	versions := versioning.New(r.pool)
	check(t, errors.Join(versions.Put(ctx, "key", []byte("older")), versions.Put(ctx, "key", []byte("newer"))))
	stored := get(r.pool.Get(ctx, "key"))(t)
	wantEqual(t, len(stored), 8+2*16)
	wantEqual(t, string(stored[:8]), "\x93MCVER\x01\x00")
	wantEqual(t, int64(binary.LittleEndian.Uint64(stored[16:])), get(versions.Get(ctx, "key", 0))(t).Written.UnixNano())

	olderID := string(stored[24:32])
	check(t, r.pool.Put(ctx, "key", []byte("\x93MCVER\x01\x00"+olderID+"\x01\x02\x00\x00\x00\x00\x00\x00")))
	only := get(versions.Get(ctx, "key", 0))(t)
	wantEqual(t, string(only.Value), "older")
	wantEqual(t, only.Written.UnixNano(), 0x201)
}
