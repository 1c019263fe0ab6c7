package config

import (
	"fmt"
	"math"
	"slices"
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
