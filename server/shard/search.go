package shard

import (
	"cmp"
	"math"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/index"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// keyIndex keeps an ordered index in step with the durable keys of a pool.
type keyIndex struct {
	keys    index.Index
	memory  index.Index // the keys of plugins' memory, which only a dump asks for
	changes []change    // not durable yet

	// It is built in slices, once the writes that came before it are durable.
	after  pmem.Ticket
	cursor uint64
	found  []string // by the scan, and not inserted yet
	built  bool
	damage error // the first that the scan has met, which may hide keys

	scratch []byte
	value   store.Value
}

type change struct {
	key    string
	ticket pmem.Ticket
}

func (p *pool) noteChange(key []byte) {
	if p.replica != nil {
		p.replica.mending.noteChange(key)
	}
	if p.index != nil {
		p.index.changes = append(p.index.changes, change{string(key), p.store.Newest()})
	}
}

func (x *keyIndex) busy() bool { return x != nil && (!x.built || len(x.changes) > 0) }

func (x *keyIndex) advance(p *pool) bool {
	const keysPerStep = 64
	for len(x.changes) > 0 && x.changes[0].ticket <= p.durable {
		x.refresh(p, x.changes[0].key)
		x.changes = x.changes[1:]
	}
	if p.fault != nil { // The rest never will be durable.
		x.changes, x.after = nil, 0
	}
	if x.built || p.durable < x.after {
		return false
	}
	if len(x.found) == 0 {
		var err error
		x.cursor, err = p.store.Scan(x.cursor, func(key []byte) { x.found = append(x.found, string(key)) })
		x.damage = cmp.Or(x.damage, err)
	}
	rest := max(len(x.found)-keysPerStep, 0)
	for _, key := range x.found[rest:] {
		x.refresh(p, key) // It may have been erased since the scan.
	}
	x.found = x.found[:rest]
	x.built = x.cursor == 0 && rest == 0
	return true
}

func (x *keyIndex) refresh(p *pool, key string) {
	x.scratch = append(x.scratch[:0], key...)
	keys := x.keys
	if store.IsMemory(x.scratch) {
		keys = x.memory
	}
	if status.Of(p.store.Get(x.scratch, &x.value)) == status.KeyNotFound {
		keys.Remove(key)
	} else {
		keys.Insert(key)
	}
}

// indexOf returns the pool's index once it is built. If the table is damaged, it returns the error too.
func (s *Shard) indexOf(p *pool) (index.Index, error) {
	if p.index == nil {
		p.index = &keyIndex{keys: index.NewVolatileTree(), memory: index.NewVolatileTree(), after: p.store.Newest()}
		s.setWorking(p)
	}
	if !p.index.built {
		return nil, store.ErrAgain
	}
	return p.index.keys, p.index.damage
}

func (c *conn) configurePool(p *pool, setting string) error {
	switch setting {
	case "AddIndex::VolatileTree":
		if _, err := c.shard.indexOf(p); err != nil {
			return err
		}
	case "RemoveIndex::":
		p.index = nil
	default:
		return status.Errorf(status.Invalid, "%s is not a setting; use AddIndex::VolatileTree or RemoveIndex::", status.Quote(setting))
	}
	return c.succeed(0, nil)
}

func (c *conn) search(p *pool, body []byte) error {
	if c.stalled && p.index != nil && !p.index.built {
		return store.ErrAgain // without parsing it again
	}
	var request wire.Search
	if err := wire.Unmarshal(body, &request); err != nil {
		return err
	}
	expression, err := index.Parse(request.Expression, c.shard.limits.PatternCost)
	if err != nil {
		return err
	}
	keys, err := c.shard.indexOf(p)
	if isAgain(err) || err != nil && !request.SkipDamaged {
		return err
	}
	if request.Expression == "prefix:"+wire.MemoryPrefix {
		keys = p.index.memory
	}
	if request.ByPosition {
		if request.Position >= uint64(keys.Len()) {
			return c.answer(&wire.Matches{})
		}
		request.From, _ = keys.At(int(request.Position))
	}
	limit := int(min(max(request.Limit, 1), wire.MaxPage))
	c.startJob(&searchJob{pool: p, keys: keys, page: index.NewSearch(expression, request.From, limit)})
	return nil
}

type searchJob struct {
	pool *pool
	keys index.Index
	page *index.Search
}

func (j *searchJob) step(c *conn) bool {
	switch {
	case j.page.Step(j.keys):
		if err := c.checkPrimary(j.pool); err != nil {
			c.fail(err, false)
			break
		}
		c.holdForBackups(j.pool, math.MaxUint64)
		matches := wire.Matches{Keys: j.page.Keys, More: j.page.More, Next: j.page.Next, Position: uint64(j.keys.Len())}
		if len(matches.Keys) > 0 {
			matches.Position = uint64(index.Position(j.keys, matches.Keys[0]))
		}
		_ = c.answer(&matches)
	case c.overdue():
		c.fail(status.Errorf(status.Timeout, "the search found too few matches before its deadline; start the pattern with a literal prefix"), false)
	default:
		return true
	}
	c.endJob()
	return true
}

func (j *searchJob) awaits() transport.Interest { return 0 }
func (j *searchJob) end(*conn)                  {}
