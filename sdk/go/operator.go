package mcas

import (
	"context"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/wire"
)

func init() {
	operator.Recover = func(ctx context.Context, client any, request wire.Recover) (wire.Recovery, error) {
		recovery, err := client.(*Client).recoverCluster(ctx, request)
		return recovery, err.orNil()
	}
	operator.StatMany = func(ctx context.Context, pool any, keys []string) ([]operator.KeyStat, error) {
		return pool.(*Pool).statMany(ctx, keys)
	}
	operator.ScanSkippingDamage = func(ctx context.Context, pool any, expression, from string, limit int) (wire.Matches, error) {
		page, err := pool.(*Pool).scan(ctx, wire.Search{Expression: expression, From: from, Limit: uint32(limit), SkipDamaged: true})
		return wire.Matches{Keys: page.Keys, More: page.More, Next: page.Next}, err
	}
}

func (p *Pool) statMany(ctx context.Context, keys []string) ([]operator.KeyStat, error) {
	stats := make([]operator.KeyStat, len(keys))
	err := p.inWindows(ctx, len(keys), func(o *op, i int) {
		o.about(wire.OpStat, keys[i])
		o.size = wire.KeyInfoSize
	}, func(o *op, i int) {
		stats[i].Length, stats[i].Err = int(o.length), o.err.orNil()
		if o.err == nil {
			stats[i].KeyInfo, stats[i].Err = wire.DecodeKeyInfo(o.data.head)
		}
	})
	return stats, err
}

// recoverCluster asks one address at a time, because only one node should do the work.
func (c *Client) recoverCluster(ctx context.Context, request wire.Recover) (recovery wire.Recovery, err *Error) {
	o := controlOp(wire.OpRecover, &request).needing(wire.FeatureRecover)
	o.writes = true
	whole, given := c.begin(ctx), c.members.given
	greetings := c.askAll(&whole, given, func(i int, part *call) *Error { return given[i].greet(part) })
	for i, member := range given {
		err = greetings[i]
		if err != nil {
			continue
		}
		part := whole.on(member)
		part.impatient = true
		err = part.ask(o, &recovery)
		if err == nil || !err.transient() || err.MayHaveBeenApplied {
			break
		}
	}
	return recovery, err
}
