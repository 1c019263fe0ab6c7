package mcas

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// survey is what a client's addresses say of one pool. Each partition records which it is, and of how many, so a
// client learns the placement from the shards themselves, in whatever order and under whatever names it has them.
type survey struct {
	name    string
	shards  map[uint64]*Client // that answered, by their own numbers
	silence *Error             // of the first address that did not
	first   wire.PoolInfo      // any of its parts; without a name if there is none
	parts   map[int]sighting   // by index; a whole pool is 0
	handles uint64
}

type sighting struct {
	shard uint64
	info  wire.PoolInfo
}

func (c *Client) survey(whole *call, name string, asked []*Client) (*survey, *Error) {
	lists := make([]wire.PoolList, len(asked))
	errs := c.askAll(whole, asked, func(i int, part *call) *Error {
		return part.ask(controlOp(wire.OpLocate, &wire.OpenPool{Name: name}), &lists[i])
	})
	s := &survey{name: name, shards: map[uint64]*Client{}, parts: map[int]sighting{}}
	for i, err := range errs {
		switch {
		case err != nil && !err.transient():
			return nil, err
		case err != nil:
			s.silence = cmp.Or(s.silence, err)
		case s.shards[lists[i].Shard] == nil: // Two addresses may lead to one shard.
			if err := s.add(asked[i], &lists[i]); err != nil {
				return nil, err
			}
		}
	}
	return s, nil
}

func (s *survey) add(member *Client, list *wire.PoolList) *Error {
	s.shards[list.Shard] = member
	for _, info := range list.Pools {
		part := info.Part
		if part.Index >= max(part.Count, 1) {
			return errorf(ErrProtocol, "the server at %s names partition %d of %d", member.address, part.Index, part.Count)
		}
		if !s.found() {
			s.first = info
		} else if part.IsWhole() || part.Set != s.first.Part.Set || part.Count != s.first.Part.Count {
			return errorf(ErrInvalid, "this client's shards have different pools that are called %s, one of them at %s; connect to just the shards of one",
				status.Quote(s.name), member.address)
		}
		s.handles += info.Handles
		old, seen := s.parts[int(part.Index)]
		if !seen || cmp.Or(cmp.Compare(info.Replicas.Epoch, old.info.Replicas.Epoch), cmp.Compare(list.Shard, old.shard)) > 0 {
			s.parts[int(part.Index)] = sighting{list.Shard, info}
		}
	}
	return nil
}

func (s *survey) found() bool    { return len(s.parts) > 0 }
func (s *survey) complete() bool { return len(s.parts) == max(int(s.first.Part.Count), 1) }

func (s *survey) numbers() []uint64 { return slices.Sorted(maps.Keys(s.shards)) }

func (s *survey) founders() uint64 {
	numbers, _ := binary.Append(nil, binary.LittleEndian, s.numbers()) // They have a fixed size.
	return xxh3.Hash(numbers)
}

// require fails unless every shard that answered has the features, so that no pool is created on only some of them.
func (s *survey) require(features wire.Features) *Error {
	for _, member := range s.shards {
		err := member.session.Load().require(features)
		if err != nil {
			return err
		}
	}
	return nil
}

// absence returns the error for a pool that was not found.
func (s *survey) absence() *Error {
	if s.silence != nil {
		return errorf(s.silence.Status, "cannot tell whether pool %s exists: %s", status.Quote(s.name), s.silence.Message)
	}
	return errorf(ErrPoolNotFound, "there is no pool %s; create it first", status.Quote(s.name))
}

// canComplete reports whether the missing partitions are sure to hold nothing that must be kept: they were never
// created, or a cache's shard has lost them.
func (s *survey) canComplete() bool {
	part := s.first.Part
	return !s.complete() && s.silence == nil && part.Replicas == 0 &&
		(part.Founders == s.founders() || s.first.Evict && len(s.shards) >= int(part.Shards))
}

// createParts creates the missing partitions. Clients that do so at once agree on the places, since they see the
// same shards, and on the pool, since the first partition comes first.
func (s *survey) createParts(whole *call, request wire.OpenPool) *Error {
	var shards []placement.Shard
	for _, number := range s.numbers() {
		name := strconv.FormatUint(number, 10)
		shards = append(shards, placement.Shard{Name: name, Node: name})
	}
	earlier := make([][]string, request.Part.Count)
	if request.Part.Founders != s.founders() {
		for index, seen := range s.parts {
			earlier[index] = []string{strconv.FormatUint(seen.shard, 10)}
		}
	}
	plan, shared := placement.Plan(s.name, earlier, shards, 1), *whole
	errs := make([]*Error, len(plan))
	create := func(index int) {
		if _, exists := s.parts[index]; !exists {
			number, _ := strconv.ParseUint(plan[index][0], 10, 64)
			part, own := shared.on(s.shards[number]), request
			own.Part.Index = uint16(index)
			var p *Pool
			if p, errs[index] = part.open(own); p != nil {
				_ = p.Close(shared.ctx)
			}
		}
	}
	if create(0); errs[0] == nil {
		sideBySide(len(plan)-1, func(i int) { create(i + 1) })
	}
	return cmp.Or(errs...)
}

// partRequest returns what creates a further partition like the first.
func (s *survey) partRequest() wire.OpenPool {
	return wire.OpenPool{Name: s.name, Create: true, Evict: s.first.Evict, Size: s.first.Size, Part: s.first.Part}
}

// openAnywhere opens or creates a pool that may be on any of the client's shards, or on several.
func (c *Client) openAnywhere(whole *call, request wire.OpenPool, o *poolOptions) (*Pool, *Error) {
	for attempt, created := 0, false; ; attempt++ {
		s, err := c.survey(whole, request.Name, c.members.given)
		if err == nil && o.create {
			err = s.require(request.Needs())
		}
		switch {
		case err != nil:
			return nil, err
		case !s.found() && (!o.create || s.silence != nil && (o.replicas < 2 || len(s.shards) == 0)):
			return nil, s.absence()
		case !s.found() && o.replicas < 2 && len(s.shards) == 1 && o.partitions <= 1:
			request.Located = true
			part := whole.on(s.shards[s.numbers()[0]])
			return part.open(request)
		case !s.found():
			err = c.createDivided(whole, s, request, o)
			if created = err == nil; err != nil && (err.Status != ErrPoolExists || o.createOnly) {
				return nil, err
			}
		case o.createOnly && !created:
			return nil, errorf(ErrPoolExists, "pool %s exists already", status.Quote(s.name))
		case o.evict && !s.first.Evict && s.first.Fault == "":
			return nil, errorf(ErrInvalid, "pool %s exists, and was created without eviction", status.Quote(s.name))
		case o.replicas > 1 && s.first.Part.Replicas == 0:
			return nil, errorf(ErrInvalid, "pool %s exists, and was created without replicas", status.Quote(s.name))
		case o.minReplicas > max(int(s.first.MinReplicas), 1):
			return nil, errorf(ErrInvalid, "pool %s exists, and was created with min_replicas %d", status.Quote(s.name), max(s.first.MinReplicas, 1))
		case s.first.Part.IsWhole():
			part := whole.on(s.shards[s.parts[0].shard])
			return part.open(wire.OpenPool{Name: s.name, ReadOnly: request.ReadOnly, Verify: request.Verify, Located: true})
		case o.create && s.canComplete():
			if err = s.createParts(whole, s.partRequest()); err != nil {
				return nil, err
			}
		default:
			return c.openSpread(whole, s, o)
		}
		if err = whole.backOff(attempt, cmp.Or(err, s.absence())); err != nil {
			return nil, err
		}
	}
}

func (c *Client) createDivided(whole *call, s *survey, request wire.OpenPool, o *poolOptions) *Error {
	if o.replicas > 1 {
		request.Part = placement.Part{Count: uint16(o.partitions), Replicas: uint16(o.replicas)}
		create, part := controlOp(wire.OpLocate, &request), whole.on(s.shards[s.numbers()[0]])
		create.writes = o.createOnly
		return part.ask(create, nil)
	}
	count := uint64(cmp.Or(o.partitions, len(s.shards)))
	request.Size, request.ExpectedCount = (request.Size+count-1)/count, (request.ExpectedCount+count-1)/count
	request.CreateOnly, request.ReadOnly = false, false
	request.Part = placement.Part{Set: rand.Uint64() | 1, Founders: s.founders(), Count: uint16(count), Shards: uint16(len(s.shards))}
	err := s.createParts(whole, request)
	if err == nil || err.Status == ErrPoolExists {
		return err
	}
	if !err.transient() && c.undoCreation(whole, s.name, request.Part.Set) {
		return err
	}
	return errorf(err.Status, "%s; part of pool %s may exist, so create it again or delete it", err.Message, status.Quote(s.name)).withUnknownOutcome()
}

// undoCreation deletes the partitions that a failed creation has made, and reports whether none can be left.
func (c *Client) undoCreation(whole *call, name string, set uint64) bool {
	made, err := c.survey(whole, name, c.members.given)
	if err != nil {
		return false
	}
	if made.first.Part.Set == set {
		err = made.deleteParts(whole)
	}
	return err == nil && made.silence == nil
}

func (c *Client) deleteAnywhere(whole *call, name string) *Error {
	const grace = 3 // A client that has just died still counts until its shards have noticed.
	for attempt := 0; ; attempt++ {
		s, err := c.survey(whole, name, c.members.given)
		if err == nil && s.first.Part.Replicas > 0 {
			s, err = c.survey(whole, name, s.primaries(c))
		}
		switch {
		case err != nil:
			return err
		case !s.found():
			return s.absence()
		case s.handles > 0 && attempt < grace:
			time.Sleep(10 * time.Millisecond)
			continue
		case s.handles > 0:
			return errorf(ErrPoolInUse, "pool %s is open; close it, in every client, and then delete it", status.Quote(name))
		case !s.complete() && s.silence != nil:
			return errorf(s.silence.Status, "cannot delete all of pool %s: %s", status.Quote(name), s.silence.Message)
		case !s.complete() && len(s.shards) < int(s.first.Part.Shards):
			return errorf(ErrUnreachable, "pool %s is on %d shards, and this client has %d; give all their addresses to delete it",
				status.Quote(name), s.first.Part.Shards, len(s.shards))
		}
		return s.deleteParts(whole)
	}
}

// primaries returns the members that serve a replicated pool, and those that have answered.
func (s *survey) primaries(c *Client) []*Client {
	all := slices.Collect(maps.Values(s.shards))
	for _, seen := range s.parts {
		if m := c.memberAt(seen.info.Replicas.Primary); m != nil && !slices.Contains(all, m) {
			all = append(all, m)
		}
	}
	return all
}

func (s *survey) deleteParts(whole *call) *Error {
	parts, shared := slices.Collect(maps.Values(s.parts)), *whole
	if s.first.Part.Replicas > 0 { // The cluster sees to the rest.
		parts = parts[:1]
	}
	errs := make([]*Error, len(parts))
	sideBySide(len(parts), func(i int) {
		o, part := controlOp(wire.OpDeletePool, &wire.OpenPool{Name: s.name, Part: parts[i].info.Part, Located: true}), shared.on(s.shards[parts[i].shard])
		o.writes = true
		errs[i] = part.ask(o, nil)
	})
	return cmp.Or(errs...)
}
