package hstore

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/store"
)

// PrepareGrowth implements store.Pool.
func (p *Pool) PrepareGrowth(from, to uint64) error {
	if to <= from || to%heap.ChunkSize != 0 {
		return status.Errorf(status.Invalid, "a pool of %d bytes cannot grow to %d", from, to)
	}
	file := p.volume.File()
	err := file.Grow(to)
	if err != nil || store.Engine(p.volume.Engine) != store.HStoreCC {
		return err
	}
	// Nothing has written the new space, because releaseLeftovers has dropped whatever a crash left beyond the pool.
	offset, size := heap.Descriptors(from, to)
	file.Clear(file.Bytes()[offset:][:size])
	file.Fence()
	return nil
}

// Grow implements store.Pool.
func (p *Pool) Grow(size uint64) error {
	err := p.makeRoom()
	if err != nil {
		return err
	}
	if size <= p.root.size || size > uint64(len(p.volume.File().Bytes())) || size%heap.ChunkSize != 0 {
		return status.Errorf(status.Fail, "growth from %d to %d bytes was not prepared", p.root.size, size)
	}
	p.volume.Resize(size)
	p.heap.Extend(p.root.size, size)
	p.root.size = size
	p.touchRoot()
	return nil
}

// ReleaseSpace implements store.Pool.
func (p *Pool) ReleaseSpace(size uint64) error { return p.volume.File().Shrink(size) }

// releaseLeftovers gives back the space that was reserved when the last server ended. It may hold values, from a
// growth that the crash has undone, and on a DAX device another pool may get it next.
func (p *Pool) releaseLeftovers() error {
	file, size := p.volume.File(), p.root.size
	if uint64(len(file.Bytes())) == size {
		return nil
	}
	p.volume.Resize(size)
	err := file.Wipe(size)
	if err != nil {
		return err
	}
	return file.Shrink(size)
}
