// Package config turns JSON text or command-line settings into a checked server configuration.
//
// Load, Parse and SingleShard look at no device, so they give the same answer on any machine.
// Before it serves, a server also calls ResolveOnMachine and ReadCredentials.
package config

import (
	"net"
	"strconv"
	"strings"
)

// Defaults for keys that a configuration leaves out.
const (
	DefaultAddr        = "127.0.0.1"
	DefaultPort        = 11911
	DefaultClusterPort = 11800
)

// Unpinned is the core of a thread that may run anywhere.
const Unpinned = -1

// Backend names a storage engine.
type Backend string

// The storage engines.
const (
	HStore   Backend = "hstore"
	HStoreCC Backend = "hstore-cc"
	MapStore Backend = "mapstore"
)

// Durability says what an acknowledged write to an ordinary file survives.
type Durability string

// The durability modes.
const (
	Power   Durability = "power"
	Process Durability = "process"
)

// Config is a checked configuration with its defaults filled in. It has at least one shard.
type Config struct {
	Shards       []Shard    `json:"shards"`
	NetProviders string     `json:"net_providers,omitempty"` // "verbs", "sockets" or empty
	ADOPath      string     `json:"ado_path,omitempty"`
	DebugLevel   int        `json:"debug_level,omitempty"`
	Resources    *Resources `json:"resources,omitempty"`
	Security     *Security  `json:"security,omitempty"`
	Cluster      *Cluster   `json:"cluster,omitempty"`
	Limits       *Limits    `json:"limits,omitempty"`
	Scrub        *Scrub     `json:"scrub,omitempty"`
	Metrics      *Metrics   `json:"metrics,omitempty"`
	LogFormat    string     `json:"log_format,omitempty"` // "json", "text" or empty

	// File is what Load read, or empty.
	File string `json:"-"`
}

// Shard is one server thread with its own port, core and storage.
type Shard struct {
	// Core is the CPU that the thread is pinned to, or Unpinned.
	Core int `json:"core"`
	// Addr is the host to listen on. It is empty only when it is to be taken from Net, which
	// ResolveOnMachine does.
	Addr string `json:"addr,omitempty"`
	// Port 0 means any free port.
	Port int `json:"port"`
	// Net names a network interface or an RDMA device.
	Net        string     `json:"net,omitempty"`
	Backend    Backend    `json:"default_backend"`
	Durability Durability `json:"durability,omitempty"`
	// DAX is one directory, or one or more DAX devices. It is empty for MapStore.
	DAX []DAX `json:"dax_config,omitempty"`

	Index           string            `json:"index,omitempty"`
	ADOPlugins      []string          `json:"ado_plugins,omitempty"`
	ADOParams       map[string]string `json:"ado_params,omitempty"`
	ADOCores        CoreSet           `json:"ado_cores,omitempty"`
	ADOCoreCount    float64           `json:"ado_core_count,omitempty"`
	ADOSignals      []string          `json:"ado_signals,omitempty"`
	ADOConnectPorts []int             `json:"ado_connect_ports,omitempty"`
	ADOReadPaths    []string          `json:"ado_read_paths,omitempty"`
	ADOMemoryBytes  int64             `json:"ado_memory_bytes,omitempty"`
	SecurityMode    string            `json:"security_mode,omitempty"` // see UsesTLS
	SecurityPort    int               `json:"security_port,omitempty"`
}

// Listen returns the shard's address in the form that net.Listen takes.
func (s *Shard) Listen() string {
	return net.JoinHostPort(s.Addr, strconv.Itoa(s.Port))
}

// DAX is a place where a shard keeps its pools.
type DAX struct {
	// Path is a DAX device or a directory. A directory may not exist yet.
	Path string `json:"path"`
	// Addr is the original's fixed mapping address. Pools hold offsets, so nothing uses it.
	Addr     string `json:"addr,omitempty"`
	RegionID int    `json:"region_id,omitempty"`
}

// IsDevice reports whether Path names a DAX device, judging by the name alone.
func (d DAX) IsDevice() bool {
	return strings.HasPrefix(d.Path, "/dev/dax")
}

// Resources holds the cores that are set aside for Active Data Objects.
type Resources struct {
	ADOCores       CoreSet `json:"ado_cores,omitempty"`
	ADOManagerCore int     `json:"ado_manager_core"` // or Unpinned
}

// CoreSet is a sorted list of distinct CPU numbers.
type CoreSet []int
