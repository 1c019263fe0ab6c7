package config

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestResolveAcceptsWhatIsThere(t *testing.T) {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(os.Getpid(), &allowed); err != nil {
		t.Fatal(err)
	}
	core := 0
	for !allowed.IsSet(core) {
		core++
	}
	data := filepath.Join(t.TempDir(), "new", "data")
	cfg := &Config{Shards: []Shard{
		{Core: core, Net: "lo", DAX: []DAX{{Path: data}}},
		{Core: Unpinned, Net: "lo", Addr: "127.0.0.9"},
	}}
	if err := cfg.ResolveOnMachine(); err != nil {
		t.Fatal(err)
	}
	if first, second := cfg.Shards[0].Addr, cfg.Shards[1].Addr; first != "127.0.0.1" || second != "127.0.0.9" {
		t.Errorf("got addresses %s and %s", first, second)
	}
	if _, err := os.Stat(data); err == nil {
		t.Error("the check created the directory")
	}
}

func TestResolveNamesAllThatIsMissing(t *testing.T) {
	dir := t.TempDir()
	file, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	if err := errors.Join(os.WriteFile(file, nil, 0o600), os.Symlink(dir, link)); err != nil {
		t.Fatal(err)
	}
	cfg := &Config{Shards: []Shard{
		{Core: 3, Net: "mlx5_99", DAX: []DAX{{Path: "/dev/dax99.9"}}},
		{Net: "mlx5_99", DAX: []DAX{{Path: "/mnt/never-mounted/pools"}}},
		{DAX: []DAX{{Path: file}}},
		{DAX: []DAX{{Path: file + "/below"}}},
		{DAX: []DAX{{Path: dir + "/new"}}},
		{DAX: []DAX{{Path: link + "/new"}}},
	}}
	err := cfg.resolve(machine{cores: CoreSet{0, 1, 2, 8}, rdmaDir: filepath.Join(dir, "none")})
	want := []string{
		"shards[0].core: core 3 is not among those that this process may use (0-2,8); choose",
		`shards[0].net: this machine has no RDMA device or network interface "mlx5_99"; load its driver`,
		`shards[0].dax_config[0].path: this machine has no DAX device "/dev/dax99.9"; create`,
		`shards[1].dax_config[0].path: "/mnt/never-mounted" does not exist; mount`,
		"neither a directory nor",
		"shards[3].dax_config[0].path: cannot use",
		"leads to the storage of shards[4]",
	}
	wantError(t, err, want...)
	if err != nil && strings.Count(err.Error(), "\n")+1 != len(want) {
		t.Errorf("want each fault once, got:\n%v", err)
	}
}

func TestResolveTakesTheAddressOfAnRDMADevice(t *testing.T) {
	m := machine{rdmaDir: t.TempDir()}
	if err := errors.Join(
		os.MkdirAll(m.rdmaDir+"/hard0/device/net/lo", 0o700),
		os.Mkdir(m.rdmaDir+"/soft0", 0o700),
		os.WriteFile(m.rdmaDir+"/soft0/parent", []byte("lo\n"), 0o600),
		os.Mkdir(m.rdmaDir+"/bare0", 0o700),
	); err != nil {
		t.Fatal(err)
	}
	for _, device := range []string{"hard0", "soft0"} {
		cfg := mustParse(t, inShard(`"net": "`+device+`"`))
		err := cfg.resolve(m)
		if err != nil || cfg.Shards[0].Addr != "127.0.0.1" {
			t.Errorf("%s: got address %q, error %v", device, cfg.Shards[0].Addr, err)
		}
	}
	err := mustParse(t, inShard(`"net": "bare0"`)).resolve(m)
	wantError(t, err, `"bare0" is down or has no IP address`)
}
