package config

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A host's Go runtime needs this much by itself.
const minADOMemory = 64 << 20

// HostCores returns the cores that a shard's plugins run on, or none for any. A shard that names none takes
// ado_core_count of those in resources, after the shards before it, or else shares them all.
func (c *Config) HostCores(shard int) CoreSet {
	given := &c.Shards[shard]
	if len(given.ADOCores) > 0 || c.Resources == nil || len(c.Resources.ADOCores) == 0 {
		return given.ADOCores
	}
	shared, taken := c.Resources.ADOCores, 0.0
	if given.ADOCoreCount == 0 {
		return shared
	}
	for _, earlier := range c.Shards[:shard] {
		if len(earlier.ADOCores) == 0 {
			taken += earlier.ADOCoreCount
		}
	}
	var cores CoreSet
	for i := int(taken); i < int(math.Ceil(taken+given.ADOCoreCount)); i++ {
		cores = append(cores, shared[i%len(shared)])
	}
	slices.Sort(cores)
	return slices.Compact(cores)
}

func (m machine) checkHostCores(cores CoreSet) error {
	for _, core := range cores {
		if !slices.Contains(m.cores, core) {
			return fmt.Errorf(`core %d is not among those that this process may use (%s); choose from them, or remove "ado_cores"`, core, m.cores)
		}
	}
	return nil
}

func readADOMemory(n node) int64 {
	size := n.size(math.MaxInt64, 0)
	if n.present() && size < minADOMemory {
		n.failf(`a plugin host needs at least "%dMiB", found %d bytes`, minADOMemory>>20, size)
	}
	return size
}

func readPorts(n node) (ports []int) {
	for _, item := range n.list() {
		ports = append(ports, item.integer(1, maxPort, 0))
	}
	return ports
}

// applyADO sets what the flags say of plugins.
func (flags *Flags) applyADO(shard *Shard) error {
	if len(flags.ADO) == 0 && len(flags.ADOParams)+len(flags.ADOSignals)+len(flags.ADOConnectPorts) > 0 {
		return fmt.Errorf("--ado-param, --ado-signals and --ado-connect-ports need --ado")
	}
	for _, name := range flags.ADO {
		if name = strings.TrimSpace(name); name == "" {
			return fmt.Errorf("--ado: a plugin's name is empty")
		}
		shard.ADOPlugins = append(shard.ADOPlugins, name)
	}
	for _, param := range flags.ADOParams {
		name, value, found := strings.Cut(param, "=")
		if !found || name == "" {
			return fmt.Errorf("--ado-param: expected NAME=VALUE, found %s", quote(param))
		}
		if shard.ADOParams == nil {
			shard.ADOParams = map[string]string{}
		}
		shard.ADOParams[name] = value
	}
	for _, text := range flags.ADOSignals {
		signal, err := choose(strings.TrimSpace(text), adoSignals)
		if err != nil {
			return fmt.Errorf("--ado-signals: %w", err)
		}
		shard.ADOSignals = append(shard.ADOSignals, signal)
	}
	for _, text := range flags.ADOConnectPorts {
		port, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16)
		if err != nil || port == 0 {
			return fmt.Errorf("--ado-connect-ports: expected a port from 1 to %d, found %s", maxPort, quote(text))
		}
		shard.ADOConnectPorts = append(shard.ADOConnectPorts, int(port))
	}
	return nil
}
