// Package load measures running servers with synchronous clients, in pools of its own.
package load

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// Workload is the one call that a run repeats.
type Workload string

// The workloads. All pick keys at random, except that with InvokeSame each client keeps to one.
const (
	Put        Workload = "put"
	Get        Workload = "get"
	PutDirect  Workload = "put-direct"
	GetDirect  Workload = "get-direct"
	Invoke     Workload = "invoke"
	InvokeSame Workload = "invoke-same"
)

// Workloads lists them all.
var Workloads = []Workload{Put, Get, PutDirect, GetDirect, Invoke, InvokeSame}

// Invokes reports whether w calls plugins, and so moves no value.
func (w Workload) Invokes() bool { return w == Invoke || w == InvokeSame }

// Plan describes one run. Clients, Keys and PoolBytes are for each shard.
type Plan struct {
	Workload   Workload
	Servers    []string
	Connect    func(ctx context.Context, address string) (*mcas.Client, error)
	Clients    int
	Keys       int // at most; fewer are used if they would crowd the pool
	ValueBytes int
	PoolBytes  int64
	PoolPrefix string
	Duration   time.Duration
	// Setup bounds the filling of the pools, and again the reading back.
	Setup time.Duration
}

// KeysPerClient is 0 if the pool is too small. Half of it stays free, since a put needs room for a second copy.
func (p Plan) KeysPerClient() int {
	const overhead = 128 // for a key, its entry and rounding
	fit := int(p.PoolBytes / 2 / int64(p.ValueBytes+overhead) / int64(p.Clients))
	if p.Workload == InvokeSame {
		return min(fit, 1)
	}
	return min(fit, max(p.Keys/p.Clients, 1))
}

// Result is what a run has measured.
type Result struct {
	Elapsed time.Duration
	Latency Histogram
	Clients []Share
}

// Share is one client's part of a run.
type Share struct {
	Server    string `json:"server"`
	Transport string `json:"transport"`
	Calls     int64  `json:"calls"`
}

// Fairness returns Jain's index, from 1/n if one client made all the calls to 1 if all made as many,
// and the calls of the slowest and the fastest client as parts of an equal share.
func (r *Result) Fairness() (index, least, most float64) {
	mean, squares := float64(r.Latency.Count)/float64(len(r.Clients)), 0.0
	least, most = 1, 1
	for _, client := range r.Clients {
		part := float64(client.Calls) / mean
		least, most, squares = min(least, part), max(most, part), squares+part*part
	}
	return float64(len(r.Clients)) / squares, least, most
}

// Run creates a pool on each server, fills it, measures, and deletes it, also when it fails or ctx ends.
// A wrong reply gives mcas.ErrCorrupt.
func Run(ctx context.Context, plan Plan) (_ *Result, err error) {
	var clients []*client
	for _, address := range plan.Servers {
		s := &site{address: address, name: plan.PoolPrefix + strings.ToLower(rand.Text()[:12])}
		defer func() { err = errors.Join(err, s.remove()) }()
		if err := s.create(ctx, plan); err != nil {
			return nil, err
		}
		clients = append(clients, s.clients...)
	}
	if err := together(ctx, clients, plan.Setup, (*client).fill); err != nil {
		return nil, err
	}
	start := time.Now()
	measure := func(c *client, stop *atomic.Bool) error { return c.measure(stop, start) }
	if err := together(ctx, clients, 0, measure); err != nil {
		return nil, err
	}
	result := &Result{Elapsed: time.Since(start)}
	for _, c := range clients {
		result.Latency.merge(&c.latency)
		result.Clients = append(result.Clients, Share{c.address, c.connection.Transport(), c.latency.Count})
	}
	if plan.Workload == Put || plan.Workload == PutDirect {
		err = together(ctx, clients, plan.Setup, (*client).readBack)
	}
	return result, err
}

// uninterrupted is for every call on a pool. One that is abandoned would keep the pool from being deleted.
var uninterrupted = context.Background()

// together runs work for all clients, and tells them to stop at the first failure, or after any limit.
func together(parent context.Context, clients []*client, limit time.Duration, work func(*client, *atomic.Bool) error) error {
	ctx, fail := context.WithCancelCause(parent)
	defer fail(nil)
	if limit > 0 {
		defer time.AfterFunc(limit, func() {
			fail(fmt.Errorf("%w: filling or reading back the pools took over %v; use fewer keys or a longer timeout", mcas.ErrTimeout, limit))
		}).Stop()
	}
	var stop atomic.Bool
	context.AfterFunc(ctx, func() { stop.Store(true) })
	var group sync.WaitGroup
	for _, c := range clients {
		group.Go(func() {
			if err := work(c, &stop); err != nil {
				fail(fmt.Errorf("%q: %w", c.address, err))
			}
		})
	}
	group.Wait()
	return context.Cause(ctx)
}

// site is the pool on one shard, with its clients.
type site struct {
	address, name string
	clients       []*client
	mayExist      bool
}

func (s *site) create(ctx context.Context, plan Plan) error {
	for i := range plan.Clients {
		connection, err := plan.Connect(ctx, s.address)
		if err != nil {
			return err
		}
		c := newClient(plan, s.address, i, connection)
		if s.clients = append(s.clients, c); i == 0 {
			c.pool, err = connection.CreatePool(uninterrupted, s.name, plan.PoolBytes,
				mcas.CreateOnly(), mcas.ExpectedCount(int64(plan.Clients*plan.KeysPerClient())))
			failure, _ := errors.AsType[*mcas.Error](err)
			s.mayExist = err == nil || failure != nil && failure.MayHaveBeenApplied
		} else {
			c.pool, err = connection.OpenPool(uninterrupted, s.name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *site) remove() error {
	var closing sync.WaitGroup // A lost server then costs one timeout, not one for each client.
	for _, c := range s.clients {
		defer c.connection.Close()
		if c.pool != nil {
			closing.Go(func() { _ = c.pool.Close(uninterrupted) }) // The deletion tells if that mattered.
		}
	}
	if closing.Wait(); !s.mayExist {
		return nil
	}
	if err := s.clients[0].connection.DeletePool(uninterrupted, s.name); err != nil && !errors.Is(err, mcas.ErrPoolNotFound) {
		return fmt.Errorf("pool %q on %q could not be deleted, so delete it yourself: %w", s.name, s.address, err)
	}
	return nil
}
