package config

import (
	"strings"
	"testing"

	"github.com/mcas-go/mcas/server/shard"
)

func withIdentities(list string) string { return atTop(`"security": {"identities": [` + list + `]}`) }

func TestSettingsThatWouldLeaveTheServerOpenAreRefused(t *testing.T) {
	const ada, pair = `{"name": "ada", "token_path": "a"`, `"cert_path": "c", "key_path": "k"`
	for text, want := range map[string]string{
		atTop(`"security": {}`):                                        "security: the section protects nothing",
		atTop(`"security": {"allow_rdma": false}`):                     "security: the section protects nothing",
		atTop(`"security": null`):                                      "security: expected an object",
		atTop(`"security": {` + pair + `, "identities": null}`):        "security.identities: the list is empty",
		atTop(`"security": {` + pair + `, "users": []}`):               "security.users: unknown key, which is refused",
		atTop(`"security": {` + pair + `, "allow_rdma": "never"}`):     `security.allow_rdma: "never" is not one of true, false`,
		atTop(`"security": {` + pair + `, "client_ca_path": "a"}`):     "security.client_ca_path: no client would need a certificate",
		atTop(`"security": {` + pair + `, "client_ca_path": ""}`):      "security.client_ca_path: a value is required",
		atTop(`"security": {"client_ca_path": "a"}`):                   "security.cert_path: a value is required",
		atTop(`"security": {"key_path": "-----BEGIN X-----\nabc"}`):    "security.key_path: expected the name of a file, found PEM text",
		atTop(`"identities": []`):                                      "identities: unknown key, which is refused",
		atTop(`"auth": {}`):                                            "auth: unknown key, which is refused",
		inShard(`"token_file": "t"`):                                   "shards[0].token_file: unknown key, which is refused",
		inShard(`"security_mode": "tls-hmac"`):                         `shards[0].security_mode: "tls-hmac" needs a certificate`,
		withIdentities(``):                                             "security.identities: the list is empty",
		withIdentities(`{"token_path": "a"}`):                          "security.identities[0].name: a value is required",
		withIdentities(`{"name": "ada"}`):                              `security.identities[0].token_path: nothing can prove identity "ada"`,
		withIdentities(`{"name": "` + strings.Repeat("é", 128) + `"}`): "security.identities[0].name: a name of 256 bytes is over the limit of 255",
		withIdentities(ada + `}, ` + ada + `}`):                        `security.identities[1].name: "ada" is already used by security.identities[0].name`,
		withIdentities(ada + `}, {"name": "b", "token_path": "a"}`):    "security.identities[1].token_path: the file is already used",
		withIdentities(ada + `, "qouta": 1}`):                          "security.identities[0].qouta: unknown key, which is refused",
		withIdentities(ada + `, "quota": 0}`):                          "security.identities[0].quota: expected a size from 1",
		withIdentities(ada + `, "pools": {"p": ["reed"]}}`):            `security.identities[0].pools.p[0]: "reed" is not one of admin, invoke, read, write`,
		withIdentities(ada + `, "pools": {"p": []}}`):                  "security.identities[0].pools.p: no right is given",
		withIdentities(ada + `, "pools": {"": ["read"]}}`):             `security.identities[0].pools."": a pool's name is required`,

		atTop(`"net_providers": "verbs", "security": {` + pair + `, "allow_rdma": false}`):         "security.allow_rdma: false contradicts",
		inShard(`"ado_connect_ports": [9191]}], "metrics": {"listen": "127.0.0.1:9191"}, "x": [{`): "metrics: port 9191 is in the ado_connect_ports of shards[0]",
	} {
		_, _, err := Parse([]byte(text))
		wantError(t, err, "line 2: "+want)
	}
}

func TestDoubtfulSecuritySettingsGetAWarning(t *testing.T) {
	for text, want := range map[string]string{
		withIdentities(`{"name": "ada", "token_path": "a"}`):                               "has no right to any pool",
		withIdentities(`{"name": "ada", "token_path": "a", "pools": {"*-tmp": ["read"]}}`): "this one is part of the name",
		inShard(`"security_port": 7002`):                                                   "the shard has no TLS",

		`{"shards": [{"default_backend": "mapstore", "security_mode": "none"}], "security": {"cert_path": "c", "key_path": "k"}}`: "cert_path: not used",
	} {
		_, warnings, err := Parse([]byte(text))
		if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], want) {
			t.Errorf("%s: got warnings %q and error %v, want one warning with %q", text, warnings, err, want)
		}
	}
}

func TestLimitsAndMetricsHaveRanges(t *testing.T) {
	for members, want := range map[string]string{
		`"limits": {"pools": 0}`:                    "limits.pools: expected a whole number from 1",
		`"limits": {"connections_per_client": 1}`:   "limits.connections_per_client: expected a whole number from 2",
		`"limits": {"key_bytes": "64KiB"}`:          "limits.key_bytes: expected a size from 1 to 65535 bytes",
		`"limits": {"value_bytes": "257T"}`:         "limits.value_bytes: expected a size",
		`"limits": {"value_bytes": "99999999999T"}`: "limits.value_bytes: expected a size",
		`"limits": {"value_bytes": 65.536}`:         "limits.value_bytes: expected a size",
		`"limits": {"ado_request_bytes": "65MiB"}`:  "limits.ado_request_bytes: expected a size",
		`"metrics": {"pprof": true}`:                "metrics.listen: a value is required",
		`"metrics": {"listen": 9191}`:               "metrics.listen: expected HOST:PORT",
		`"metrics": {"listen": "[::1]:11911"}`:      "metrics: port 11911 is already used by shards[0]",
	} {
		_, _, err := Parse([]byte(atTop(members)))
		wantError(t, err, "line 2: "+want)
	}
	want := shard.DefaultLimits
	want.Pools = 3
	if got := mustParse(t, atTop(`"limits": {"pools": 3}`)).ShardLimits(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}
