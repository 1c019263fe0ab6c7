package sim_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
)

var errInjected = status.Errorf(status.IO, "the injected failure")

// Each write, sync and name change fails in turn.
func TestFailuresReachTheCallerAndAreNotRetried(t *testing.T) {
	for _, s := range sweeps() {
		if s.setup.medium == pmem.DeviceDAX { // It has no call that can fail.
			continue
		}
		t.Run(s.name+"/"+s.setup.String(), func(t *testing.T) {
			t.Parallel()
			for victim := 0; ; victim++ {
				failed, err := s.failAt(victim)
				if err != nil {
					t.Fatalf("with a failure of the %s: %v", failed.Site, err)
				}
				if failed == (sim.Step{}) {
					return
				}
			}
		})
	}
}

// failAt fails one of the steps that can, and returns it, or nothing if there are not that many.
func (s sweep) failAt(victim int) (failed sim.Step, err error) {
	s.noCrashes, s.onStep = true, func(_ *run, step sim.Step) error {
		if step.Kind.CanFail() {
			if victim--; victim == -1 {
				failed = step
				return errInjected
			}
		}
		return nil
	}
	r := s.start()
	defer r.machine.Release()
	err = attempt(func() {
		if s.playOn(r); r.pool != nil {
			r.close() // A checkpoint may still be under way.
		}
	})
	switch {
	case victim >= 0:
		return failed, err
	case !errors.Is(err, errInjected):
		return failed, fmt.Errorf("the caller heard of %w instead", err)
	}
	// A pool goes on after it has failed to grow, since that risks nothing that it holds.
	if r.pool != nil && !strings.Contains(failed.Site, "hstore/growth.go") {
		if err := checkStopped(r); err != nil {
			return failed, err
		}
	}
	r.machine.Pause()
	for _, crash := range []sim.Crash{{Keep: 0}, {Keep: 0.5, Seed: uint64(-victim)}, {Kill: true, Keep: 1}} {
		if err := s.check(r, crash, false); err != nil {
			return failed, fmt.Errorf("%+v: %w", crash, err)
		}
	}
	return failed, nil
}

func checkStopped(r *run) (err error) {
	r.machine.OnStep = func(step sim.Step) error {
		if step.Kind.CanFail() {
			err = fmt.Errorf("the pool went on to a %s", step.Site)
		}
		return nil
	}
	durable := r.pool.Durable()
	for range 10 {
		r.pool.Advance()
	}
	_, reserveErr := r.pool.Reserve(nil, 1, store.Write{})
	for _, refusal := range []error{
		r.pool.Fault(), reserveErr, r.pool.Put(nil, nil, store.Write{}), r.pool.Erase(nil),
		r.pool.Rename(nil, nil, store.Write{}), r.pool.Grow(2 * r.size), r.pool.Close(),
	} {
		if !errors.Is(refusal, errInjected) {
			return fmt.Errorf("a later call gave %w", refusal)
		}
	}
	if r.pool.Busy() || r.pool.Durable() != durable {
		return errors.New("the pool went on committing")
	}
	return err
}
