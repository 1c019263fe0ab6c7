//go:build guest

package guest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/store/catalog"
)

const (
	relaxedFolder = "/run/disk/relaxed"
	bootRecord    = "/run/disk/boot"
	lostRecord    = "/run/disk/never-synced"
)

var (
	engines = []string{"hstore", "hstore-cc"}
	// The disk comes last, so that its writes are the freshest when the power goes.
	media = []struct{ name, path string }{{"devdax", device}, {"fsdax", "/run/fsdax/kept"}, {"file", "/run/disk/kept"}}
	// These are how much of a pool with durability process, from its start, reaches the disk.
	writtenBack = []int{0, 2 * mib, 32 * mib}
)

// change is a put, or else an erase.
type change struct {
	key   string
	erase bool
	value value
}

// history is what happens to each pool: enough keys to grow its table, overwrites, and erases.
func history() []change {
	random := rand.New(rand.NewPCG(1, 2))
	sizes := []int{0, 8, 8, 8, 100, 100, 1000, 5000, 70_000}
	var changes []change
	for step := range uint64(1500) {
		key := fmt.Sprint("key ", random.IntN(1000))
		changes = append(changes, change{key, random.IntN(8) == 0, value{step, sizes[random.IntN(len(sizes))]}})
	}
	return changes
}

// afterGrowth has a value that fits only in the grown pool, and small changes that only the log holds.
var afterGrowth = []change{
	{key: "large", value: value{1, 33 * mib}},
	{key: "last but one", value: value{2, 3000}},
	{key: "last", value: value{3, 20}},
	{key: "last but one", erase: true},
}

func apply(t *testing.T, pool *mcas.Pool, changes []change) {
	t.Helper()
	for _, c := range changes {
		if !c.erase {
			must(t, pool.Put(t.Context(), c.key, c.value.bytes()))
		} else if err := pool.Erase(t.Context(), c.key); !errors.Is(err, mcas.ErrKeyNotFound) {
			must(t, err)
		}
	}
}

func outcome(changes []change) map[string]value {
	values := map[string]value{}
	for _, c := range changes {
		if values[c.key] = c.value; c.erase {
			delete(values, c.key)
		}
	}
	return values
}

func expectContents(t *testing.T, pool *mcas.Pool, want map[string]value) {
	t.Helper()
	found := contents(t, pool)
	if len(found) != len(want) {
		t.Errorf("pool %s has %d keys, want %d", pool.Name(), len(found), len(want))
	}
	for key, v := range want {
		if got, ok := found[key]; !ok || !bytes.Equal(got, v.bytes()) {
			t.Fatalf("pool %s: %q is missing or wrong: found %t, %d bytes, want %d", pool.Name(), key, ok, len(got), v.size)
		}
	}
}

func expectInfo(t *testing.T, pool *mcas.Pool, want mcas.PoolInfo) {
	t.Helper()
	got, err := pool.Info(t.Context())
	must(t, err)
	if want.Name, want.Used, want.Count = pool.Name(), got.Used, got.Count; got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func bootID(t *testing.T) []byte {
	t.Helper()
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	must(t, err)
	return id
}

func TestFirstBootCheckLeavesABlankDeviceBlank(t *testing.T) {
	for range 2 {
		if whole, output := check(t, device); whole || !strings.Contains(output, "it is blank") {
			t.Fatalf("got whole %t and %q", whole, output)
		}
	}
}

func TestBeforePowerLoss(t *testing.T) {
	must(t, os.WriteFile(bootRecord, bootID(t), 0o600))
	must(t, os.WriteFile(lostRecord, []byte("old"), 0o600))
	unix.Sync()
	canary, err := os.OpenFile(lostRecord, os.O_WRONLY, 0)
	must(t, err)
	_, err = canary.WriteString("new")
	must(t, errors.Join(err, canary.Close()))

	for _, engine := range engines {
		t.Run("process/"+engine, func(t *testing.T) { writeRelaxedPools(t, engine) })
	}
	for _, medium := range media {
		for _, engine := range engines {
			t.Run(medium.name+"/"+engine, func(t *testing.T) { writePool(t, medium.name, storeOf(medium.path, engine), engine) })
		}
	}
}

// storeOf gives each engine a folder of its own, or the second server's start would sync the first one's pool.
func storeOf(path, engine string) string {
	if path == device {
		return path
	}
	return filepath.Join(path, engine)
}

func writePool(t *testing.T, medium, path, engine string) {
	server := testserver.Start(t, testserver.Options{Data: path, Backend: engine})
	client := connect(t, server.Address())
	pool, err := client.CreatePool(t.Context(), engine, 32*mib, mcas.CreateOnly())
	must(t, err)
	// On the device, this lies between the first pool and what it grows into.
	doomed, err := client.CreatePool(t.Context(), "doomed", 32*mib, mcas.CreateOnly())
	must(t, err)
	apply(t, doomed, history()[:50])
	apply(t, pool, history())
	must(t, pool.Grow(t.Context(), 96*mib))
	must(t, doomed.Close(t.Context()))
	must(t, client.DeletePool(t.Context(), "doomed"))
	apply(t, pool, afterGrowth)
	expectInfo(t, pool, mcas.PoolInfo{Size: 96 * mib, Backend: engine, Medium: medium, Survives: "power"})
	if whole, output := check(t, path); whole || !strings.Contains(output, "in use") {
		t.Errorf("checking a store in use gave whole %t and %q", whole, output)
	}
	server.Kill()
}

func relaxedName(size int) string { return fmt.Sprint("written back ", size) }

func writeRelaxedPools(t *testing.T, engine string) {
	folder := storeOf(relaxedFolder, engine)
	server := testserver.Start(t, testserver.Options{Data: folder, Backend: engine, Durability: "process"})
	client := connect(t, server.Address())
	for _, size := range writtenBack {
		pool, err := client.CreatePool(t.Context(), relaxedName(size), 32*mib, mcas.CreateOnly())
		must(t, err)
		apply(t, pool, history())
		expectInfo(t, pool, mcas.PoolInfo{Size: 32 * mib, Backend: engine, Medium: "file", Survives: "process"})
	}
	server.Kill()
	for _, size := range writtenBack[1:] {
		file, err := os.OpenFile(filepath.Join(folder, catalog.Stem(relaxedName(size))+".pool"), os.O_RDWR, 0)
		must(t, err)
		start, err := unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err)
		must(t, errors.Join(unix.Msync(start, unix.MS_SYNC), unix.Munmap(start), file.Close()))
	}
}

func TestAfterPowerLoss(t *testing.T) {
	if earlier, err := os.ReadFile(bootRecord); err != nil || bytes.Equal(earlier, bootID(t)) {
		t.Fatalf("TestBeforePowerLoss did not run in an earlier boot: %v", err)
	}
	if canary, err := os.ReadFile(lostRecord); string(canary) != "old" {
		t.Fatalf("a write that was never synced reads back as %q, %v, so this was no power loss", canary, err)
	}
	for _, engine := range engines {
		for _, medium := range media {
			t.Run(medium.name+"/"+engine, func(t *testing.T) { readPool(t, medium.name, storeOf(medium.path, engine), engine) })
		}
		t.Run("process/"+engine, func(t *testing.T) { readRelaxedPools(t, engine) })
	}
}

func readPool(t *testing.T, medium, path, engine string) {
	want := outcome(append(history(), afterGrowth...))
	line := fmt.Sprintf("pool %q: %s, %d keys", engine, engine, len(want))
	if whole, output := check(t, path); !whole || !strings.Contains(output, line) || strings.Contains(output, "doomed") {
		t.Fatalf("got whole %t and %q, want %q", whole, output, line)
	}
	server := testserver.Start(t, testserver.Options{Data: path, Backend: engine})
	client := connect(t, server.Address())
	if _, err := client.OpenPool(t.Context(), "doomed"); !errors.Is(err, mcas.ErrPoolNotFound) {
		t.Errorf("opening the deleted pool gave %v", err)
	}
	pool, err := client.OpenPool(t.Context(), engine)
	must(t, err)
	expectInfo(t, pool, mcas.PoolInfo{Size: 96 * mib, Backend: engine, Medium: medium, Survives: "power"})
	expectContents(t, pool, want)
	apply(t, pool, afterGrowth[1:])
	server.Stop()
}

// readRelaxedPools accepts a pool that is refused, or one in which every value was once written.
func readRelaxedPools(t *testing.T, engine string) {
	folder := storeOf(relaxedFolder, engine)
	_, verdicts := check(t, folder)
	t.Log(verdicts)
	client := connect(t, testserver.Start(t, testserver.Options{Data: folder, Backend: engine, Durability: "process"}).Address())
	changes := history()
	for _, size := range writtenBack {
		pool, err := client.OpenPool(t.Context(), relaxedName(size))
		if whole := strings.Contains(verdicts, fmt.Sprintf("ok      pool %q", relaxedName(size))); whole != (err == nil) {
			t.Errorf("mcas check and the server disagree about %q: opening gave %v", relaxedName(size), err)
		}
		if errors.Is(err, mcas.ErrCorrupt) && size < 32*mib {
			continue
		}
		must(t, err)
		if size == 32*mib {
			expectContents(t, pool, outcome(changes))
			continue
		}
		for key, got := range contents(t, pool) {
			if !slices.ContainsFunc(changes, func(c change) bool { return c.key == key && !c.erase && bytes.Equal(got, c.value.bytes()) }) {
				t.Errorf("pool %s serves %q with %d bytes that nobody wrote", pool.Name(), key, len(got))
			}
		}
	}
}
