package shard

import (
	"errors"
	"sort"
	"time"

	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// exposure is a pool's memory as it is registered with one RDMA card, for the card's local use only.
type exposure struct {
	pieces  []piece // in order, with no gaps
	access  transport.Access
	retryAt time.Duration // after a failure
	pending time.Duration // when a registration began, if it has not ended
}

type piece struct {
	offset uint64
	memory []byte
	region transport.Region
}

func (p piece) end() uint64 { return p.offset + uint64(len(p.memory)) }

func (x *exposure) covered() uint64 {
	if len(x.pieces) == 0 {
		return 0
	}
	return x.pieces[len(x.pieces)-1].end()
}

func (x *exposure) covers(end uint64) bool { return end <= x.covered() }

// at returns the registered memory from offset to the end of its piece.
func (x *exposure) at(offset uint64) ([]byte, uint32) {
	p := x.pieces[sort.Search(len(x.pieces), func(i int) bool { return x.pieces[i].end() > offset })]
	return p.memory[offset-p.offset:], p.region.LocalKey()
}

// exposureOf registers a pool at its first transfer, and again when it has grown. Pinning a large pool takes
// long, so transfers wait only briefly for that, and are staged until it is done.
func (s *Shard) exposureOf(p *pool, domain transport.Domain) (*exposure, error) {
	const patience = 2 * time.Second
	x := p.exposures[domain]
	if x == nil {
		if x = new(exposure); p.exposures == nil {
			p.exposures = map[transport.Domain]*exposure{}
		}
		p.exposures[domain] = x
	}
	if mapping := p.store.Mapping(); x.pending == 0 && !x.covers(uint64(len(mapping))) && s.now >= x.retryAt {
		s.expose(p, x, domain, mapping)
	}
	if x.pending != 0 && x.retryAt == 0 && s.now-x.pending < patience {
		return nil, store.ErrAgain
	}
	return x, nil
}

func (s *Shard) expose(p *pool, x *exposure, domain transport.Domain, mapping []byte) {
	ways := []transport.Access{transport.LocalWrite, transport.LocalWrite | transport.OnDemand}
	switch medium := p.store.Info().Medium; {
	case len(x.pieces) > 0:
		ways = []transport.Access{x.access}
	case medium == pmem.OrdinaryFile || medium == pmem.FSDAX: // A file system cannot work around pinned pages.
		ways = ways[1:]
	}
	from := x.covered()
	x.pending = s.now
	p.users++
	var pieces []piece
	var access transport.Access
	s.inBackground(func() (failures error) {
		for _, access = range ways {
			var err error
			if pieces, err = register(domain, mapping, from, access); err == nil {
				return nil
			}
			failures = errors.Join(failures, err)
		}
		return failures
	}, func(err error) {
		p.users--
		if x.pending = 0; err != nil {
			if x.retryAt == 0 {
				s.log.Info("RDMA goes through staging buffers, since the pool cannot be registered", "pool", p.name, "reason", err)
			}
			x.retryAt = s.now + time.Minute // By then other pools may have let go of their memory.
			return
		}
		x.pieces, x.access, x.retryAt = append(x.pieces, pieces...), access, 0
		s.log.Info("RDMA uses the pool's own memory", "pool", p.name, "on_demand", access&transport.OnDemand != 0)
	})
}

// register registers all of mapping from an offset on, or none of it.
func register(domain transport.Domain, mapping []byte, offset uint64, access transport.Access) ([]piece, error) {
	const longestPiece = 1 << 30 // Pinning holds up the process's page faults, so it is done in steps.
	var pieces []piece
	for offset < uint64(len(mapping)) {
		memory := mapping[offset:][:min(uint64(len(mapping))-offset, domain.LargestRegion(), longestPiece)]
		region, err := domain.Register(memory, access)
		if err != nil {
			closePieces(pieces)
			return nil, err
		}
		pieces, offset = append(pieces, piece{offset, memory, region}), offset+uint64(len(memory))
	}
	return pieces, nil
}

func closePieces(pieces []piece) {
	for _, p := range pieces {
		p.region.Close()
	}
}

func closeExposures(exposures map[transport.Domain]*exposure) {
	for _, x := range exposures {
		closePieces(x.pieces)
	}
}
