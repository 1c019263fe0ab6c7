package main

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/config"
)

const clusterKey = "hush-0123456789abcdef"

// member is a server of a cluster on loopback.
type member struct {
	shell
	gossip string
}

// startMember takes further keys of the cluster and of its shard.
func startMember(t *testing.T, name, clusterKeys, shardKeys string) member {
	t.Helper()
	for key, value := range map[string]string{`"group"`: strconv.Quote(t.Name()), `"port"`: "0"} {
		if !strings.Contains(clusterKeys, key) {
			clusterKeys = key + ": " + value + ", " + clusterKeys
		}
	}
	text := fmt.Sprintf(`{"cluster": {"name": %q, %s}, "shards": [{"port": 0, "default_backend": "mapstore", %s}]}`, name, clusterKeys, shardKeys)
	m := member{shell: newShell(t, testserver.Options{Config: text})}
	m.gossip = m.awaitLog(`msg=cluster .* address=(\S+)`)[1]
	return m
}

func (m member) awaitLog(pattern string) (match []string) {
	m.t.Helper()
	testserver.Eventually(m.t, "the log has "+pattern, func() bool {
		match = regexp.MustCompile(pattern).FindStringSubmatch(m.server.Log())
		return match != nil
	})
	return match
}

func (m member) asPeer() string { return fmt.Sprintf(`"peers": [%q],`, m.gossip) }

func (m member) port() string {
	return fmt.Sprintf(`"port": %d,`, netip.MustParseAddrPort(m.gossip).Port())
}

func writeKey(t *testing.T, key string) (setting, path string) {
	path = filepath.Join(t.TempDir(), "cluster.key")
	must(t, os.WriteFile(path, []byte(key+"\n"), 0o600))
	return fmt.Sprintf(`"key_path": %q,`, path), path
}

func buildListener(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "listener.so")
	if output, err := exec.Command("cc", "-shared", "-fPIC", "-I../../../abi/include", "-o", path, "testdata/listener.c").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return path
}

func TestPluginsSeeANodeJoinLeaveAndFail(t *testing.T) {
	t.Parallel()
	key, keyPath := writeKey(t, clusterKey)
	must(t, os.WriteFile(keyPath+".txt", nil, 0o600))
	plugin := fmt.Sprintf(`"ado_plugins": [%q], "ado_read_paths": [%q]`, buildListener(t), filepath.Dir(keyPath))
	a := startMember(t, "a", key, plugin+`}, {"port": 0, "default_backend": "mapstore", `+plugin)
	var pools []*mcas.Pool
	for _, node := range a.view().Nodes {
		for _, address := range node.Shards {
			pool := shell{t: t, address: address}.fill("pool", 32*mib, map[string][]byte{"k": {0}})
			pools = append(pools, pool)
		}
	}
	// Each call answers with the events so far, and says if it can read the file that it names.
	awaitEvent := func(event string) {
		t.Helper()
		for _, pool := range pools {
			testserver.Eventually(t, "a plugin has heard "+event, func() bool {
				responses, err := pool.InvokeADO(t.Context(), "k", []byte(keyPath), 0)
				must(t, err)
				heard := string(responses[0].Data)
				if strings.Contains(heard, "readable") {
					t.Fatal("a plugin can read the cluster's key")
				}
				return strings.Contains(heard, event)
			})
		}
	}
	if awaitEvent(""); len(pools) != 2 {
		t.Fatalf("the node has %d shards", len(pools))
	}
	responses, err := pools[0].InvokeADO(t.Context(), "k", []byte(keyPath+".txt"), 0)
	must(t, err)
	expectWords(t, string(responses[0].Data), "readable")

	b := startMember(t, "b", a.asPeer()+fmt.Sprintf(`"key": %q`, clusterKey), "")
	c := startMember(t, "c", b.asPeer()+key, "")
	awaitEvent("b join " + b.address + ";")
	awaitEvent("c join " + c.address + ";")
	b.awaitState("a", "alive")
	b.server.Stop()
	awaitEvent("b leave " + b.address + ";")
	c.server.Kill()
	awaitEvent("c fail " + c.address + ";")
	a.server.Stop()
	if log := a.server.Log() + b.server.Log() + c.server.Log(); strings.Contains(log, "hush") {
		t.Errorf("the key is in the log:\n%s", log)
	}
}

func (m member) view() mcas.ClusterInfo {
	m.t.Helper()
	client := m.client()
	defer client.Close()
	info, err := client.ClusterInfo(m.t.Context())
	must(m.t, err)
	return info
}

func (m member) awaitState(name, state string) {
	m.t.Helper()
	client := m.client()
	testserver.Eventually(m.t, name+" is "+state, func() bool {
		info, err := client.ClusterInfo(m.t.Context())
		must(m.t, err)
		for _, node := range info.Nodes {
			if node.Name == name {
				return node.State == state
			}
		}
		return false
	})
}

func TestAWrongKeyOrGroupStaysOutside(t *testing.T) {
	t.Parallel()
	key, _ := writeKey(t, clusterKey)
	otherKey, _ := writeKey(t, clusterKey+"!")
	keyed, open := startMember(t, "keyed", key, ""), startMember(t, "open", "", "")
	for _, keys := range []string{
		keyed.asPeer() + otherKey, keyed.asPeer(), keyed.asPeer() + key + `"group": "other"`,
		open.asPeer() + key, open.asPeer() + `"group": "other"`,
	} {
		stranger := startMember(t, "stranger", keys, "")
		stranger.awaitLog(`a peer does not accept this node; check that both have the same \\"group\\" and key`)
		for _, m := range []member{keyed, open, stranger} {
			if nodes := m.view().Nodes; len(nodes) != 1 {
				t.Errorf("with %s, a node sees %v", keys, nodes)
			}
		}
		stranger.server.Kill()
	}
}

func TestAPeerThatIsDownIsJoinedWhenItStarts(t *testing.T) {
	t.Parallel()
	seed := startMember(t, "seed", "", "")
	seed.server.Kill()
	early := startMember(t, "early", seed.asPeer(), "")
	early.awaitLog("cannot reach a peer, and will keep trying")
	startMember(t, "seed", seed.port(), "").awaitState("early", "alive")
	early.awaitState("seed", "alive")
}

func TestNodesThatHaveGivenEachOtherUpMergeAgain(t *testing.T) {
	t.Parallel()
	const hasty = `"failover_ms": 500,`
	a := startMember(t, "a", hasty, "")
	b := startMember(t, "b", hasty+a.asPeer(), "")
	a.awaitState("b", "alive")
	b.server.Pause()
	a.awaitState("b", "failed")
	a.server.Pause()
	b.server.Resume()
	b.awaitState("a", "failed")
	a.server.Resume()
	a.awaitState("b", "alive")
	b.awaitState("a", "alive")

	// It has no peers now, and knows nothing: only the other's memory of it can bring it back.
	b.server.Kill()
	a.awaitState("b", "failed")
	startMember(t, "b", hasty+b.port(), "").awaitState("a", "alive")
}

func TestAClusterThatCannotListenStopsTheStart(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	port := strconv.Itoa(taken.Addr().(*net.TCPAddr).Port)
	etcd := fmt.Sprintf(`"port": 0, "etcd": %q, `, taken.Addr())
	for keys, complaint := range map[string]string{
		`"port": ` + port:                    "cannot listen for the cluster on " + taken.Addr().String(),
		etcd + `"replication_port": ` + port: "cluster.replication_port: cannot listen",
		etcd + `"addr": "127.0.0.2"`:         "the shard has 127.0.0.1 and the cluster 127.0.0.2",
	} {
		text := `{"cluster": {"group": "g", "name": "n", ` + keys + `}, "shards": [{"port": 0, "default_backend": "mapstore"}]}`
		serve := exec.CommandContext(t.Context(), testserver.Binary(t), "serve", "--exit-with", strconv.Itoa(os.Getpid()), "--config", text)
		shell{t: t}.expect(serve, exitFailure, complaint)
	}
}

func TestClusterExposures(t *testing.T) {
	for _, c := range []struct{ keys, ip, want string }{
		{``, "127.0.0.1", ""},
		{``, "192.0.2.1", "has no key"},
		{``, "0.0.0.0", "has no key"},
		{`"key_path": "k", "etcd": "https://192.0.2.2"`, "192.0.2.1", ""},
		{`"etcd": ["localhost", "[::1]"]`, "127.0.0.1", ""},
		{`"etcd": "etcd.example"`, "127.0.0.1", "etcd is reached in the clear"},
	} {
		cfg, _, err := config.Parse([]byte(`{"shards": [{"default_backend": "mapstore"}], "cluster": {"group": "g", ` + c.keys + `}}`))
		must(t, err)
		got := strings.Join(clusterExposures(cfg.Cluster, netip.MustParseAddr(c.ip)), "\n")
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s on %s: got %q, want %q", c.keys, c.ip, got, c.want)
		}
	}
}

func TestClientsAndPluginsLinkNothingOfTheCluster(t *testing.T) {
	t.Parallel()
	const module = "github.com/mcas-go/mcas"
	packages, err := exec.Command("go", "list", "-deps", module+"/abi", module+"/sdk/go", module+"/server/ado/goplugin").Output()
	must(t, err)
	expectWords(t, string(packages), module+"/internal/wire")
	if found := regexp.MustCompile(`.*(etcd|grpc|hashicorp|uber\.org|server/cluster).*`).FindAll(packages, -1); found != nil {
		t.Errorf("they link %s", found)
	}
}
