package main

import (
	"log/slog"

	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/mapstore"
)

// openStorage opens a shard's folders, and logs what a write to each survives.
func openStorage(settings *config.Shard, waker pmem.Waker, log *slog.Logger) (*catalog.Catalog, error) {
	if settings.Backend == config.MapStore {
		log.Info("storage", "backend", settings.Backend, "medium", pmem.DRAM, "survives", pmem.Survives(pmem.DRAM, false))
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
		medium := folder.Medium()
		facts := []any{"path", place.Path, "backend", settings.Backend, "medium", medium, "survives", pmem.Survives(medium, c.Power)}
		if medium.IsDAX() {
			facts = append(facts, "flush", pmem.FlushInstruction())
		}
		log.Info("storage", facts...)
		if medium == pmem.Tmpfs && c.Power {
			log.Warn("tmpfs cannot survive a power loss or a reboot, only a killed server", "path", place.Path)
		}
	}
	return c, nil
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
