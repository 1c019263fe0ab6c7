package personality_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mcas-go/mcas/sdk/go/tensor"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

// killDuringCalls makes calls 1, 2 and so on, and kills the host or the server until each has cut some short.
// After each kill, last must check the state and return the number of the last call that it shows.
func killDuringCalls(t *testing.T, r rig, call func(n int) error, last func() int) {
	const cutsWanted, maxKills = 3, 100
	random, done := rand.New(rand.NewPCG(1, 2)), 0
	for _, victim := range []string{"host", "server"} {
		for kills, cuts := 0, 0; cuts < cutsWanted; kills++ {
			if kills == maxKills {
				t.Fatalf("%d kills of the %s cut only %d calls short", kills, victim, cuts)
			}
			started := time.Now()
			done++
			check(t, call(done))
			host, span := r.host(t), time.Since(started)

			var stop atomic.Bool
			ended := make(chan error)
			go func() {
				var err error
				for err == nil && !stop.Load() {
					if err = call(done + 1); err == nil {
						done++
					}
				}
				ended <- err
			}()
			time.Sleep(time.Duration(random.Float64() * 3 * float64(span)))
			if victim == "host" {
				// An idle host is replaced with no call failing, so hold it where it is until one waits for it.
				check(t, syscall.Kill(host, syscall.SIGSTOP))
				time.Sleep(2 * span)
				stop.Store(true)
				r.killHost(t, host)
			} else {
				stop.Store(true)
				r.Restart()
			}
			failed := <-ended != nil

			shown := last()
			if shown != done && (!failed || shown != done+1) {
				t.Fatalf("after a kill of the %s, the state is that of call %d, and %d were answered", victim, shown, done)
			}
			if done = shown; failed {
				cuts++
			}
		}
	}
}

// killHost returns once another host answers. A call before that may still meet the dying one.
func (r rig) killHost(t *testing.T, old int) {
	check(t, syscall.Kill(old, syscall.SIGKILL))
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if syscall.Kill(old, 0) != nil && errorOf(r.pool.InvokeADO(ctx, "", nil, 0)) == nil {
			return
		}
	}
	t.Fatal("no new host came")
}

func TestKillLeavesAllRowsAddedOrNone(t *testing.T) {
	const count, width = 1024, 256
	eachBackend(t, func(t *testing.T, r rig) {
		tensors, empty := tensor.New(r.pool), r.used(t)
		table, elements := shaped("int32", 2*count, width), make([]byte, 2*count*width*4)
		check(t, r.pool.PutTensor(ctx, "t", table, elements))
		even, ones := make([]int64, count), encode(slices.Repeat([]int32{1}, count*width)...)
		for i := range even {
			even[i] = int64(2 * i)
		}
		killDuringCalls(t, r, func(int) error {
			return tensors.AddRows(ctx, "t", even, shaped("int32", count, width), ones)
		}, func() int {
			n := int32(get(tensors.Max(ctx, "t"))(t).Float64())
			pair := encode(append(slices.Repeat([]int32{n}, width), make([]int32, width)...)...)
			if check(t, r.pool.GetTensor(ctx, "t", table, elements)); !bytes.Equal(elements, bytes.Repeat(pair, count)) {
				t.Fatal("the rows are from different calls")
			}
			return int(n)
		})
		check(t, r.pool.Erase(ctx, "t"))
		wantEqual(t, r.used(t), empty)
	})
}

func TestKillNeitherLosesNorLeaksAVersion(t *testing.T) {
	eachBackend(t, func(t *testing.T, r rig) {
		versions, empty, tried := versioning.New(r.pool), r.used(t), 0
		killDuringCalls(t, r, func(n int) error {
			tried = n
			return versions.Put(ctx, "key", numbered(n))
		}, func() int {
			newest := tried
			if !bytes.Equal(get(versions.Get(ctx, "key", 0))(t).Value, numbered(tried)) {
				newest--
			}
			wantVersions(t, versions, newest, min(newest, 8))
			return newest
		})
		check(t, versions.Erase(ctx, "key"))
		wantEqual(t, r.used(t), empty)
	})
}
