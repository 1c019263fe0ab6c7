package config

import (
	"reflect"
	"testing"
)

func TestSingleShard(t *testing.T) {
	t.Setenv("HOME", "/home/ada")
	for _, c := range []struct {
		flags    Flags
		same     string
		warnings int
	}{
		{Flags{}, `"addr": "127.0.0.1", "port": 11911, "default_backend": "hstore", "dax_config": [{"path": "mcas-data"}]`, 0},
		{
			Flags{Data: "~/pools", Listen: "[::1]:0", Backend: "HStore-CC", Durability: "Process"},
			`"addr": "::1", "port": 0, "default_backend": "hstore-cc", "durability": "process", "dax_config": [{"path": "/home/ada/pools"}]`, 0,
		},
		{Flags{Listen: ":80", Backend: "mapstore"}, `"addr": "0.0.0.0", "port": 80, "default_backend": "mapstore"`, 0},
		{Flags{Backend: "mapstore", Data: "d", Durability: "power"}, `"default_backend": "mapstore"`, 2},
	} {
		cfg, warnings, err := SingleShard(c.flags)
		want := mustParse(t, `{"shards": [{`+c.same+`}]}`)
		if err != nil || len(warnings) != c.warnings || !reflect.DeepEqual(cfg, want) {
			t.Errorf("%+v: got %+v, warnings %q, error %v; want %+v", c.flags, cfg, warnings, err, want)
		}
	}
}

func TestSingleShardNamesTheFlag(t *testing.T) {
	for flags, want := range map[*Flags]string{
		{Listen: "11911"}:           "--listen: expected HOST:PORT",
		{Listen: "localhost:70000"}: `--listen: expected a port from 0 to 65535, found "70000"`,
		{Listen: "a b:1"}:           `--listen: "a b" is not an IP address`,
		{Backend: "tree"}:           `--backend: "tree" is not one of hstore, hstore-cc, mapstore`,
		{Durability: "none"}:        `--durability: "none" is not one of power, process`,
		{Data: "a\nb"}:              "--data: \"a\\nb\" holds a control character",
	} {
		_, _, err := SingleShard(*flags)
		wantError(t, err, want)
	}
}
