package mcas_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

const lanes = 64

// atOnce runs work in count goroutines, and joins their errors.
func atOnce(count int, work func(i int) error) (err error) {
	results := make([]<-chan error, count)
	for i := range results {
		results[i] = inBackground(func() error { return work(i) })
	}
	for _, result := range results {
		err = errors.Join(err, <-result)
	}
	return err
}

func roundTrip(pool *mcas.Pool, key string, value []byte) error {
	if err := pool.Put(ctx, key, value); err != nil {
		return err
	}
	got, err := pool.Get(ctx, key)
	if err == nil && !bytes.Equal(got, value) {
		return fmt.Errorf("key %s gave another value than was put", key)
	}
	return err
}

func TestMoreGoroutinesThanLanes(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.ok(atOnce(effort(lanes+8, 3*lanes), func(i int) (err error) {
			for round := 0; round < effort(3, 8) && err == nil; round++ {
				err = roundTrip(r.pool, fmt.Sprint(i), noise([]int{8, 1000, 20 * kib}[round%3], i*100+round))
			}
			return err
		}))
		if connections := r.statistics()["connection_count"]; connections > lanes+1 {
			r.Fatalf("one client made %d connections", connections)
		}
	})
}

func TestCallsThatWaitForALaneTimeOutAndLoseNoLane(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.server.Pause()
		r.ok(atOnce(effort(lanes+8, 3*lanes), func(i int) error {
			if _, err := r.pool.Get(r.within(time.Duration(20+i/2)*time.Millisecond), "k"); !errors.Is(err, mcas.ErrTimeout) {
				return fmt.Errorf("wanted a timeout: %w", err)
			}
			return nil
		}))
		r.server.Resume()
		r.ok(atOnce(effort(lanes+8, 2*lanes), func(i int) error { return roundTrip(r.pool, fmt.Sprint(i), noise(100, i)) }))
	})
}

func TestReadersSeeWholeValues(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		for _, size := range []int{30, 10 * kib, 600 * kib} {
			r.put("k", filled(size, 0))
			r.ok(atOnce(6, func(worker int) (err error) {
				buffer := make([]byte, size)
				for i := 0; i < effort(5, 25) && err == nil; i++ {
					switch worker {
					case 0:
						err = r.pool.Put(ctx, "k", filled(size, byte(i)))
					case 1:
						err = r.pool.PutDirectOffset(ctx, "k", 0, filled(size, byte(100+i)))
					case 2:
						err = errors.Join(r.pool.Put(ctx, "next", filled(size, byte(200+i))), r.pool.Rename(ctx, "next", "k"))
					case 3:
						err = r.pool.GetDirectOffset(ctx, "k", 0, buffer)
					default:
						_, err = r.pool.GetDirect(ctx, "k", buffer)
					}
					if !uniform(buffer) {
						err = fmt.Errorf("a value of %d bytes is torn", size)
					}
				}
				return err
			}))
		}
	})
}

func TestOneOfManyExclusiveWritersWins(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		oneWins := func(refusal mcas.Status, try func() error) {
			var winners atomic.Int32
			r.ok(atOnce(8, func(int) error {
				err := try()
				if err == nil {
					winners.Add(1)
				} else if errors.Is(err, refusal) {
					return nil
				}
				return err
			}))
			equal(r, "winners", winners.Load(), 1)
		}
		for _, size := range pathSizes {
			oneWins(mcas.ErrKeyExists, func() error { return r.pool.Put(ctx, "k", make([]byte, size), mcas.DontStomp) })
			oneWins(mcas.ErrKeyNotFound, func() error { return r.pool.Erase(ctx, "k") })
		}
		oneWins(mcas.ErrPoolExists, func() error { return errOf(r.client.CreatePool(ctx, "new", 1, mcas.CreateOnly())) })
		r.ok(r.pool.Close(ctx))
		oneWins(mcas.ErrPoolNotFound, func() error { return r.client.DeletePool(ctx, poolName) })
	})
}

// Pauses around the times at which each end goes to sleep would show a lost wake-up as a timeout.
func TestNoWakeUpIsLost(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", []byte("v"))
		random := rand.New(rand.NewPCG(1, 1))
		for range effort(200, 1500) {
			for end := time.Now().Add(time.Duration(150+random.IntN(150)) * time.Microsecond); time.Now().Before(end); {
				continue
			}
			r.holds("k", []byte("v"))
		}
	})
}

func TestCloseEndsWaitingCalls(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.server.Pause()
		calls := inBackground(func() error {
			return atOnce(lanes+10, func(int) error {
				if _, err := r.pool.Get(ctx, "k"); !errors.Is(err, mcas.ErrCanceled) {
					return fmt.Errorf("wanted a cancellation: %w", err)
				}
				return nil
			})
		})
		r.stillWaiting(calls)
		r.stillWaiting(calls)
		r.ok(r.client.Close())
		r.ok(<-calls)
		r.fails(r.client.Close(), mcas.ErrInvalid, "closed")
		r.fails(r.pool.Put(ctx, "k", nil), mcas.ErrInvalid, "closed")
		r.fails(errOf(r.client.ListPools(ctx)), mcas.ErrInvalid, "closed")
		r.fails(errOf(r.client.RegisterDirectMemory([]byte{1})), mcas.ErrInvalid, "closed")
	})
}

func TestCloseDuringBusyCalls(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		for round := range effort(4, 12) {
			client := r.connect()
			pool := r.open(client)
			calls := inBackground(func() error {
				return atOnce(len(pathSizes), func(i int) (err error) {
					for value := noise(pathSizes[i], round); err == nil; {
						err = roundTrip(pool, fmt.Sprint(round, i), value)
					}
					if errors.Is(err, mcas.ErrInvalid) || errors.Is(err, mcas.ErrCanceled) {
						return nil
					}
					return err
				})
			})
			time.Sleep(time.Duration(round) * time.Millisecond)
			if round%2 == 0 {
				r.ok(pool.Close(ctx))
			} else {
				r.ok(client.Close())
			}
			r.ok(<-calls)
			for i := range pathSizes {
				_ = r.pool.Erase(ctx, fmt.Sprint(round, i)) // It only makes room.
			}
		}
		r.ok(r.pool.Close(ctx))
		r.eventually("no handle is left", func() bool { return r.client.DeletePool(ctx, poolName) == nil })
	})
}

// holdings counts a process's descriptors, and its mappings of rings and pools.
func (r *rig) holdings(pid int) int {
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	r.ok(err)
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	r.ok(err)
	return len(descriptors) + strings.Count(string(maps), "mcas-rings") + strings.Count(string(maps), ".pool")
}

func TestNoDescriptorOrMappingLeaks(t *testing.T) {
	aloneOnEachTransport(t, func(r *rig) {
		r.put("k", noise(mib, 0))
		r.ok(r.client.Close())
		r.server.Restart()
		ours, theirs := r.holdings(os.Getpid()), r.holdings(r.server.PID())
		for round := range effort(2, 4) {
			r.client = r.connect()
			r.pool = r.open(r.client)
			r.ok(atOnce(8, func(int) error { return errOf(r.pool.Get(ctx, "k")) }))
			r.ok(r.view("k").Close(ctx))
			r.fails(errOf(r.client.OpenPool(ctx, "missing")), mcas.ErrPoolNotFound)
			r.server.Pause()
			r.fails(errOf(r.pool.Get(r.within(5*time.Millisecond), "k")), mcas.ErrTimeout)
			r.fails(errOf(mcas.Connect(r.within(5*time.Millisecond), r.address())), mcas.ErrTimeout)
			if r.server.Resume(); round == 0 {
				r.server.Restart()
			}
			r.holds("k", noise(mib, 0))
			r.ok(r.client.Close())
		}
		r.eventually("the client holds no more than before", func() bool { return r.holdings(os.Getpid()) <= ours })
		r.eventually("the server holds no more than before", func() bool { return r.holdings(r.server.PID()) <= theirs })
	})
}

func TestSmallCallsAllocateNothing(t *testing.T) {
	aloneOnEachTransport(t, func(r *rig) {
		value := make([]byte, 100)
		r.put("k", value)
		for name, call := range map[string]func() error{
			"put":        func() error { return r.pool.Put(ctx, "k", value) },
			"put direct": func() error { return r.pool.PutDirect(ctx, "k", value) },
			"get into":   func() error { return errOf(r.pool.GetInto(ctx, "k", value)) },
			"get direct": func() error { return errOf(r.pool.GetDirect(ctx, "k", value)) },
			"get range":  func() error { return r.pool.GetDirectOffset(ctx, "k", 1, value[:9]) },
			"miss":       func() error { return errOf(r.pool.Exists(ctx, "missing")) },
			"erase":      func() error { return errors.Join(r.pool.Put(ctx, "e", value), r.pool.Erase(ctx, "e")) },
		} {
			equal(r, "allocations of "+name, testing.AllocsPerRun(50, func() { r.ok(call()) }), 0)
		}
	})
}
