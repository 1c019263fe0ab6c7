//go:build guest

package rdmatest

import (
	"bytes"
	"context"
	"errors"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	testserver.Eventually(r.T, what, holds)
}

// stoppedInTransfer returns a client that stands still in the middle of a call on the key "k".
func (r *rig) stoppedInTransfer(call string) *child {
	r.Helper()
	r.ok(r.pool.PutDirect(ctx, "k", filled(victimSize, 1)))
	used := r.info().Used
	victim := r.play(call, r.address())
	if call == "put" {
		victim.says("putting")
		r.eventually("space is reserved for the put", func() bool { return r.info().Used > used })
		testserver.Pause(r, victim.Process.Pid)
		return victim
	}
	for err := error(unix.EINTR); errors.Is(err, unix.EINTR); {
		err = unix.Waitid(unix.P_PID, victim.Process.Pid, new(unix.Siginfo), unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil)
	}
	return victim
}

func (r *rig) checkWholeAndUnpinned() {
	r.Helper()
	value, err := r.pool.Get(ctx, "k")
	r.ok(err)
	equal(r, "the value is whole", len(value) == victimSize && uniform(value), true)
	r.ok(r.pool.PutDirectOffset(ctx, "k", 0, value[:1])) // This waits for any reader's pin.
}

// pinnedAndStaged runs test on a pool that the card reaches, and on one that it cannot.
func pinnedAndStaged(t *testing.T, test func(*rig)) {
	t.Run("pinned", func(t *testing.T) { test(newRig(t, inMemory)) })
	t.Run("staged", func(t *testing.T) {
		test(newRig(t, testserver.Options{Backend: "mapstore", Wrapper: withMemlock(8 * mib)}))
	})
}

func TestClientKilledInTransfer(t *testing.T) {
	pinnedAndStaged(t, func(r *rig) {
		empty := r.info().Used
		for _, call := range []string{"put", "get"} {
			r.stoppedInTransfer(call).kill()
			r.eventually("the client is forgotten", func() bool { return r.statistics()["client_count"] == 1 })
			r.checkWholeAndUnpinned()
			r.ok(r.pool.Erase(ctx, "k"))
			r.eventually("all space is free", func() bool { return r.info().Used == empty })
		}
	})
}

// The card goes on for a stopped client, which so holds nobody up.
func TestClientStoppedInTransfer(t *testing.T) {
	r := newRig(t, inMemory)
	for _, call := range [][2]string{{"get", "whole: true"}, {"put", "putting"}} {
		victim := r.stoppedInTransfer(call[0])
		r.checkWholeAndUnpinned()
		r.ok(victim.Process.Signal(unix.SIGCONT))
		victim.says(call[1])
		victim.kill()
	}
}

func TestRegistrationsComeBackAfterRestart(t *testing.T) {
	r := newRig(t, testserver.Options{Data: testserver.FolderIn(t, "/dev/shm")})
	value, buffer := noise(mib), make([]byte, mib)
	registration := r.register(buffer)
	r.ok(r.pool.PutDirect(ctx, "k", value))
	held := r.resourcesOf(os.Getpid())
	for range 2 {
		r.server.Restart()
		clear(buffer)
		moved := r.waysOf(func() { r.ok(errOf(r.pool.GetDirect(ctx, "k", buffer))) })
		equal(r, "ways", moved, ways{pinned: mib})
		equal(r, "the value is back", bytes.Equal(buffer, value), true)
		equal(r, "route", registration.Route(), "pinned")
		equal(r, "the client's resources", r.resourcesOf(os.Getpid()), held)
	}
	r.ok(registration.Close())
	equal(r, "regions", r.resourcesOf(os.Getpid()).regions, held.regions-1)
}

func TestBufferIsNeverWrittenAfterTheCall(t *testing.T) {
	r := newRig(t, inMemory)
	r.ok(r.pool.PutDirect(ctx, "k", filled(2*victimSize, 1)))
	staysBlank := func(buffer []byte) {
		r.ok(r.pool.PutDirectOffset(ctx, "k", 0, []byte{1})) // The server has let go of the value.
		r.roundTrip("other", mib)
		equal(r, "the buffer is blank", buffer[0] == 0 && uniform(buffer), true)
	}
	registered := make([]byte, 2*victimSize)
	r.register(registered) // Its key stays good, so only the end of the queue pair protects it.
	for _, buffer := range [][]byte{registered, make([]byte, len(registered))} {
		r.server.Pause()
		brief, cancel := context.WithTimeout(ctx, testserver.Scale(100*time.Millisecond))
		r.fails(errOf(r.pool.GetDirect(brief, "k", buffer)), mcas.ErrTimeout)
		cancel()
		r.server.Resume()
		staysBlank(buffer)

		r.eventually("a get is cut short while the card writes", func() bool {
			cancelable, cancel := context.WithCancel(ctx)
			go whenWritten(buffer, cancel)
			_, err := r.pool.GetDirect(cancelable, "k", buffer)
			if err == nil { // The card won the race, so try with a deadline too.
				<-cancelable.Done()
				brief, stop := context.WithTimeout(ctx, 200*time.Microsecond)
				defer stop()
				_, err = r.pool.GetDirect(brief, "k", buffer)
			}
			clear(buffer)
			return errors.Is(err, mcas.ErrCanceled) || errors.Is(err, mcas.ErrTimeout)
		})
		staysBlank(buffer)
	}
}

func TestDyingClientsLeakNothing(t *testing.T) {
	r := newRig(t, inMemory)
	r.roundTrip("pins the pool", mib)
	before := r.resourcesOf(r.server.PID())
	equal(r, "the server's resources", before, resources{queuePairs: 1, regions: 2, completionQueues: 1, identifiers: 2})
	for i := range 20 {
		victim := r.play("put", r.address())
		if i%2 == 0 {
			victim.says("putting")
		} else { // It has a session, and is making its queue pair.
			r.eventually("the client has come", func() bool { return r.statistics()["client_count"] == 2 })
			time.Sleep(testserver.Scale(time.Duration(i) * 500 * time.Microsecond))
		}
		victim.kill()
		r.eventually("the client is forgotten", func() bool { return r.statistics()["client_count"] == 1 })
	}
	r.eventually("the server holds what it did before", func() bool { return r.resourcesOf(r.server.PID()) == before })
	r.register(make([]byte, mib))
	r.ok(r.client.Close())
	equal(r, "a closed client's resources", r.resourcesOf(os.Getpid()), resources{})
}
