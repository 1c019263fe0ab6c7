package config

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unicode"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const everyKeyFile = "testdata/every-key.conf"

var everyKey = &Config{
	DebugLevel:   2,
	NetProviders: "verbs",
	ADOPath:      "/opt/store/ado",
	Resources:    &Resources{ADOCores: CoreSet{8, 9}, ADOManagerCore: 7},
	Security: &Security{
		CertPath: "/etc/store/cert.pem", KeyPath: "/etc/store/key.pem", ClientCAPath: "/etc/store/clients.pem", AllowRDMA: true,
		Identities: []Identity{
			{Name: "Zoë", Pools: map[string][]string{"*": {"admin", "read"}}},
			{Name: "trainer", TokenPath: "/etc/store/token", Quota: 3 << 29, Pools: map[string][]string{"Run-*": {"write"}, "run-*": {"invoke"}}},
		},
	},
	Limits: &Limits{
		Connections: 100, ConnectionsPerClient: 9, Pools: 8, HandlesPerClient: 7, ViewsPerClient: 6, KeyBytes: 512, ValueBytes: 4 << 30,
		ADORequestBytes: 1 << 20, CallsInFlight: 5, BufferedBytes: 8 << 10, ADOBufferedBytes: 1 << 30, PatternCost: 300, TimeoutMS: 2000,
	},
	Metrics:   &Metrics{Listen: "localhost:9191", Pprof: true},
	LogFormat: JSONLog,
	Cluster: &Cluster{
		Name: "north", Group: "tensors", Addr: "192.0.2.4", Port: 11700, Advertise: "north.example",
		Peers: []string{"south.example:11700", "192.0.2.5:11900", "[2001:db8::6]:11700"}, KeyPath: "/etc/store/cluster.key",
		Etcd: &Etcd{
			Endpoints: []string{"https://etcd.example:2379", "https://192.0.2.7:2479"}, CAPath: "/etc/store/etcd-ca.pem",
			CertPath: "/etc/store/etcd.pem", KeyPath: "/etc/store/etcd.key", User: "store", PasswordPath: "/etc/store/etcd.password",
		},
		ReplicationPort: 11750, FailoverMS: 3000, ReplaceAfterMS: 60_000,
	},
	Shards: []Shard{
		{
			Core: 3, Port: 7001, Net: "mlx5_2", Backend: HStoreCC, Durability: Power, Index: "rbtree",
			DAX:             []DAX{{Path: "/dev/dax2.0", Addr: "0x7A00000000", RegionID: 1}, {Path: "/dev/dax2.1", Addr: "0x1000"}},
			ADOPlugins:      []string{"first.so", "second.so"},
			ADOParams:       map[string]string{"Motto": " a // b # c ", "depth": "5", "strict": "true"},
			ADOCores:        CoreSet{4, 5, 10, 12, 13},
			ADOCoreCount:    1.5,
			ADOSignals:      []string{"post-erase", "post-put"},
			ADOConnectPorts: []int{5432}, ADOReadPaths: []string{"/srv/models"}, ADOMemoryBytes: 2 << 30,
			SecurityMode: "tls:auth", SecurityPort: 7002,
		},
		{Core: Unpinned, Addr: "::1", Port: 11911, Backend: HStore, Durability: Process, DAX: []DAX{{Path: "/srv/données"}}},
		{Core: Unpinned, Addr: "127.0.0.1", Backend: MapStore, SecurityMode: "none"},
	},
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// sameSettings leaves out the lines on which they were written.
func sameSettings(a, b *Config) bool {
	for _, cfg := range []*Config{a, b} {
		if cfg.Security != nil {
			cfg.Security.places = places{}
		}
		if cfg.Cluster != nil {
			cfg.Cluster.places = clusterPlaces{}
		}
	}
	return reflect.DeepEqual(a, b)
}

// inShard returns a configuration with the given members on line 2, in a shard that needs no more.
func inShard(members string) string {
	return "{\"shards\": [{\"default_backend\": \"mapstore\",\n" + members + "}]}"
}

// atTop is inShard for the top level.
func atTop(members string) string {
	return "{\"shards\": [{\"default_backend\": \"mapstore\"}],\n" + members + "}"
}

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	cfg, _, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one with %q", err, part)
		}
	}
}

func TestSpellingsGiveOneResult(t *testing.T) {
	t.Setenv("TEST_ROOT", "/srv")
	t.Setenv("TEST_PORT", "7001")
	plain := string(must(os.ReadFile(everyKeyFile)))
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(plain) }
	encode := func(e encoding.Encoding) string { return must(e.NewEncoder().String(plain)) }
	keysAndChoices := regexp.MustCompile(`"([a-z]+_[a-z_]+|shards|core|port|path|durability|verbs|hstore-cc|process|post-put|tls:auth|none|read|admin|json)"`)
	spellings := map[string]string{
		"plain":              plain,
		"printed":            string(must(json.Marshal(everyKey))),
		"byte-order mark":    "\ufeff" + plain,
		"UTF-16LE":           encode(utf16.UTF16(utf16.LittleEndian, utf16.UseBOM)),
		"UTF-16BE":           encode(utf16.UTF16(utf16.BigEndian, utf16.UseBOM)),
		"UTF-16LE, unmarked": encode(utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)),
		"UTF-16BE, unmarked": encode(utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)),
		"UTF-32LE":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":           encode(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
		"CRLF":               replace("\n", "\r\n"),
		"CR with comments":   replace("\n", "// note\r"),
		"upper case":         keysAndChoices.ReplaceAllStringFunc(plain, strings.ToUpper),
		"camel case":         replace("default_backend", "defaultBackend", "hstore-cc", "HStore_CC"),
		"comments":           "/* a \" [\n*/" + replace("\n", " # it's \"x\n") + "// the end",
		"Latin-1 comment":    "// caf\xe9\n" + plain,
		"no-break spaces":    replace("\n  ", "\n\u00a0\u00a0"),
		"trailing commas":    replace("}", ",}", "]", ",]"),
		"quoted numbers":     regexp.MustCompile(`: ([0-9.]+)`).ReplaceAllString(plain, `: "$1"`),
		"other numbers":      replace("7001", "7001.0", "7002", `" 7002 "`),
		"nulls":              replace(`"port": 0`, `"port": 0, "core": null, "ado_params": {"unset": null}`),
		"variables":          replace("/srv", "${TEST_ROOT}", "7001", `"${TEST_PORT}"`),
	}
	for name, text := range spellings {
		t.Run(name, func(t *testing.T) {
			cfg, warnings, err := Parse([]byte(text))
			if err != nil || len(warnings) > 0 || !sameSettings(cfg, everyKey) {
				t.Errorf("got %s, warnings %q, error %v", must(json.Marshal(cfg)), warnings, err)
			}
		})
	}
}

func TestErrorsNameLineKeyAndCause(t *testing.T) {
	t.Setenv("TEST_NESTED", "${TEST_WORD}")
	t.Setenv("TEST_WORD", "many")
	two := func(first, second string) string { return "{\"shards\": [{" + first + "},\n{" + second + "}]}" }
	const memory = `"default_backend": "mapstore"`
	storage := func(places string) string { return "{\"shards\": [{\n\"dax_config\": [" + places + "]}]}" }
	for _, c := range []struct{ text, place, cause string }{
		{" // nothing", "line 1:", "empty"},
		{"\n[]", "line 2:", "expected an object in { }, found a list"},
		{"{\n\"shards\": []}", "line 2: shards:", "expected 1 to 1024 shards, found 0"},
		{"{\n\"shards\": {}}", "line 2: shards:", "expected a list"},
		{"{\"shards\": [\nnull]}", "line 2: shards[0]:", "expected an object in { }, found null"},
		{"{\"shards\": [\n{}]}", "line 2: shards[0].dax_config:", "nowhere to keep"},
		{`{"shards": [` + strings.Repeat("{},", 1025) + "]}", "line 1: shards:", "found 1025"},
		{inShard(`"port": 65536`), "line 2: shards[0].port:", "from 0 to 65535, found 65536"},
		{inShard(`"port": 11.911`), "line 2: shards[0].port:", "whole number"},
		{inShard(`"port": "11,911"`), "line 2: shards[0].port:", `found "11,911"`},
		{inShard(`"port": ""`), "line 2: shards[0].port:", `found ""`},
		{inShard(`"port": true`), "line 2: shards[0].port:", "found true"},
		{inShard(`"port": "${TEST_WORD}"`), "line 2: shards[0].port:", `found "many"`},
		{inShard(`"port": 1, "PORT": 2`), "line 2: shards[0].PORT:", "duplicate key, first given on line 2"},
		{inShard(`"core": -2`), "line 2: shards[0].core:", "found -2"},
		{inShard(`"addr": "localhost:80"`), "line 2: shards[0].addr:", "without a port"},
		{inShard(`"addr": "192.0.2.256"`), "line 2: shards[0].addr:", "not an IP address"},
		{inShard(`"durability": "fast"`), "line 2: shards[0].durability:", `"fast" is not one of power, process`},
		{inShard(`"ado_cores": "7-4"`), "line 2: shards[0].ado_cores:", "holds no core"},
		{inShard(`"ado_cores": "1 2"`), "line 2: shards[0].ado_cores:", "not a list of cores"},
		{inShard(`"ado_cores": "0:999999999"`), "line 2: shards[0].ado_cores:", "above the limit"},
		{inShard(`"ado_core_count": "NaN"`), "line 2: shards[0].ado_core_count:", "expected a number"},
		{inShard(`"ado_params": {"a": 1, "a": 2}`), "line 2: shards[0].ado_params.a:", "duplicate"},
		{inShard(`"net": "a\u001b[2J"`), "line 2: shards[0].net:", `"a\x1b[2J" holds a control character`},
		{inShard(`"net": "${TEST_NESTED}"`), "line 2: shards[0].net:", "another variable"},
		{inShard(`"net": "` + strings.Repeat("x", 4097) + `"`), "line 2: shards[0].net:", "limit of 4096"},
		{inShard(`"security_mode": "tsl"`), "line 2: shards[0].security_mode:", "is not one of"},
		{inShard(`"sekurity_mode": "tls"`), "line 2: shards[0].sekurity_mode:", `nearest known key is "security_mode"`},
		{inShard(`"tls": true`), "line 2: shards[0].tls:", "refused"},
		{atTop(`"sekurity": {}`), "line 2: sekurity:", `nearest known key is "security"`},
		{atTop(`"security": {"kee_path": "k"}`), "line 2: security.kee_path:", `nearest known key is "key_path"`},
		{atTop(`"security": {"cert_path": "c"}`), "line 2: security.key_path:", "required"},
		{atTop(`"cluster": {"name": "n"}`), "line 2: cluster.group:", "required"},
		{two(memory, memory), "line 2: shards[1].port:", "11911 is already used by shards[0].port on line 1"},
		{
			two(`"dax_config": [{"path": "/srv/a"}]`, `"port": 1, "dax_config": [{"path": "/srv//a/"}]`),
			"line 2: shards[1].dax_config[0].path:", "already used by shards[0].dax_config[0].path on line 1",
		},
		{storage(`{"path": "/dev/dax0.0"}, {"path": "/srv"}`), "line 2: shards[0].dax_config[1].path:", "one directory"},
		{storage(`{"path": "${TEST_UNSET}/a"}`), "line 2: shards[0].dax_config[0].path:", "TEST_UNSET is not set"},
		{storage(`{"path": "a", "addr": "high"}`), "line 2: shards[0].dax_config[0].addr:", "memory address"},
		{storage(`{}`), "line 2: shards[0].dax_config[0].path:", "required"},
		{inShard(`"port": 1 "core": 2`), `line 2, column 11, after key "port":`, "expecting ','"},
		{inShard(`"net": eth0`), `line 2, column 8, after key "net":`, "put text in double quotes"},
		{inShard(`"net": “eth0”`), `line 2, column 8, after key "net":`, "plain double quotes"},
		{inShard(`"net": "C:\data"`), `line 2, column 8, after key "net":`, "backslash"},
		{inShard("\"net\": \"caf\xe9\""), `line 2, column 12, after key "net":`, "save the file as UTF-8"},
		{inShard(`"port": 1 /* open`), `line 2, column 11, after key "port":`, "not closed"},
		{"{\r\n\"shards\": [", `line 2, column 12, after key "shards":`, "not closed"},
		{`"` + strings.Repeat(`\"[]`, 20000), "line 1, column 80002:", "not closed"},
		{strings.Repeat("[", 1000), "line 1, column 33:", "limit of 32"},
		{strings.Repeat(" ", MaxSize+1), "", "limit of 1 MiB"},
	} {
		t.Run(c.place+c.cause, func(t *testing.T) {
			_, _, err := Parse([]byte(c.text))
			wantError(t, err, c.place, c.cause)
		})
	}
}

func TestWarnings(t *testing.T) {
	const unknown = "unknown key, ignored; the nearest known key is "
	for text, want := range map[string]string{
		inShard(`"prot": 5`):                    `line 2: shards[0].prot: ` + unknown + `"port"`,
		inShard(`"process_limit": 5`):           unknown,
		inShard(`"backend": "hstore"`):          unknown + `"default_backend"`,
		inShard(`"ado_core": "2"`):              unknown + `"ado_cores"`,
		inShard(`"ado_core_number": 1`):         unknown + `"ado_core_count"`,
		inShard(`"\u001b[2J": 1`):               `shards[0]."\x1b[2J": unknown key`,
		inShard(`"ado_signals": ["pre-put"]`):   `ado_signals[0]: unknown signal, ignored: "pre-put"`,
		inShard(`"durability": "power"`):        "durability: ignored, because mapstore",
		atTop(`"ado_path": "${TEST_UNSET}/a"`):  "line 2: ado_path: the environment variable TEST_UNSET is not set",
		atTop(`"net_providers": "sockets"`):     "port: not given, so it is 11911",
		atTop(`"resources": {"ado_core": "1"}`): `resources.ado_core: ` + unknown + `"ado_cores"`,

		inShard(`"core": 1, "port": 0}, {"core": 1, "port": 0, "default_backend": "mapstore"`): "core 1 is also given to shards[0].core",
	} {
		_, warnings, err := Parse([]byte(text))
		if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], want) {
			t.Errorf("%s: got warnings %q and error %v, want one warning with %q", text, warnings, err, want)
		}
	}
}

func TestWarningsAreBounded(t *testing.T) {
	_, warnings, err := Parse([]byte(inShard(`"ado_signals": [` + strings.Repeat(`"x",`, 1000) + `]`)))
	if err != nil || len(warnings) != maxWarnings+1 {
		t.Errorf("got %d warnings and error %v", len(warnings), err)
	}
}

func TestLoadNamesTheFile(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "a.conf")
	_, _, err := Load(path)
	wantError(t, err, path, "no such file")
	_, _, err = Load(dir)
	wantError(t, err, dir, "is a directory")
	_, _, err = Load("/dev/zero")
	wantError(t, err, "/dev/zero", "limit of 1 MiB")

	if err := os.WriteFile(path, []byte(`{"shard": []}`), 0o600); err != nil {
		t.Fatal(err)
	}
	_, warnings, err := Load(path)
	wantError(t, err, path+": line 1: shards:")
	if len(warnings) != 1 || !strings.HasPrefix(warnings[0], path+": line 1: shard: unknown key") {
		t.Errorf("got warnings %q", warnings)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(must(os.ReadFile(everyKeyFile)))
	f.Add([]byte(inCluster(`"key": "` + clusterKey + `", "etcd": ["[::1]", "http://a:1/"], "peers": "b"`)))
	f.Add([]byte("\xff\xfe{\x00}\x00"))
	f.Add([]byte(atTop(`/* a */ "ado_path": "${HOME}/${TEST_UNSET}", # b` + "\n")))
	f.Add([]byte(`{"shards": [{"addr": "[fe80::1%lo]", "dax_config": [{"path": "./~/a /"}]}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		cfg, messages, err := Parse(data)
		if err != nil {
			messages = append(messages, err.Error())
		}
		for i, message := range messages {
			placed := strings.HasPrefix(message, "line ") || i == maxWarnings || len(data) > MaxSize
			if !placed || strings.ContainsFunc(message, unicode.IsControl) {
				t.Errorf("message %q has no line, or has a control character", message)
			}
		}
		if err != nil || cfg.Cluster != nil && cfg.Cluster.Key == hiddenKey {
			return
		}
		if printed := must(json.Marshal(cfg)); len(printed) <= MaxSize {
			if again := mustParse(t, string(printed)); !sameSettings(again, cfg) {
				t.Errorf("%s loads back as %s", printed, must(json.Marshal(again)))
			}
		}
	})
}
