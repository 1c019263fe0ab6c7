package main

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/transport/verbs"
	"github.com/mcas-go/mcas/server/ado/sandbox"
	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/machine"
	"github.com/mcas-go/mcas/server/pmem"
)

// survey is what a machine offers.
type survey struct {
	ports      []rdmaPort
	cards      []verbs.Card
	loadErr    error // of rdma-core
	cardsErr   error
	memlock    uint64
	mayLockAll bool // the limit does not bind this process
	daxDevices []daxDevice
	mounts     []machine.Mount
	daxMounts  []daxMount
	memory     machine.Memory
	gpu        gpu.Report

	sandboxLacks []string
}

type rdmaPort struct {
	device, number, state, link string
	addresses                   []string
}

type daxDevice struct {
	path            string
	size, alignment int64
	persistent      bool
}

type daxMount struct {
	path, device string // the device as major:minor
	always       bool   // and not only for the files that are marked
	persistent   bool
}

func surveyMachine() *survey {
	s := surveyFiles(machine.Root)
	if s.loadErr = verbs.Load(); s.loadErr == nil {
		s.cards, s.cardsErr = verbs.Cards()
	}
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) // It fails only for a bad argument.
	s.memlock, s.mayLockAll = limit.Cur, s.mayLockAll || limit.Cur == unix.RLIM_INFINITY
	s.gpu, s.sandboxLacks = gpu.Describe(), sandbox.Missing()
	return s
}

// surveyFiles reads what /sys and /proc say. What cannot be read counts as absent.
func surveyFiles(root fs.FS) *survey {
	read := func(parts ...string) string {
		text, _ := fs.ReadFile(root, filepath.Join(parts...))
		return strings.TrimSpace(string(text))
	}
	glob := func(parts ...string) []string {
		paths, _ := fs.Glob(root, filepath.Join(parts...))
		return paths
	}
	s := &survey{mounts: machine.Mounts(root), memory: machine.FreeMemory(root)}
	s.daxMounts = findDAXMounts(root, s.mounts)
	for _, folder := range glob("sys/class/infiniband/*/ports/*") {
		device := filepath.Dir(filepath.Dir(folder))
		_, state, _ := strings.Cut(read(folder, "state"), ": ")
		interfaces := strings.Fields(read(folder, "gid_attrs/ndevs/0"))
		if len(interfaces) == 0 { // InfiniBand
			for _, path := range glob(device, "device/net/*") {
				interfaces = append(interfaces, filepath.Base(path))
			}
		}
		s.ports = append(s.ports, rdmaPort{filepath.Base(device), filepath.Base(folder), state, read(folder, "link_layer"), addressesOf(interfaces)})
	}
	for _, folder := range slices.Concat(glob("sys/bus/dax/devices/dax*"), glob("sys/class/dax/dax*")) {
		size, _ := strconv.ParseInt(read(folder, "size"), 0, 64)
		alignment, _ := strconv.ParseInt(read(folder, "align"), 0, 64)
		if size > 0 {
			s.daxDevices = append(s.daxDevices, daxDevice{"/dev/" + filepath.Base(folder), size, alignment, machine.IsPersistent(root, folder)})
		}
	}
	// A capability lifts the limit only in the first user namespace, which maps every user.
	if match := regexp.MustCompile(`CapEff:\s*(\w+)`).FindStringSubmatch(read("proc/self/status")); match != nil {
		capabilities, _ := strconv.ParseUint(match[1], 16, 64)
		s.mayLockAll = capabilities&(1<<unix.CAP_IPC_LOCK) != 0 && strings.HasSuffix(read("proc/self/uid_map"), " 4294967295")
	}
	return s
}

func addressesOf(interfaces []string) (found []string) {
	for _, name := range interfaces {
		netdev, err := net.InterfaceByName(name)
		if err != nil {
			continue
		}
		addresses, _ := netdev.Addrs()
		for _, address := range addresses {
			if network, ok := address.(*net.IPNet); ok && !network.IP.IsLinkLocalUnicast() {
				found = append(found, network.IP.String())
			}
		}
	}
	return found
}

func findDAXMounts(root fs.FS, mounts []machine.Mount) (found []daxMount) {
	for _, m := range mounts {
		always := m.Has("dax", "dax=always")
		if always || m.Has("dax=inode") {
			found = append(found, daxMount{m.Path, m.Device, always, machine.IsPersistent(root, "sys/dev/block/"+m.Device)})
		}
	}
	return found
}

// storage is what a server will find at a path.
type storage struct {
	medium          pmem.Medium
	persistent      bool
	localLockOption string
}

// storageAt foretells what a server will find at path. Unlike a server, it writes nothing there.
func (s *survey) storageAt(path string) (storage, error) {
	if (config.DAX{Path: path}).IsDevice() {
		i := slices.IndexFunc(s.daxDevices, func(device daxDevice) bool { return device.path == path })
		if i < 0 {
			return storage{}, fmt.Errorf("%q is not a DAX device of this machine", path)
		}
		return storage{medium: pmem.DeviceDAX, persistent: s.daxDevices[i].persistent}, nil
	}
	const flags = unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC
	fd, err := unix.Open(path, flags, 0)
	for at := path; errors.Is(err, unix.ENOENT) && at != filepath.Dir(at); { // A server would create it.
		at = filepath.Dir(at)
		fd, err = unix.Open(at, flags, 0)
	}
	if err != nil {
		return storage{}, fileError("open the folder", path, err)
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	var system unix.Statfs_t
	if err := errors.Join(unix.Fstat(fd, &stat), unix.Fstatfs(fd, &system)); err != nil {
		return storage{}, fileError("examine", path, err)
	}
	const markedForDAX = 0x02000000 // FS_DAX_FL, which new files inherit
	marks, _ := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
	device := machine.DeviceNumber(stat.Dev)
	dax := slices.IndexFunc(s.daxMounts, func(m daxMount) bool { return m.device == device && (m.always || marks&markedForDAX != 0) })
	switch {
	case system.Type == unix.TMPFS_MAGIC || system.Type == unix.RAMFS_MAGIC:
		return storage{medium: pmem.Tmpfs}, nil
	case dax >= 0:
		return storage{medium: pmem.FSDAX, persistent: s.daxMounts[dax].persistent}, nil
	}
	return storage{pmem.OrdinaryFile, true, machine.LocalLockOption(s.mounts, device)}, nil
}

// usableCard returns the card of a port that is active and has an address.
func (s *survey) usableCard() (card verbs.Card, address string, ok bool) {
	for _, port := range s.ports {
		for _, card := range s.cards {
			if card.Name == port.device && !card.IWARP && port.state == "ACTIVE" && len(port.addresses) > 0 {
				return card, port.addresses[0], true
			}
		}
	}
	return verbs.Card{}, "", false
}
