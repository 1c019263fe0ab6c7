// Package mapstore is the engine for data that need not outlive the server.
//
// It is hstore's table and heap in anonymous memory, with no journal. A Go map would be less code, but the
// garbage collector would have to walk it, and a client on this host could not read values where they lie.
package mapstore

import (
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// NewCatalog returns an empty catalog in DRAM.
func NewCatalog() *catalog.Catalog {
	return &catalog.Catalog{Folders: []pmem.Folder{pmem.NewDRAM()}, Engine: store.MapStore}
}
