package config

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/mcas-go/mcas/server/cluster"
)

const maxShards = cluster.MaxShards

var (
	backends     = []Backend{HStore, HStoreCC, MapStore}
	durabilities = []Durability{Power, Process}
	netProviders = []string{"verbs", "sockets"}
	adoSignals   = []string{"post-put", "post-get", "post-erase"}
)

func readConfig(root node) *Config {
	keys := root.object("shards", "net_providers", "ado_path", "debug_level", "resources", "security", "cluster",
		"limits", "scrub", "metrics", "log_format")
	cfg := &Config{
		NetProviders: choice(keys["net_providers"], netProviders, ""),
		ADOPath:      keys["ado_path"].fileName(),
		DebugLevel:   keys["debug_level"].integer(0, math.MaxInt32, 0),
		Resources:    readResources(keys["resources"]),
		Limits:       readLimits(keys["limits"]),
		Scrub:        readScrub(keys["scrub"]),
		Metrics:      readMetrics(keys["metrics"]),
		LogFormat:    choice(keys["log_format"], logFormats, ""),
	}
	items := keys["shards"].list()
	if len(items) == 0 || len(items) > maxShards {
		keys["shards"].failf("expected 1 to %d shards, found %d", maxShards, len(items))
		return nil
	}
	reader := shardReader{
		sockets: cfg.NetProviders == "sockets",
		ports:   claims[int]{},
		cores:   claims[int]{},
		paths:   claims[string]{},
	}
	shardKeys := make([]map[string]node, len(items))
	for i, item := range items {
		shardKeys[i] = item.object(keysOfShard...)
		cfg.Shards = append(cfg.Shards, reader.read(shardKeys[i]))
	}
	cfg.Security = readSecurity(keys["security"], cfg)
	for i := range cfg.Shards {
		checkShardSecurity(cfg, i, shardKeys[i])
	}
	cfg.Cluster = readCluster(keys["cluster"], cfg)
	if cfg.Metrics != nil {
		keys["metrics"].check(cfg.checkMetricsPort())
	}
	return cfg
}

func readResources(n node) *Resources {
	if !n.present() {
		return nil
	}
	keys := n.object("ado_cores", "ado_manager_core")
	return &Resources{
		ADOCores:       readCores(keys["ado_cores"]),
		ADOManagerCore: keys["ado_manager_core"].integer(Unpinned, maxCore, Unpinned),
	}
}

// claims remembers which key first asked for each port, core or path.
type claims[T comparable] map[T]node

// take records the claim of n, or says where an earlier one is.
func (c claims[T]) take(thing T, n node) (owner string, taken bool) {
	first, taken := c[thing]
	if !taken {
		c[thing] = n
		return "", false
	}
	return fmt.Sprintf("%s on line %d", first.path, n.doc.line(first.offset)), true
}

// shardReader reads shards in turn, and notices what two of them share.
type shardReader struct {
	sockets      bool
	ports, cores claims[int]
	paths        claims[string]
}

var keysOfShard = []string{
	"core", "addr", "port", "net", "default_backend", "durability", "dax_config", "index",
	"ado_plugins", "ado_params", "ado_cores", "ado_core_count", "ado_signals", "ado_connect_ports", "ado_read_paths",
	"ado_memory_bytes", "security_mode", "security_port",
}

func (r *shardReader) read(keys map[string]node) Shard {
	shard := Shard{
		Core:            r.readCore(keys["core"]),
		Addr:            readHost(keys["addr"]),
		Port:            r.readPort(keys["port"]),
		Net:             keys["net"].text(),
		Backend:         choice(keys["default_backend"], backends, HStore),
		Durability:      choice(keys["durability"], durabilities, Power),
		Index:           strings.ToLower(keys["index"].text()),
		ADOPlugins:      readFileNames(keys["ado_plugins"]),
		ADOParams:       readParams(keys["ado_params"]),
		ADOCores:        readCores(keys["ado_cores"]),
		ADOCoreCount:    readCoreCount(keys["ado_core_count"]),
		ADOSignals:      readSignals(keys["ado_signals"]),
		ADOConnectPorts: readPorts(keys["ado_connect_ports"]),
		ADOReadPaths:    readFileNames(keys["ado_read_paths"]),
		ADOMemoryBytes:  readADOMemory(keys["ado_memory_bytes"]),
		SecurityMode:    choice(keys["security_mode"], securityModes, ""),
		SecurityPort:    keys["security_port"].integer(0, maxPort, 0),
	}
	if shard.Addr == "" && shard.Net == "" {
		shard.Addr = DefaultAddr
	}
	if shard.Backend != MapStore {
		shard.DAX = r.readStorage(keys["dax_config"])
		return shard
	}
	shard.Durability = ""
	for _, key := range []string{"durability", "dax_config"} {
		if keys[key].present() {
			keys[key].warnf(ignoredByMapStore)
		}
	}
	return shard
}

const ignoredByMapStore = "ignored, because mapstore keeps its data in memory only"

func (r *shardReader) readCore(n node) int {
	core := n.integer(Unpinned, maxCore, Unpinned)
	if owner, taken := r.cores.take(core, n); taken && core != Unpinned {
		n.warnf("core %d is also given to %s, so the two shards slow each other", core, owner)
	}
	return core
}

func (r *shardReader) readPort(n node) int {
	port := n.integer(0, maxPort, DefaultPort)
	if owner, taken := r.ports.take(port, n); taken && port != 0 {
		n.failf("port %d is already used by %s; give each shard its own port", port, owner)
	}
	if r.sockets && !n.present() {
		n.warnf("not given, so it is %d; the original MCAS used 11921 for sockets", DefaultPort)
	}
	return port
}

func (r *shardReader) readStorage(n node) []DAX {
	items := n.list()
	if len(items) == 0 {
		n.failf(`the shard has nowhere to keep its pools; add "dax_config": [{"path": "DIRECTORY"}], ` +
			`or set "default_backend" to "mapstore"`)
	}
	var places []DAX
	for _, item := range items {
		if n.doc.err != nil {
			break
		}
		keys := item.object("path", "addr", "region_id")
		place := DAX{
			Path:     r.readPath(keys["path"]),
			Addr:     readMappingAddress(keys["addr"]),
			RegionID: keys["region_id"].integer(0, math.MaxInt32, 0),
		}
		if len(items) > 1 && !place.IsDevice() {
			keys["path"].failf("%s is not a DAX device; a shard takes one directory, or one or more devices", quote(place.Path))
		}
		places = append(places, place)
	}
	return places
}

func (r *shardReader) readPath(n node) string {
	path, err := parseStoragePath(n.text())
	n.check(err)
	absolute, err := filepath.Abs(path)
	n.check(err)
	if owner, taken := r.paths.take(absolute, n); taken {
		n.failf("%s is already used by %s; give each shard its own storage", quote(path), owner)
	}
	return path
}

func readMappingAddress(n node) string {
	text := n.text()
	if text == "" {
		return ""
	}
	address, err := strconv.ParseUint(text, 0, 64)
	if err != nil {
		n.expected(`a memory address such as "0x9000000000"`)
	}
	return fmt.Sprintf("0x%X", address)
}

func readHost(n node) string {
	text := n.text()
	if text == "" {
		return ""
	}
	host, err := parseHost(text)
	n.check(err)
	return host
}

// readCores takes the original's text, a number, or a list of either.
func readCores(n node) CoreSet {
	if !n.present() {
		return nil
	}
	items := []node{n}
	if n.value.Kind() == '[' {
		items = n.list()
	}
	var mask coreMask
	for _, item := range items {
		if list := item.word("a list of cores"); list != "" {
			item.check(mask.add(list))
		}
	}
	return mask.cores()
}

func readCoreCount(n node) float64 {
	if !n.present() {
		return 0
	}
	return n.number(fmt.Sprintf("a number from 0 to %d", maxCore+1), func(count float64) bool {
		return 0 <= count && count <= maxCore+1
	})
}

func readFileNames(n node) []string {
	var names []string
	for _, item := range n.list() {
		names = append(names, item.required(item.fileName()))
	}
	return names
}

// readParams keeps letter case and spaces: only the plugin knows what they mean.
func readParams(n node) map[string]string {
	if !n.present() {
		return nil
	}
	params := map[string]string{}
	for _, m := range n.members(func(key string) string { return key }) {
		switch m.value.Kind() {
		case 'n':
		case 't':
			params[m.key] = "true"
		case 'f':
			params[m.key] = "false"
		default:
			params[m.key] = m.looseText()
		}
	}
	if len(params) == 0 {
		return nil
	}
	return params
}

func readSignals(n node) []string {
	var signals []string
	for _, item := range n.list() {
		signal, err := choose(item.text(), adoSignals)
		if err != nil {
			item.warnf("unknown signal, ignored: %v", err)
		} else if !slices.Contains(signals, signal) {
			signals = append(signals, signal)
		}
	}
	return signals
}
