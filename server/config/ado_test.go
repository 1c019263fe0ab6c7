package config

import (
	"fmt"
	"testing"
)

func TestHostCores(t *testing.T) {
	cfg := &Config{Resources: &Resources{ADOCores: CoreSet{4, 5, 6}}, Shards: []Shard{
		{ADOCoreCount: 0.5}, {ADOCores: CoreSet{9}, ADOCoreCount: 7}, {ADOCoreCount: 0.5}, {ADOCoreCount: 2}, {}, {ADOCoreCount: 1},
	}}
	for shard, want := range []CoreSet{{4}, {9}, {4}, {5, 6}, {4, 5, 6}, {4}} {
		if got := cfg.HostCores(shard); fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("shard %d has the cores %v, not %v", shard, got, want)
		}
	}
	cfg.Shards[1].ADOPlugins = []string{"passthru"}
	wantError(t, cfg.resolve(machine{cores: CoreSet{0, 1}}), "shards[1].ado_cores: core 9")
}

func TestPluginMemoryWithoutAUnitIsInBytes(t *testing.T) {
	_, _, err := Parse([]byte(inShard(`"ado_memory_bytes": 512`)))
	wantError(t, err, `line 2: shards[0].ado_memory_bytes: a plugin host needs at least "64MiB", found 512 bytes`)
}
