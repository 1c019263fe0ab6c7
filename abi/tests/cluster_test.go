package tests

import (
	"fmt"
	"os/exec"
	"regexp"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// startNode starts a server of the cluster "store". It takes further keys of that, each with a comma after it.
func startNode(t *testing.T, name, keys string) *testserver.Server {
	return testserver.Start(t, testserver.Options{Config: fmt.Sprintf(`{
		"cluster": {%s "name": %q, "group": "store", "addr": "127.0.0.1", "port": 0},
		"shards": [{"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}]}`, keys, name)})
}

func loneNode(t *testing.T) *testserver.Server { return startNode(t, "a", "") }

func TestClusterInfo(t *testing.T) {
	output(t, command(t, compile(t, testSource("cluster"), sanitizers...), "a_node_is_described", loneNode(t).Address()))
}

func TestClusterInfoOfAReplicatedPool(t *testing.T) {
	if _, err := exec.LookPath("etcd"); err != nil {
		t.Skip("replication needs etcd")
	}
	program := compile(t, testSource("cluster"), sanitizers...)
	keys := fmt.Sprintf(`"etcd": %q, "replication_port": 0,`, testserver.StartEtcd(t, "http"))
	first := startNode(t, "a", keys)
	var gossip []string
	testserver.Eventually(t, "the node logs its address", func() bool {
		gossip = regexp.MustCompile(`msg=cluster .* address=(\S+)`).FindStringSubmatch(first.Log())
		return gossip != nil
	})
	second := startNode(t, "b", keys+fmt.Sprintf(`"peers": [%q],`, gossip[1]))
	addresses := first.Address() + "," + second.Address()
	client, err := mcas.Connect(t.Context(), addresses)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	testserver.Eventually(t, "etcd knows both nodes", func() bool {
		_, err := client.CreatePool(t.Context(), "a\x00b", 1, mcas.Partitions(2), mcas.Replicas(2), mcas.MinReplicas(2))
		return err == nil
	})
	output(t, command(t, program, "partitions_are_described", addresses))
}
