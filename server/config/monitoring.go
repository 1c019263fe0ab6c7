package config

import (
	"fmt"
	"net"
	"slices"
	"strconv"
)

// JSONLog is the log format with one JSON object a line.
const JSONLog = "json"

var logFormats = []string{"text", JSONLog}

// Metrics describes the HTTP listener for metrics and health checks.
type Metrics struct {
	Listen string `json:"listen"` // in the form that net.Listen takes
	Pprof  bool   `json:"pprof"`
}

func readMetrics(n node) *Metrics {
	if !n.present() {
		return nil
	}
	keys := n.object("listen", "pprof")
	listen, err := cleanListen(keys["listen"].required(keys["listen"].text()))
	keys["listen"].check(err)
	return &Metrics{Listen: listen, Pprof: keys["pprof"].boolean(false)}
}

func cleanListen(text string) (string, error) {
	host, port, err := parseListen(text)
	return net.JoinHostPort(host, strconv.Itoa(port)), err
}

func (c *Config) checkMetricsPort() error {
	_, port, err := parseListen(c.Metrics.Listen)
	if err != nil || port == 0 {
		return err
	}
	if c.Cluster != nil && (port == c.Cluster.Port || port == c.Cluster.ReplicationPort) {
		return fmt.Errorf("port %d is already used by the cluster; give the metrics their own port", port)
	}
	for i, shard := range c.Shards {
		if shard.Port == port {
			return fmt.Errorf("port %d is already used by shards[%d]; give the metrics their own port", port, i)
		}
		if slices.Contains(shard.ADOConnectPorts, port) {
			return fmt.Errorf("port %d is in the ado_connect_ports of shards[%d], so a plugin could learn of every pool; choose another", port, i)
		}
	}
	return nil
}
