package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/mcas-go/mcas/server/cluster"
)

const (
	defaultFailoverMS     = 2000
	defaultReplaceAfterMS = 600_000

	// hiddenKey is printed in place of a key. It is refused as one, so printed settings cannot weaken a cluster.
	hiddenKey = "(not shown)"
)

// Cluster names this server and the group that it joins.
type Cluster struct {
	// Name is empty for the default, which depends on the machine.
	Name  string `json:"name,omitempty"`
	Group string `json:"group"`
	// Addr is the host to listen on. It is empty only when the first shard's is, until ResolveOnMachine.
	Addr      string   `json:"addr,omitempty"`
	Port      int      `json:"port"`
	Advertise string   `json:"advertise,omitempty"`
	Peers     []string `json:"peers,omitempty"` // each HOST:PORT
	// Key is what may be printed of a key that the configuration holds itself. Credentials has the key.
	Key             string `json:"key,omitempty"`
	KeyPath         string `json:"key_path,omitempty"`
	Etcd            *Etcd  `json:"etcd,omitempty"`
	ReplicationPort int    `json:"replication_port"` // 0 without Etcd
	FailoverMS      int    `json:"failover_ms"`
	ReplaceAfterMS  int    `json:"replace_after_ms"`

	secret string
	places clusterPlaces
}

// clusterPlaces is places for the cluster's section.
type clusterPlaces struct{ key, etcdCA, etcdCert, etcdKey, etcdPassword string }

// HasKey reports whether the nodes prove themselves to each other.
func (c *Cluster) HasKey() bool { return c.Key != "" || c.KeyPath != "" }

// SecretPaths returns the files that hold the cluster's secrets. c may be nil.
func (c *Cluster) SecretPaths() []string {
	if c == nil {
		return nil
	}
	paths := []string{c.KeyPath}
	if c.Etcd != nil {
		paths = append(paths, c.Etcd.KeyPath, c.Etcd.PasswordPath)
	}
	return slices.DeleteFunc(paths, func(path string) bool { return path == "" })
}

// readCluster comes after the shards and the security section, which decide its defaults and what it needs.
func readCluster(n node, cfg *Config) *Cluster {
	if !n.present() {
		return nil
	}
	keys := n.object("name", "group", "addr", "port", "advertise", "peers", "key", "key_path", "etcd",
		"replication_port", "failover_ms", "replace_after_ms")
	c := &Cluster{
		Name:           readClusterName(keys["name"]),
		Group:          keys["group"].required(readClusterName(keys["group"])),
		Port:           keys["port"].integer(0, maxPort, DefaultClusterPort),
		FailoverMS:     keys["failover_ms"].integer(500, 600_000, defaultFailoverMS),
		ReplaceAfterMS: keys["replace_after_ms"].integer(1000, math.MaxInt32, defaultReplaceAfterMS),
	}
	c.readHosts(keys["addr"], keys["advertise"], cfg.Shards[0].Addr)
	for _, item := range listOrOne(keys["peers"]) {
		peer, err := parseHostPort(item.required(item.text()), cmp.Or(c.Port, DefaultClusterPort))
		item.check(err)
		c.Peers = append(c.Peers, peer)
	}
	c.readKey(keys["key"], keys["key_path"])
	c.readEtcd(keys["etcd"])
	c.readReplication(keys)
	if n.doc.err == nil {
		c.checkPorts(keys, cfg)
		keys["key_path"].check(c.checkNeedOfKey(cfg))
	}
	return c
}

func readClusterName(n node) string {
	name := n.text()
	if name != "" {
		n.check(cluster.CheckName(name))
	}
	return name
}

// listOrOne also takes a lone value for a list of one.
func listOrOne(n node) []node {
	if n.present() && n.value.Kind() == '"' {
		return []node{n}
	}
	return n.list()
}

func isWildcard(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.Unmap().IsUnspecified()
}

func (c *Cluster) readHosts(addr, advertise node, firstShard string) {
	c.Addr, c.Advertise = readHost(addr), readHost(advertise)
	switch {
	case isWildcard(c.Advertise):
		advertise.failf("others cannot connect to %s; name one address of this machine, or its host name", c.Advertise)
	case c.Advertise == "" && isWildcard(cmp.Or(c.Addr, firstShard)):
		advertise.failf("a value is required, because the server listens on every address; name the one that other nodes and clients use")
	case c.Addr == "" && isWildcard(firstShard): // Gossip is never open on every address unless that is asked for.
		c.Addr = c.Advertise
	case c.Addr == "":
		c.Addr = firstShard
	}
}

// parseHostPort returns HOST:PORT for a host with or without a port.
func parseHostPort(text string, defaultPort int) (string, error) {
	hostText, portText, err := net.SplitHostPort(text)
	if err != nil {
		hostText, portText = text, strconv.Itoa(defaultPort)
	}
	host, hostErr := parseHost(hostText)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	switch {
	case strings.Contains(text, ","):
		return "", fmt.Errorf(`%s holds several addresses; write a list, as in ["a", "b"]`, quote(text))
	case hostErr != nil || portErr != nil || port == 0:
		return "", fmt.Errorf("expected HOST or HOST:PORT, with a port from 1 to %d, found %s", maxPort, quote(text))
	case isWildcard(host):
		return "", fmt.Errorf("%s is not an address that can be connected to", quote(text))
	}
	return net.JoinHostPort(host, strconv.Itoa(int(port))), nil
}

func portOf(address string) int {
	_, text, _ := net.SplitHostPort(address) // parseHostPort made it.
	port, _ := strconv.Atoi(text)
	return port
}

// readKey takes a null for a template's missing value, not for a wish to do without a key.
func (c *Cluster) readKey(key, file node) {
	switch {
	case key.present() && file.present():
		key.failf(`"key_path" is given too; keep one`)
	case key.present():
		c.places.key = key.message("")
		c.Key, c.secret = readInlineKey(key)
	case file.present():
		c.places.key = file.message("")
		c.KeyPath = readCredentialPath(file)
	case key.value != nil:
		key.required("")
	case file.value != nil:
		file.required("")
	}
}

// readInlineKey avoids the node's own readers, whose messages repeat a value.
func readInlineKey(n node) (shown, secret string) {
	if n.value.Kind() != '"' {
		n.failf("expected text in double quotes")
		return "", ""
	}
	written := n.literal()
	text, unset, err := expand(written)
	switch {
	case err != nil:
		n.failf("the key is too long, is not valid Unicode, or names a variable that names another")
	case unset != "":
		n.failf("the environment variable %s is not set; set it, or use \"key_path\"", unset)
	case text == hiddenKey:
		n.failf("this is what `mcas config` prints in place of a key; write the key here, or use \"key_path\"")
	}
	secret, err = parseClusterKey([]byte(text))
	n.check(err)
	if variable.FindString(written) == written {
		return written, secret
	}
	return hiddenKey, secret
}

func (c *Cluster) readReplication(keys map[string]node) {
	port := keys["replication_port"]
	if c.Etcd == nil {
		if port.integer(0, maxPort, 0) != 0 {
			port.warnf(`ignored, because without "etcd" nothing is replicated`)
		}
		return
	}
	next := 0
	if c.Port != 0 {
		next = c.Port + 1
	}
	switch c.ReplicationPort = port.integer(0, maxPort, next); {
	case c.ReplicationPort > maxPort:
		port.failf(`a value is required, because no port comes after %d`, c.Port)
	case c.Name == "" && c.Port == 0:
		keys["name"].failf("a value is required with port 0, because copies belong to a name, which must outlast a restart")
	}
}

// checkPorts refuses a port that something else listens on, or that plugins may connect to.
func (c *Cluster) checkPorts(keys map[string]node, cfg *Config) {
	closeToPlugins := func(key string, port int) {
		for i, shard := range cfg.Shards {
			if slices.Contains(shard.ADOConnectPorts, port) {
				keys[key].failf("port %d is in the ado_connect_ports of shards[%d], so a plugin could act as a node; remove it there, or choose another", port, i)
			}
		}
	}
	listenOn := func(key string, port int) {
		if i := slices.IndexFunc(cfg.Shards, func(s Shard) bool { return s.Port == port }); i >= 0 && port != 0 {
			keys[key].failf("port %d is already used by shards[%d]; choose another", port, i)
		}
		closeToPlugins(key, port)
	}
	listenOn("port", c.Port)
	for _, peer := range c.Peers {
		closeToPlugins("peers", portOf(peer))
	}
	if c.Etcd == nil {
		return
	}
	listenOn("replication_port", c.ReplicationPort)
	if c.ReplicationPort == c.Port && c.Port != 0 {
		keys["replication_port"].failf("port %d is already used by cluster.port; choose another", c.Port)
	}
	for _, address := range c.Etcd.Addresses() {
		closeToPlugins("etcd", portOf(address))
	}
}

func (c *Cluster) checkNeedOfKey(cfg *Config) error {
	const remedy = "; give every node a file with the same key, and " + tokenAdvice
	switch {
	case c.HasKey():
	case cfg.Security != nil:
		return errors.New(`a key is required with "security", or anybody could join the cluster` + remedy)
	case slices.ContainsFunc(cfg.Shards, func(s Shard) bool { return len(s.ADOConnectPorts) > 0 }):
		return errors.New(`a key is required with "ado_connect_ports", which lets plugins send UDP, and so gossip` + remedy)
	}
	return nil
}
