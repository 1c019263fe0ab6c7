package main

import (
	"log/slog"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/machine"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/mapstore"
)

// openStorage opens a shard's folders, and logs what a write to each survives.
func openStorage(settings *config.Shard, waker pmem.Waker, log *slog.Logger) (*catalog.Catalog, error) {
	if settings.Backend == config.MapStore {
		log.Info("storage", "backend", settings.Backend, "medium", pmem.DRAM, "survives", pmem.Survives(pmem.DRAM, false, false))
		return mapstore.NewCatalog(), nil
	}
	c := &catalog.Catalog{Engine: store.HStore, Power: settings.Durability != config.Process}
	if settings.Backend == config.HStoreCC {
		c.Engine = store.HStoreCC
	}
	for _, place := range settings.DAX {
		folder, err := openFolder(place, waker)
		if err != nil {
			c.Close()
			return nil, err
		}
		c.Folders = append(c.Folders, folder)
		if !c.Power {
			pmem.PreferHugePages(folder)
		}
		logStorage(log.With("path", place.Path), settings, folder)
		option := localLockOption(machine.Mounts(machine.Root), place.Path)
		if option != "" {
			log.Warn("the folder's mount keeps locks to this host, so a server on another host would not be refused; mount it without that option",
				"path", place.Path, "option", option)
		}
	}
	return c, nil
}

func logStorage(log *slog.Logger, settings *config.Shard, folder pmem.Folder) {
	medium, persistent, power := folder.Medium(), folder.Persistent(), settings.Durability != config.Process
	facts := []any{"backend", settings.Backend, "medium", medium, "survives", pmem.Survives(medium, persistent, power)}
	if medium.IsDAX() {
		facts = append(facts, "flush", pmem.FlushInstruction())
	}
	log.Info("storage", facts...)
	switch {
	case persistent || !power:
	case medium.IsDAX():
		log.Warn("/sys shows no persistent NVDIMM region under this DAX memory, so it survives only a killed server, not a power loss")
	default:
		log.Warn("tmpfs cannot survive a power loss or a reboot, only a killed server")
	}
}

// localLockOption returns the mount option that keeps other hosts from seeing that path is in use, or "".
func localLockOption(mounts []machine.Mount, path string) string {
	var stat unix.Stat_t
	err := unix.Stat(path, &stat)
	if err != nil {
		return ""
	}
	return machine.LocalLockOption(mounts, machine.DeviceNumber(stat.Dev))
}

func openFolder(place config.DAX, waker pmem.Waker) (pmem.Folder, error) {
	if !place.IsDevice() {
		return pmem.OpenDirectory(place.Path, waker)
	}
	device, err := pmem.OpenDevice(place.Path)
	if err != nil {
		return nil, err
	}
	return heap.OpenRegions(device, heap.RegionUnit)
}
