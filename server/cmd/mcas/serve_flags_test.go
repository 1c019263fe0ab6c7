package main

import (
	"strings"
	"testing"
)

func TestCommandLinesThatStartNoServer(t *testing.T) {
	t.Chdir(t.TempDir())
	shard := func(members string) string {
		return `{"shards": [{"default_backend": "mapstore", "addr": "127.0.0.1", "port": 0, ` + members + `}]}`
	}
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{nil, 0, "Available Commands"},
		{[]string{"serv"}, exitUsage, "unknown command"},
		{[]string{"config"}, exitUsage, "expected one configuration file"},
		{[]string{"config", "absent.conf"}, exitFailure, "absent.conf: no such file"},
		{[]string{"serve", "a.conf"}, exitUsage, "name a file with --config"},
		{[]string{"serve", "--backend", "tree"}, exitUsage, `--backend: "tree" is not one of`},
		{[]string{"serve", "--data", ""}, exitUsage, "--data: the value is empty"},
		{[]string{"serve", "--exit-with", "0"}, exitUsage, "expected a process id"},
		{[]string{"serve", "--config", "a", "--data", "b"}, exitUsage, "--data cannot be used with --config"},
		{[]string{"--config", "a", "--conf", "b"}, exitUsage, "give one of them"},
		{[]string{"--config="}, exitUsage, "--config: the value is empty"},
		{[]string{"--exit-with", "1"}, exitUsage, "unknown flag"},
		{[]string{"serve", "--data", "/dev/dax99.9"}, exitFailure, "no DAX device"},
		{[]string{"serve", "--config", shard(`"security_mode": "tls"`)}, exitFailure, "needs a certificate"},
		{[]string{"serve", "--token-file", ""}, exitUsage, "--token-file: the value is empty"},
		{[]string{"serve", "--token-file", "absent.token"}, exitFailure, `--token-file: cannot read "absent.token"`},
		{[]string{"serve", "--config", "a", "--token-file", "b"}, exitUsage, "--token-file cannot be used with --config"},
		{[]string{"serve", "--tls-cert", "c.pem"}, exitUsage, "--tls-cert and --tls-key need each other"},
		{[]string{"serve", "--pprof"}, exitUsage, "--pprof needs --metrics"},
		{[]string{"serve", "--metrics", "9191"}, exitUsage, "--metrics: expected HOST:PORT"},
		{[]string{"serve", "--metrics", "127.0.0.1:11911"}, exitUsage, "--metrics: port 11911 is already used"},
		{[]string{"serve", "--log-format", "xml"}, exitUsage, `--log-format: "xml" is not one of text, json`},
		{[]string{"serve", "--log-format", "json", "--data", "/dev/dax99.9"}, exitFailure, `"level":"ERROR"`},
		{[]string{"--config", shard(`"core": 1023`)}, exitFailure, "core 1023 is not among"},
		{[]string{"--conf", shard(`"net": "mlx5_99"`)}, exitFailure, `no RDMA device or network interface "mlx5_99"`},
	} {
		status, stdout, stderr := runForText(c.args...)
		if status != c.status || !strings.Contains(stdout+stderr, c.want) {
			t.Errorf("mcas %q: got status %d and %q, want %d and %q", c.args, status, stdout+stderr, c.status, c.want)
		}
	}
}
