package mcas

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// spread is an open pool that is divided into partitions. It knows where each one is, and follows them.
type spread struct {
	pool       *Pool
	part       placement.Part // but for the index
	evicts     bool
	readOnly   bool
	verify     bool
	miss       *Error
	partitions []partition
	deleted    atomic.Pointer[Error]
	short      atomic.Bool // all the client's addresses have answered, and some partition is on none
	mayCreate  atomic.Bool // a cache's missing partitions: the pool was opened by creating it, or was seen to lose one
	searching  atomic.Bool
	growing    chan struct{}          // held by the call that grows the pool, since a handle has only one reservation
	asking     sync.Map               // the members that are being asked where the primaries are
	lastFind   atomic.Pointer[string] // the key of the last find, since the next mostly goes on from there
}

// partition is one part of a spread pool, as this client reaches it.
type partition struct {
	spread *spread
	index  int

	lock    sync.Mutex
	member  *Client // nil while it is not known where it is
	open    *Pool   // on member; nil until it is needed
	epoch   uint64
	holders []string // the shards that had a copy
	// trouble is what reporter last said is wrong with the partition.
	trouble  string
	reporter *Client
	// unsent has the keys that were written while a cache's shard was down. It may come back with their old values.
	unsent  map[string]struct{}
	erasing chan struct{} // held by the call that erases them
}

// openSpread opens each partition that it can, which keeps the pool from being deleted.
func (c *Client) openSpread(whole *call, found *survey, o *poolOptions) (*Pool, *Error) {
	p := &Pool{client: c, name: found.name}
	s := &spread{
		pool: p, part: found.first.Part, evicts: found.first.Evict, readOnly: o.readOnly, verify: o.verify,
		partitions: make([]partition, found.first.Part.Count),
		miss:       errorf(ErrKeyNotFound, "key not found in pool %s", status.Quote(found.name)),
	}
	for i := range s.partitions {
		s.partitions[i].spread, s.partitions[i].index, s.partitions[i].erasing = s, i, make(chan struct{}, 1)
	}
	s.growing = make(chan struct{}, 1)
	p.spread = s
	s.mayCreate.Store(s.evicts && o.create)
	if s.learn(found); s.evicts && found.silence != nil {
		s.searchSoon()
	}
	var held []*partition
	var asked []*Client
	for i := range s.partitions {
		if pt := &s.partitions[i]; pt.member != nil && (found.silence == nil || pt.member.session.Load() != nil) {
			held, asked = append(held, pt), append(asked, pt.member)
		}
	}
	for _, err := range c.askAll(whole, asked, func(i int, part *call) *Error {
		open := held[i].acquire()
		defer open.releasePart()
		if part.impatient = true; s.part.Replicas > 0 {
			part.partition = held[i]
		}
		return part.performHere(open, []op{{stage: finished}})
	}) {
		if err == nil {
			continue
		}
		cannotVerify := o.verify && err.Status == ErrNotSupported
		if cannotVerify || err.Status == ErrMaxReached || err.Status == ErrPermissionDenied || err.Status == ErrCanceled {
			_ = p.Close(background)
			return nil, err
		}
	}
	return p, nil
}

// learn takes in where a survey has found the partitions.
func (s *spread) learn(found *survey) {
	if found.first.Part.Set != s.part.Set || found.first.Part.Count != s.part.Count {
		return
	}
	s.short.Store(found.silence == nil && !found.complete())
	for index, seen := range found.parts {
		pt, member, where := &s.partitions[index], found.shards[seen.shard], &seen.info.Replicas
		if s.part.Replicas > 0 {
			member = s.pool.client.memberAt(where.Primary)
		}
		pt.lock.Lock()
		if s.part.Replicas > 0 && where.Epoch >= pt.epoch || pt.member == nil {
			if member != pt.member {
				pt.retire()
			}
			pt.noteTrouble(found.shards[seen.shard], where)
			pt.member, pt.epoch, pt.holders = member, where.Epoch, slices.Concat(where.Backups, where.Joining)
		}
		pt.lock.Unlock()
	}
}

// noteTrouble takes in what a node says of the partition. Only the node of a copy may know what ails it, so another's
// silence withdraws nothing, unless there is a new primary. The caller has the lock.
func (pt *partition) noteTrouble(reporter *Client, where *wire.Partition) {
	if where.Trouble != "" || reporter == pt.reporter || where.Epoch > pt.epoch {
		pt.trouble, pt.reporter = where.Trouble, reporter
	}
}

// retire closes the partition's handle once the calls that use it have returned. The caller has the lock.
func (pt *partition) retire() {
	if open := pt.open; open != nil {
		pt.open = nil
		go closeBriefly(background, open)
	}
}

// closeBriefly does not wait long for a shard that may be dead. The closing goes on in the background.
func closeBriefly(ctx context.Context, p *Pool) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = p.Close(ctx)
}

// acquire returns the partition's handle, which the caller must release, or nil if its place is not known.
func (pt *partition) acquire() *Pool {
	pt.lock.Lock()
	defer pt.lock.Unlock()
	s := pt.spread
	if pt.open == nil {
		if pt.member == nil || s.pool.closed.Load() {
			return nil
		}
		request := wire.OpenPool{Name: s.pool.name, ReadOnly: s.readOnly, Verify: s.verify, Part: s.part}
		request.Part.Index = uint16(pt.index)
		pt.open = pt.member.newPool(request)
	}
	pt.open.retain() // Only an open that is retired is ever closed.
	return pt.open
}

// forget drops a handle that has failed. If lost is set, its shard no longer has the partition.
func (pt *partition) forget(open *Pool, lost bool) {
	pt.lock.Lock()
	defer pt.lock.Unlock()
	if pt.open == open {
		if pt.retire(); lost {
			pt.member = nil
		}
	}
}

func (s *spread) close(ctx context.Context) {
	sideBySide(len(s.partitions), func(i int) {
		pt := &s.partitions[i]
		pt.lock.Lock()
		open := pt.open
		pt.open = nil
		if pt.lock.Unlock(); open != nil {
			closeBriefly(ctx, open)
		}
	})
}

// search asks the client's addresses for the partitions whose place is not known. It returns why some may have
// been overlooked.
func (s *spread) search(whole *call) *Error {
	c := s.pool.client
	found, err := c.survey(whole, s.pool.name, c.members.given)
	if err != nil {
		return err
	}
	if s.mayCreate.Load() && found.first.Part.Set == s.part.Set && found.canComplete() {
		_ = found.createParts(whole, found.partRequest()) // The survey tells how far it got.
		if found, err = c.survey(whole, s.pool.name, c.members.given); err != nil {
			return err
		}
	}
	if s.learn(found); found.silence == nil && found.first.Part.Set != s.part.Set {
		s.deleted.Store(errorf(ErrPoolNotFound, "pool %s was lost or deleted while this client was disconnected", status.Quote(s.pool.name)))
	}
	return found.silence
}

// searchSoon is search for a cache, whose callers do not wait. It goes on while that may still find something.
func (s *spread) searchSoon() {
	if s.searching.Swap(true) {
		return
	}
	go func() {
		defer s.searching.Store(false)
		for again := true; again; time.Sleep(probeEvery) {
			whole := s.pool.client.begin(background)
			silence := s.search(&whole)
			again = silence != nil && silence.transient() && !s.pool.closed.Load() && s.lacksPartition()
		}
	}()
}

func (s *spread) lacksPartition() bool {
	for i := range s.partitions {
		pt := &s.partitions[i]
		pt.lock.Lock()
		lacks := pt.member == nil
		if pt.lock.Unlock(); lacks {
			return true
		}
	}
	return false
}

// askAround finds out in the background who the primaries are, from a partition's own shards and one other.
func (pt *partition) askAround() {
	s, c := pt.spread, pt.spread.pool.client
	pt.lock.Lock()
	asked := []*Client{pt.member, c.members.given[rand.N(len(c.members.given))]}
	for _, holder := range pt.holders {
		asked = append(asked, c.memberAt(holder))
	}
	pt.lock.Unlock()
	for _, member := range asked {
		if member == nil {
			continue
		}
		if _, busy := s.asking.LoadOrStore(member, true); !busy {
			go func() {
				defer s.asking.Delete(member)
				s.askWhere(member)
			}()
		}
	}
}

func (s *spread) askWhere(member *Client) {
	question := call{client: member, ctx: background, timeout: time.Second, impatient: true}
	var list wire.PoolList
	found := &survey{name: s.pool.name, shards: map[uint64]*Client{}, parts: map[int]sighting{}}
	err := question.ask(controlOp(wire.OpLocate, &wire.OpenPool{Name: s.pool.name, Part: s.part}), &list)
	if err != nil && err.Status == ErrPoolNotFound {
		s.deleted.Store(err)
	} else if cmp.Or(err, found.add(member, &list)) == nil {
		s.learn(found)
	}
}

// stillOn returns why a call that is waiting for member should stop. It is asked from time to time.
func (pt *partition) stillOn(member *Client) *Error {
	if pt.spread.evicts {
		if member.probe(); member.down.Load() {
			return errorf(ErrUnreachable, "the server at %s does not answer", member.address)
		}
		return nil
	}
	pt.askAround()
	pt.lock.Lock()
	defer pt.lock.Unlock()
	if pt.member != member {
		return errorf(ErrDisconnected, "the server at %s has stopped answering, and another has taken its place", member.address)
	}
	return nil
}
