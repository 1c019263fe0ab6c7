package compatibility

import (
	"archive/zip"
	"bytes"
	_ "embed"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/dump"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/tensor"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

// stored1 has a server's data folder, and a dump of each pool in it. A file lacks its last zeros, and its comment
// is its length.
//
//go:embed testdata/stored1.zip
var stored1 []byte

var writeStored = flag.String("write-stored", "", "write a data folder and dumps in the current formats to this new zip file")

const (
	dataFolder = "data"
	century    = 100 * 365 * 24 * time.Hour
	spreadKeys = 12
	heapID     = 1 << 40
)

// storedPools have what the fixtures of server/store lack, since it lies above the engine or comes from a client.
var storedPools = []struct {
	name         string
	partitions   int
	evict        bool
	fill, verify func(testing.TB, *mcas.Pool)
}{
	{"cache", 0, true, fillCache, verifyCache},
	{"spread/é", 3, false, fillSpread, verifySpread},
	{"plugins", 0, false, fillPlugins, verifyPlugins},
}

// cached has keys and values that just fit beside an expiry in the table, and that just do not.
var cached = []struct {
	key, value      string
	pinned, expires bool
}{
	{"plain", "value", false, false},
	{"pinned", string(streamed), true, false},
	{"expires", "twenty-five bytes of text", false, true},
	{"both", "twenty-nine bytes of text, so", true, true},
}

// shortLife is the expired key's time to live. A fixture that is kept must be written before that ends.
func shortLife() time.Duration {
	if *writeStored != "" {
		return 10 * time.Second
	}
	return 100 * time.Millisecond
}

func fillCache(t testing.TB, pool *mcas.Pool) {
	for _, c := range cached {
		if check(t, pool.Put(ctx, c.key, []byte(c.value))); c.pinned {
			check(t, pool.Pin(ctx, c.key))
		}
		if c.expires {
			check(t, pool.SetTTL(ctx, c.key, century))
		}
	}
	check(t, pool.Put(ctx, "expired", nil, mcas.TTL(shortLife())))
}

func verifyCache(t testing.TB, pool *mcas.Pool) {
	for _, c := range cached {
		wantEqual(t, string(get(pool.Get(ctx, c.key))(t)), c.value)
		info := get(pool.Stat(ctx, c.key))(t)
		wantEqual(t, info.Pinned, c.pinned)
		wantEqual(t, !info.Expires.IsZero(), c.expires)
		if left := time.Until(info.Expires); c.expires && (left < century/2 || left > century+century/10) {
			t.Fatalf("key %s expires at %v", c.key, info.Expires)
		}
	}
	wantError(t, errorOf(pool.Get(ctx, "expired")), mcas.ErrKeyNotFound)
}

// spreadKey gives every other key a tag.
func spreadKey(n int) string { return fmt.Sprintf([]string{"key %d", "key {%d}"}[n%2], n) }

func fillSpread(t testing.TB, pool *mcas.Pool) {
	for n := range spreadKeys {
		check(t, pool.Put(ctx, spreadKey(n), []byte(strconv.Itoa(n))))
	}
}

func verifySpread(t testing.TB, pool *mcas.Pool) {
	wantEqual(t, get(pool.Count(ctx))(t), spreadKeys)
	for n := range spreadKeys {
		wantEqual(t, string(get(pool.Get(ctx, spreadKey(n)))(t)), strconv.Itoa(n))
	}
}

func fillPlugins(t testing.TB, pool *mcas.Pool) {
	check(t, pool.PutTensor(ctx, "tensor", matrix, elements))
	for _, value := range [][]byte{[]byte("first"), streamed} {
		check(t, versioning.New(pool).Put(ctx, "versioned", value))
	}
	check(t, pool.Put(ctx, wire.MemoryKey(heapID), newHeap(t)))
}

func verifyPlugins(t testing.TB, pool *mcas.Pool) {
	wantEqual(t, get(pool.Count(ctx))(t), 2)
	read := make([]byte, len(elements))
	check(t, pool.GetTensor(ctx, "tensor", matrix, read))
	wantEqual(t, string(read), string(elements))
	wantEqual(t, get(tensor.New(pool).Sum(ctx, "tensor"))(t).Float64(), 21)

	versions := versioning.New(pool)
	check(t, versions.Put(ctx, "versioned", []byte("third")))
	for back, want := range []string{"third", string(streamed), "first"} {
		wantEqual(t, string(get(versions.Get(ctx, "versioned", -back))(t).Value), want)
	}
	verifyHeap(t, get(pool.Get(ctx, wire.MemoryKey(heapID)))(t))
}

func dumpName(pool int) string { return strconv.Itoa(pool) + ".dump" }

func noProgress(_, _ int64) {}

func unpack(t testing.TB, zipped []byte) (folder string) {
	archive, folder := get(zip.NewReader(bytes.NewReader(zipped), int64(len(zipped))))(t), t.TempDir()
	for _, file := range archive.File {
		path := filepath.Join(folder, file.Name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, get(fs.ReadFile(archive, file.Name))(t), 0o600))
		check(t, os.Truncate(path, get(strconv.ParseInt(file.Comment, 10, 64))(t)))
	}
	return folder
}

func TestPoolsOfTheFirstReleaseOpenWhole(t *testing.T) { verifyPools(t, stored1) }

func TestDumpsOfTheFirstReleaseRestoreWhole(t *testing.T) { verifyDumps(t, stored1) }

func verifyPools(t *testing.T, zipped []byte) {
	client := connect(t, start(t, filepath.Join(unpack(t, zipped), dataFolder)).Address())
	for _, stored := range storedPools {
		t.Run(stored.name, func(t *testing.T) {
			pool := get(client.OpenPool(ctx, stored.name))(t)
			info := get(pool.Info(ctx))(t)
			wantEqual(t, info.Partitions, stored.partitions)
			wantEqual(t, info.Evict, stored.evict)
			stored.verify(t, pool)
		})
	}
}

func verifyDumps(t *testing.T, zipped []byte) {
	folder, client := unpack(t, zipped), connect(t, start(t, "").Address())
	for i, stored := range storedPools {
		t.Run(stored.name, func(t *testing.T) {
			in := get(dump.NewReader(bytes.NewReader(get(os.ReadFile(filepath.Join(folder, dumpName(i))))(t))))(t)
			get(dump.Restore(ctx, client, in, dump.Target{Name: in.Name}, noProgress))(t)
			stored.verify(t, get(client.OpenPool(ctx, stored.name))(t))
		})
	}
}

func TestNewFixtureOpensAndRestores(t *testing.T) {
	var zipped bytes.Buffer
	archive := zip.NewWriter(&zipped)
	add := func(name string, contents []byte) {
		header := &zip.FileHeader{Name: name, Method: zip.Deflate, Comment: strconv.Itoa(len(contents))}
		get(get(archive.CreateHeader(header))(t).Write(bytes.TrimRight(contents, "\x00")))(t)
	}
	server := start(t, testserver.FolderIn(t, ""))
	client := connect(t, server.Address())
	for i, stored := range storedPools {
		options := []mcas.PoolOption{mcas.Partitions(stored.partitions)}
		if stored.evict {
			options = append(options, mcas.Evict())
		}
		stored.fill(t, get(client.CreatePool(ctx, stored.name, poolSize, options...))(t))
		var dumped bytes.Buffer
		get(dump.Save(ctx, client, stored.name, &dumped, noProgress))(t)
		add(dumpName(i), dumped.Bytes())
	}
	server.Stop()
	data := os.DirFS(server.Data)
	check(t, fs.WalkDir(data, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			add(dataFolder+"/"+name, get(fs.ReadFile(data, name))(t))
		}
		return err
	}))
	check(t, archive.Close())
	time.Sleep(shortLife())
	t.Run("pools", func(t *testing.T) { verifyPools(t, zipped.Bytes()) })
	t.Run("dumps", func(t *testing.T) { verifyDumps(t, zipped.Bytes()) })
	keep(t, *writeStored, zipped.Bytes())
}
