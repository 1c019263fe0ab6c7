package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// runForText runs a command line that ends by itself.
func runForText(args ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	status = run(args, strings.NewReader(""), &out, &errs)
	return status, out.String(), errs.String()
}

func TestConfigPrintsWhatLoadsBack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "other-machine.conf")
	text := `{"Shards": [{"core": "900", "net": "mlx5_99", "prot": 1, "security_mode": "TLS:auth",
		"dax_config": [{"path": "/dev/dax99.9"},]}], "security": {"cert_path": "absent", "key_path": "absent"}}`
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	status, printed, stderr := runForText("config", path)
	want := `{"shards":[{"core":900,"port":11911,"net":"mlx5_99","default_backend":"hstore","durability":"power",` +
		`"dax_config":[{"path":"/dev/dax99.9"}],"security_mode":"tls:auth"}],` +
		`"security":{"cert_path":"absent","key_path":"absent","allow_rdma":true}}`
	if status != 0 || strings.Join(strings.Fields(printed), "") != want {
		t.Fatalf("got status %d, output %s%s", status, printed, stderr)
	}
	if !strings.HasPrefix(stderr, "mcas: warning: "+path+": line 1: shards[0].prot:") {
		t.Errorf("got warnings %q", stderr)
	}
	if status, again, stderr := runForText("config", "// saved\n"+printed); status != 0 || again != printed || stderr != "" {
		t.Errorf("loaded back with status %d as %s%s", status, again, stderr)
	}
}

func TestConfigPrintsNothingThatATerminalObeys(t *testing.T) {
	_, stdout, _ := runForText("config", `{"shards": [{"default_backend": "mapstore", "ado_params": {"a": "\u009b2J\u202e"}}]}`)
	expectWords(t, stdout, `"a": "\u009b2J\u202e"`)
}
