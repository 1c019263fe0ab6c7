package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const rdmaClassDir = "/sys/class/infiniband"

// ResolveOnMachine checks that this machine has the cores, storage and network devices that the
// shards name, and fills in each empty Addr from Net. It creates and opens none of them. The error
// has a line for each thing that is missing, with what to do.
func (c *Config) ResolveOnMachine() error {
	var allowed unix.CPUSet
	// The main thread's mask, since the calling thread may be pinned already.
	if err := unix.SchedGetaffinity(os.Getpid(), &allowed); err != nil && slices.ContainsFunc(c.Shards, pinned) {
		return fmt.Errorf("cannot read which cores this process may use: %w", err)
	}
	var mask coreMask
	for core := range mask {
		mask[core] = allowed.IsSet(core)
	}
	return c.resolve(machine{cores: mask.cores(), rdmaDir: rdmaClassDir})
}

// IsRDMADevice reports whether this machine has an RDMA device of that name.
func IsRDMADevice(name string) bool { return slices.Contains(fileNames(rdmaClassDir), name) }

// HasRDMADevice reports whether this machine has any.
func HasRDMADevice() bool { return len(fileNames(rdmaClassDir)) > 0 }

func pinned(shard Shard) bool { return shard.Core != Unpinned }

// machine is the part of the hardware that a test cannot otherwise choose.
type machine struct {
	cores   CoreSet
	rdmaDir string
}

func (c *Config) resolve(m machine) error {
	var faults []error
	seen := map[string]bool{} // many shards usually name one network device
	report := func(shard int, key string, err error) {
		if err != nil && !seen[err.Error()] {
			seen[err.Error()] = true
			faults = append(faults, fmt.Errorf("shards[%d].%s: %w", shard, key, err))
		}
	}
	owners := map[string]int{}
	for i := range c.Shards {
		shard := &c.Shards[i]
		report(i, "core", m.checkCore(shard.Core))
		if len(shard.ADOPlugins) > 0 {
			report(i, "ado_cores", m.checkHostCores(c.HostCores(i)))
		}
		report(i, "net", m.resolveNet(shard))
		for j, place := range shard.DAX {
			key := fmt.Sprintf("dax_config[%d].path", j)
			report(i, key, checkStorage(place))
			target := realPath(place.Path)
			if owner, taken := owners[target]; taken {
				report(i, key, fmt.Errorf("%s leads to the storage of shards[%d]; give each shard its own", quote(place.Path), owner))
			}
			owners[target] = i
		}
	}
	if c.Cluster != nil && c.Cluster.Addr == "" {
		c.Cluster.Addr = c.Shards[0].Addr
	}
	return errors.Join(faults...)
}

func (m machine) checkCore(core int) error {
	if core == Unpinned || slices.Contains(m.cores, core) {
		return nil
	}
	return fmt.Errorf(`core %d is not among those that this process may use (%s); choose one of them, or remove "core" to run unpinned`,
		core, m.cores)
}

// resolveNet checks the shard's network device, and takes its address if the shard has none.
func (m machine) resolveNet(shard *Shard) error {
	if shard.Net == "" {
		return nil
	}
	all, err := net.Interfaces()
	if err != nil {
		return fmt.Errorf("cannot list the network interfaces: %w", err)
	}
	names := []string{shard.Net}
	if slices.Contains(m.rdmaDevices(), shard.Net) {
		names = m.interfacesOf(shard.Net)
	} else if !slices.ContainsFunc(all, func(i net.Interface) bool { return i.Name == shard.Net }) {
		return m.missingDevice(shard.Net, all)
	}
	for _, candidate := range all {
		if shard.Addr == "" && slices.Contains(names, candidate.Name) {
			shard.Addr = addressOf(candidate)
		}
	}
	if shard.Addr == "" {
		return fmt.Errorf(`%s is down or has no IP address; bring it up with one, or set "addr"`, quote(shard.Net))
	}
	return nil
}

func (m machine) missingDevice(name string, interfaces []net.Interface) error {
	present := m.rdmaDevices()
	for _, candidate := range interfaces {
		present = append(present, candidate.Name)
	}
	return fmt.Errorf(`this machine has no RDMA device or network interface %s; load its driver, name one that it has (%s), `+
		`or replace "net" with "addr" to serve over TCP`, quote(name), strings.Join(present, ", "))
}

func (m machine) rdmaDevices() []string {
	return fileNames(m.rdmaDir)
}

// interfacesOf returns the network interfaces that belong to an RDMA device. A software device
// has no PCI function to list them, and names its parent instead.
func (m machine) interfacesOf(device string) []string {
	if parent, err := os.ReadFile(filepath.Join(m.rdmaDir, device, "parent")); err == nil {
		return []string{strings.TrimSpace(string(parent))}
	}
	return fileNames(filepath.Join(m.rdmaDir, device, "device", "net"))
}

func fileNames(dir string) []string {
	entries, _ := os.ReadDir(dir) // sysfs has no directory where there is nothing to list
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// addressOf returns an address at which the interface can be reached, IPv4 if it has one.
func addressOf(device net.Interface) string {
	addrs, err := device.Addrs()
	if err != nil || device.Flags&net.FlagUp == 0 {
		return ""
	}
	ipv6 := ""
	for _, addr := range addrs {
		network, ok := addr.(*net.IPNet)
		switch {
		case !ok:
		case network.IP.To4() != nil:
			return network.IP.String()
		case ipv6 == "" && !network.IP.IsLinkLocalUnicast():
			ipv6 = network.IP.String()
		}
	}
	return ipv6
}

func checkStorage(place DAX) error {
	path := quote(place.Path)
	info, err := os.Stat(place.Path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && place.IsDevice():
		return fmt.Errorf("this machine has no DAX device %s; create it with `ndctl create-namespace --mode=devdax`, "+
			"name one from `daxctl list`, or name a directory", path)
	case missing:
		return checkMountPoint(place.Path)
	case err != nil:
		return fmt.Errorf("cannot use %s: %w", path, errors.Unwrap(err))
	case place.IsDevice() && info.Mode()&fs.ModeCharDevice == 0:
		return fmt.Errorf("%s is not a DAX device; name one from `daxctl list`, or a directory outside /dev", path)
	case !place.IsDevice() && !info.IsDir():
		return fmt.Errorf("%s is neither a directory nor a /dev/dax device; name one of those", path)
	}
	return nil
}

// checkMountPoint refuses a new directory whose place shows that a device was meant to be there.
// Creating it would put the data on the root disk, where a later mount would hide it.
func checkMountPoint(path string) error {
	for _, parent := range []string{"/mnt/", "/media/", "/dev/"} {
		if rest, ok := strings.CutPrefix(path, parent); ok {
			name, _, _ := strings.Cut(rest, "/")
			if _, err := os.Stat(parent + name); err != nil {
				return fmt.Errorf("%s does not exist; mount a file system there, create the directory, or name another", quote(parent+name))
			}
		}
	}
	return nil
}

// realPath resolves the links in as much of path as exists.
func realPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(realPath(parent), filepath.Base(path))
	}
	return path
}
