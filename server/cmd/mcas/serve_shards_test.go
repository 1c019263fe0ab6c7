package main

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/server/config"
)

func TestWarningsOfWhatAShardLeavesOpen(t *testing.T) {
	const tokens, tls = `"identities": [{"name": "a", "token_path": "t"}],`, `"cert_path": "c", "key_path": "k",`
	const loopback, outside = "127.0.0.1", "192.0.2.1" // Nothing is opened.
	for _, c := range []struct {
		security, mode, ip string
		hasRDMA            bool
		want               string
	}{
		{"", "none", loopback, true, ""},
		{"", "none", outside, true, "anyone who can reach"},
		{tls, "tls", outside, false, "anyone who can reach"},
		{tls, "tls:auth", outside, false, ""},
		{tokens, "none", loopback, false, ""},
		{tokens + tls, "none", outside, true, "in the clear"},
		{tokens + tls, "tls", outside, true, "not encrypted"},
		{tokens + tls, "tls", loopback, true, ""},
		{tokens + tls + `"allow_rdma": false`, "tls", outside, true, ""},
	} {
		text := `{"shards": [{"default_backend": "mapstore", "security_mode": "` + c.mode + `"}],`
		if c.security != "" {
			text += `"security": {` + c.security + `}`
		}
		cfg, _, err := config.Parse([]byte(text + "}"))
		must(t, err)
		got := exposures(cfg, 0, netip.MustParseAddr(c.ip), c.hasRDMA)
		if len(got) != min(len(c.want), 1) || !strings.Contains(strings.Join(got, ""), c.want) {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestSecretsAreHiddenFromPlugins(t *testing.T) {
	file := filepath.Join(t.TempDir(), "mcas.conf")
	must(t, os.WriteFile(file, []byte(`{"shards": [{"dax_config": [{"path": "data"}]}], "security": {"cert_path": "cert", "key_path": "key",
		"client_ca_path": "ca", "identities": [{"name": "a", "token_path": "token"}, {"name": "b"}]}}`), 0o600))
	cfg, _, err := config.Load(file)
	must(t, err)
	if got, want := privatePaths(cfg), []string{"data", "key", file, "token"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
