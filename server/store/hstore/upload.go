package hstore

import (
	"hash/crc32"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// upload implements store.Upload. Its bytes go to new space, which nothing refers to until it is put.
type upload struct {
	pool  *Pool
	value valueReference
	fill  pmem.Fill
	patch *patch
}

// Reserve implements store.Pool.
func (p *Pool) Reserve(key []byte, size uint64, write store.Write) (store.Upload, error) {
	if err := p.volume.Fault(); err != nil {
		return nil, err
	}
	if write.Expires != 0 && p.cache == nil {
		return nil, store.NotACache(p.volume.Name)
	}
	if write.DontStomp {
		var pl place
		if err := p.locate(key, &pl); err != nil {
			return nil, err
		}
		if pl.live() {
			return nil, status.KeyExists
		}
	}
	u := &upload{pool: p}
	if size > 0 {
		var err error
		if u.value.span, err = p.allocate(size); err != nil {
			return nil, err
		}
	}
	return u.start(), nil
}

func (u *upload) start() *upload {
	u.pool.uploads++
	u.pool.volume.StartFill(&u.fill, u.value.offset, u.value.size)
	return u
}

func (u *upload) Buffer() []byte { return u.fill.Buffer() }

func (u *upload) Advance(n int) {
	u.value.crc = crc32.Update(u.value.crc, crc32.IEEETable, u.fill.Buffer()[:n])
	u.fill.Advance(n)
}

func (u *upload) Checksum() uint32 { return u.value.crc }

func (u *upload) SetChecksum(crc uint32) { u.value.crc = crc }

func (u *upload) Offset() uint64 { return u.value.offset }

func (u *upload) Landed(n uint64) {
	u.value.crc = crc32.Update(u.value.crc, crc32.IEEETable, u.fill.Landed(n))
}

// ready returns nil once the bytes can be referred to.
func (u *upload) ready() error {
	if ready := u.fill.Ready(); !ready && u.pool.volume.Fault() == nil {
		return store.ErrAgain
	}
	return u.pool.volume.Fault()
}

func (u *upload) Put(key []byte, write store.Write) error {
	p := u.pool
	err := u.ready()
	if err == nil {
		err = p.admit(key)
	}
	if err == nil {
		err = p.set(key, nil, u.value, write, false)
	}
	if err == nil {
		u.join()
	}
	return err
}

// join ends an upload that an entry now refers to.
func (u *upload) join() {
	if u.pool.uploads--; u.value.size == 0 {
		return
	}
	u.fill.Join()
	u.pool.heap.Record(u.value.offset, u.value.size)
}

func (u *upload) Patching() bool { return u.patch != nil }

func (u *upload) Abort() bool {
	if u.patch != nil && !u.pool.cancelPatch(u.patch) {
		return true
	}
	u.pool.uploads--
	u.fill.End()
	u.pool.free(u.value.span)
	return false
}
