package hstore

import (
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// Annex implements store.Pool.
func (p *Pool) Annex() []byte { return p.volume.Bytes()[annexAt:][:store.AnnexSize] }

// WriteAnnex implements store.Pool.
func (p *Pool) WriteAnnex(offset int, lines []byte) error {
	if len(lines) > pmem.LineSize {
		if err := p.makeRoom(); err != nil {
			return err
		}
	}
	for at := 0; at < len(lines); at += pmem.LineSize {
		copy(p.volume.Edit(annexAt + uint64(offset+at))[:], lines[at:])
	}
	return p.volume.Fault()
}
