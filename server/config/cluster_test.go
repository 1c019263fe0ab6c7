package config

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

const clusterKey = "hush-0123456789abcdef"

// inCluster is inShard for the cluster's section.
func inCluster(members string) string { return atTop(`"cluster": {"group": "g", ` + members + `}`) }

func clusterBeside(shard, members string) string {
	return `{"shards": [{"default_backend": "mapstore", ` + shard + "}],\n" + `"cluster": {"group": "g", ` + members + "}}"
}

func TestClusterDefaults(t *testing.T) {
	const timing = `"failover_ms":2000,"replace_after_ms":600000}`
	for text, want := range map[string]string{
		inCluster(`"name": "server-0", "addr": "10.0.0.101", "port": 11999`): `{"name":"server-0","group":"g","addr":"10.0.0.101","port":11999,"replication_port":0,`,
		inCluster(`"peers": "North"`):                                        `{"group":"g","addr":"127.0.0.1","port":11800,"peers":["north:11800"],"replication_port":0,`,
		inCluster(`"etcd": ["e"]`):                                           `{"group":"g","addr":"127.0.0.1","port":11800,"etcd":{"endpoints":["http://e:2379"]},"replication_port":11801,`,
		inCluster(`"name": "n", "port": 0, "etcd": "HTTPS://[::1]"`):         `{"name":"n","group":"g","addr":"127.0.0.1","port":0,"etcd":{"endpoints":["https://[::1]:2379"]},"replication_port":0,`,
		clusterBeside(`"addr": "0.0.0.0"`, `"advertise": "192.0.2.1"`):       `{"group":"g","addr":"192.0.2.1","port":11800,"advertise":"192.0.2.1","replication_port":0,`,
	} {
		if got := string(must(json.Marshal(mustParse(t, text).Cluster))); got != want+timing {
			t.Errorf("%s gives %s", text, got)
		}
	}
}

func TestClusterTakesTheAddressOfTheFirstShardsDevice(t *testing.T) {
	cfg := mustParse(t, clusterBeside(`"net": "lo"`, ``))
	if err := cfg.ResolveOnMachine(); err != nil || cfg.Cluster.Addr != "127.0.0.1" {
		t.Errorf("got %q and %v", cfg.Cluster.Addr, err)
	}
}

func TestBadClusterSettingsAreRefused(t *testing.T) {
	const keyed, refused = `"key_path": "k", `, "unknown key, which is refused"
	for _, c := range []struct{ text, want string }{
		{inCluster(`"name": "` + strings.Repeat("n", 256) + `"`), "cluster.name: a name must have 1 to 255 bytes"},
		{inCluster(`"name": "a\u202eb"`), `cluster.name: "a\u202eb" holds a character that cannot be printed`},
		{inCluster(`"port": 0, "etcd": "e"`), "cluster.name: a value is required with port 0"},
		{inCluster(`"addr": "::"`), "cluster.advertise: a value is required"},
		{clusterBeside(`"addr": "0.0.0.0"`, ``), "cluster.advertise: a value is required"},
		{inCluster(`"advertise": "0.0.0.0"`), "cluster.advertise: others cannot connect"},
		{inCluster(`"peers": ["a:0"]`), "cluster.peers[0]: expected HOST or HOST:PORT"},
		{inCluster(`"peers": ["a", "tcp://b"]`), "cluster.peers[1]: expected HOST or HOST:PORT"},
		{inCluster(`"peers": "a, b"`), `cluster.peers: "a, b" holds several addresses`},
		{inCluster(`"peers": [null]`), "cluster.peers[0]: a value is required"},
		{inCluster(`"peers": ["0.0.0.0"]`), `cluster.peers[0]: "0.0.0.0" is not an address that can be connected to`},
		{inCluster(`"failover_ms": 2`), "cluster.failover_ms: expected a whole number from 500"},
		{inCluster(`"key": null`), "cluster.key: a value is required"},
		{inCluster(`"key_path": null`), "cluster.key_path: a value is required"},
		{inCluster(`"key": ""`), "cluster.key: cannot use the key: it is empty"},
		{inCluster(`"key": "${TEST_UNSET}"`), "cluster.key: the environment variable TEST_UNSET is not set"},
		{inCluster(`"kye": "x"`), "cluster.kye: " + refused},
		{inCluster(`"key_file": "x"`), "cluster.key_file: " + refused},
		{inCluster(`"shared_secret": "x"`), "cluster.shared_secret: " + refused},
		{inCluster(`"etcd": {"endpoints": "e", "ca": "x"}`), "cluster.etcd.ca: " + refused},
		{atTop(`"key_path": "k"`), "key_path: " + refused},
		{atTop(`"cluster": {"group": "g"}, "security": {"cert_path": "c", "key_path": "k"}`), `cluster.key_path: a key is required with "security"`},
		{clusterBeside(`"ado_connect_ports": [1]`, ``), `cluster.key_path: a key is required with "ado_connect_ports"`},
		{inCluster(`"etcd": []`), "cluster.etcd: expected at least one endpoint"},
		{inCluster(`"etcd": {}`), "cluster.etcd.endpoints: expected at least one endpoint"},
		{inCluster(`"etcd": "unix:///run/etcd"`), "cluster.etcd: expected http:// or https://"},
		{inCluster(`"etcd": ["https://a", "b"]`), "cluster.etcd[1]: some endpoints use https://"},
		{inCluster(`"etcd": {"endpoints": ["http://a"], "ca_path": "c"}`), "cluster.etcd.endpoints[0]: http:// would not use"},
		{inCluster(`"etcd": {"endpoints": "a", "cert_path": "c"}`), "cluster.etcd.key_path: a value is required"},
		{inCluster(`"etcd": {"endpoints": "a", "user": "u"}`), "cluster.etcd.password_path: a value is required"},
		{inCluster(`"port": 11911`), "cluster.port: port 11911 is already used by shards[0]"},
		{inCluster(`"port": 11910, "etcd": "e"`), "cluster.replication_port: port 11911 is already used by shards[0]"},
		{inCluster(`"replication_port": 11800, "etcd": "e"`), "cluster.replication_port: port 11800 is already used by cluster.port"},
		{inCluster(`"port": 65535, "etcd": "e"`), "cluster.replication_port: a value is required"},
		{atTop(`"cluster": {"group": "g"}, "metrics": {"listen": "[::1]:11800"}`), "metrics: port 11800 is already used by the cluster"},
		{clusterBeside(`"ado_connect_ports": [11800]`, keyed), "cluster.port: port 11800 is in the ado_connect_ports"},
		{clusterBeside(`"ado_connect_ports": [7]`, keyed+`"peers": "a:7"`), "cluster.peers: port 7 is in the ado_connect_ports"},
		{clusterBeside(`"ado_connect_ports": [11801]`, keyed+`"etcd": "e"`), "cluster.replication_port: port 11801 is in the ado_connect_ports"},
		{clusterBeside(`"ado_connect_ports": [2379]`, keyed+`"etcd": "e"`), "cluster.etcd: port 2379 is in the ado_connect_ports"},
	} {
		_, _, err := Parse([]byte(c.text))
		wantError(t, err, "line 2: "+c.want)
	}
}

func TestNoFaultShowsAClusterSecret(t *testing.T) {
	t.Setenv("TEST_NESTED", "${HOME}")
	for _, members := range []string{
		`"key": "hush"`, `"key": hush`, `"key": 'hush'`, `"key": ["hush"]`, `"key": "hush`, `"key": "hush\q"`,
		`"key": "` + clusterKey + `\u0007x"`, `"key": "hush${TEST_NESTED}"`, `"key": "` + strings.Repeat("hush", 2000) + `"`,
		`"key": "` + clusterKey + `", "key_path": "k"`, `"kee": "` + clusterKey + `"`, `"key_path": "` + clusterKey + `"`,
		`"etcd": "https://root:hush@e"`, `"etcd": {"endpoints": "e", "password": "hush"}`, `"etcd": {"password": hush}`,
		`"etcd": {"endpoints": "e", "user": "u", "password_path": "hush"}`,
		`"key_path": "` + privateFile(t, "hush") + `"`, `"key_path": "` + privateFile(t, clusterKey+"\n"+clusterKey) + `"`,
	} {
		cfg, warnings, err := Parse([]byte(inCluster(members)))
		if err == nil {
			_, warnings, err = cfg.ReadCredentials()
		}
		if err == nil || strings.Contains(fmt.Sprint(warnings, err), "hush") {
			t.Errorf("%.80s: got warnings %q and error %v", members, warnings, err)
		}
	}
}

func TestEverySourceGivesOneKeyAndNonePrintsIt(t *testing.T) {
	t.Setenv("TEST_KEY", clusterKey+"\n")
	for members, reloadError := range map[string]string{
		`"key": "` + clusterKey + `"`: "in place of a key",
		`"key": "${TEST_KEY}"`:        "",
		`"key_path": "` + privateFile(t, "\ufeff"+clusterKey+"\r\n") + `"`: "",
	} {
		cfg := mustParse(t, inCluster(members))
		credentials, warnings, err := cfg.ReadCredentials()
		if err != nil || len(warnings) > 0 || string(credentials.Cluster.Key) != clusterKey {
			t.Fatalf("%s: got %+v, warnings %q and error %v", members, credentials, warnings, err)
		}
		printed := must(json.Marshal(cfg))
		if strings.Contains(string(printed), "hush") {
			t.Errorf("%s is printed as %s", members, printed)
		}
		if again, _, err := Parse(printed); reloadError != "" {
			wantError(t, err, reloadError)
		} else if err != nil || !sameSettings(again, cfg) {
			t.Errorf("%s does not load back: %v", printed, err)
		}
	}
}

func TestAKeyThatEveryUserCanReadGetsAWarning(t *testing.T) {
	path := privateFile(t, inCluster(`"key": "`+clusterKey+`"`))
	if err := os.Chmod(path, 0o644); err != nil {
		t.Fatal(err)
	}
	cfg, _, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, warnings, _ := cfg.ReadCredentials(); len(warnings) != 1 || !strings.Contains(warnings[0], "cluster.key: every user") {
		t.Errorf("got warnings %q", warnings)
	}
}

func TestEtcdCredentialsAreReadAndHiddenFromPlugins(t *testing.T) {
	authority := testserver.NewAuthority(t)
	cert, key := authority.Issue("store")
	password := privateFile(t, "open sesame\n")
	etcd := func(key string) *Config {
		return mustParse(t, inCluster(fmt.Sprintf(
			`"etcd": {"endpoints": "e", "ca_path": %q, "cert_path": %[1]q, "key_path": %q, "user": "u", "password_path": %q}`, cert, key, password)))
	}
	credentials, _, err := etcd(key).ReadCredentials()
	if err != nil {
		t.Fatal(err)
	}
	if got := credentials.Cluster; got.EtcdPassword != "open sesame" || got.EtcdTLS.RootCAs == nil || len(got.EtcdTLS.Certificates) != 1 {
		t.Errorf("got %+v", got)
	}
	if got := etcd(key).Cluster.SecretPaths(); !slices.Equal(got, []string{key, password}) {
		t.Errorf("the secrets are in %q", got)
	}
	_, otherKey := authority.Issue("other")
	_, _, err = etcd(otherKey).ReadCredentials()
	wantError(t, err, "cluster.etcd.key_path:", "is not the key of the certificate")
}
