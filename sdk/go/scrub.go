package mcas

import (
	"context"
	"slices"
	"sync"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

func init() {
	operator.Scrub = func(ctx context.Context, client any, pool string, listen func(operator.ScrubStep)) error {
		return client.(*Client).scrub(ctx, pool, listen).orNil()
	}
}

// poolCopy is one of the stored pieces of a pool: all of it, a partition, or one replica of a partition.
type poolCopy struct {
	operator.ScrubStep
	holder *Client // nil if its place is not known
}

// scrub has all shards work at once, and each on one copy at a time.
func (c *Client) scrub(ctx context.Context, name string, listen func(operator.ScrubStep)) *Error {
	if err := checkPoolName(name); err != nil {
		return err
	}
	whole := c.begin(ctx)
	found, err := c.survey(&whole, name, c.members.given)
	if err != nil {
		return err
	}
	if !found.found() {
		return found.absence()
	}
	copies := found.copies(c)
	var holders []*Client
	for i := range copies {
		copies[i].Copy, copies[i].Copies = i, len(copies)
		if !slices.Contains(holders, copies[i].holder) {
			holders = append(holders, copies[i].holder)
		}
	}
	var listening sync.Mutex
	sideBySide(len(holders), func(i int) {
		for _, stored := range copies {
			if stored.holder != holders[i] {
				continue
			}
			stored.scrub(ctx, name, func(step operator.ScrubStep) {
				listening.Lock()
				defer listening.Unlock()
				listen(step)
			})
		}
	})
	return nil
}

// copies lists where a pool is stored. A replica that is still catching up is left out.
func (s *survey) copies(c *Client) (copies []poolCopy) {
	for index := range max(int(s.first.Part.Count), 1) {
		stored := poolCopy{ScrubStep: operator.ScrubStep{Part: s.first.Part}}
		stored.Part.Index = uint16(index)
		seen, sighted := s.parts[index]
		if !sighted || stored.Part.Replicas == 0 {
			stored.holder = s.shards[seen.shard]
			copies = append(copies, stored)
			continue
		}
		for _, address := range append([]string{seen.info.Replicas.Primary}, seen.info.Replicas.Backups...) {
			stored.holder = c.memberAt(address)
			copies = append(copies, stored)
		}
	}
	return copies
}

// scrub reports each step, and ends with one that has no next position or has an error.
func (pc poolCopy) scrub(ctx context.Context, name string, listen func(operator.ScrubStep)) {
	step := pc.ScrubStep
	if pc.holder == nil {
		step.Err = errorf(ErrUnreachable, "this part of pool %s is on no shard that answers; give the addresses of all its shards", status.Quote(name))
		listen(step)
		return
	}
	step.Address = pc.holder.address.String()
	opening := pc.holder.begin(ctx)
	opening.impatient = true
	p, err := opening.open(wire.OpenPool{Name: name, ReadOnly: true, Located: true, Part: pc.Part})
	if err != nil {
		step.Err = err
		listen(step)
		return
	}
	defer closeBriefly(ctx, p)
	for more := true; more; more = step.Err == nil && step.Next != 0 {
		o := controlOp(wire.OpScrub, nil).needing(wire.FeatureScrub)
		o.offset = step.Next
		step.Scrubbed = wire.Scrubbed{}
		step.Err = pc.holder.control(ctx, p, o, &step.Scrubbed).orNil()
		listen(step)
	}
}
