package mcas_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

var defaultsInMemory = testserver.Options{Backend: "mapstore"}

func TestTimeoutLeavesTheBufferAndNoLateReply(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("next", []byte("the right answer"))
		for _, size := range pathSizes {
			r.put("slow", noise(size, 0))
			buffer := filled(size, '.')
			r.server.Pause()
			_, err := r.pool.GetDirect(r.within(20*time.Millisecond), "slow", buffer)
			r.server.Resume()
			equal(r, "outcome unknown", r.fails(err, mcas.ErrTimeout).MayHaveBeenApplied, false)
			equal(r, "matches the context's error", errors.Is(err, context.DeadlineExceeded), true)
			r.holds("next", []byte("the right answer"))
			r.holds("slow", noise(size, 0))
			r.same(buffer, filled(size, '.'))
		}
	})
}

func TestWriteCutShortIsWholeOrAbsent(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		for _, size := range []int{8, 100 * kib, 12 * mib} {
			r.put("k", filled(size, 1))
			buffer := filled(size, 2)
			r.server.Pause()
			failure := r.fails(r.pool.PutDirect(r.within(100*time.Millisecond), "k", buffer), mcas.ErrTimeout)
			clear(buffer) // It is the caller's again.
			r.server.Resume()
			got, err := r.pool.Get(ctx, "k")
			r.ok(err)
			if !uniform(got) || got[0] == 0 || got[0] == 2 && !failure.MayHaveBeenApplied {
				r.Fatalf("after %q, a value of %d bytes runs from %d to %d", failure.Message, size, got[0], got[size-1])
			}
			r.ok(r.pool.Erase(ctx, "k"))
		}
	})
}

func TestClientTimeoutBoundsEveryCall(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		client := r.connect(mcas.WithTimeout(testserver.Scale(time.Second)))
		pool := r.open(client)
		r.server.Pause()
		for _, result := range []<-chan error{
			inBackground(func() error { return errOf(pool.Get(ctx, "k")) }),
			inBackground(func() error { return pool.GetMany(ctx, numberedItems(5000)) }),
			inBackground(func() error { return errOf(client.ListPools(ctx)) }),
			inBackground(func() error { return errOf(client.OpenPool(ctx, poolName)) }),
			inBackground(func() error { return errOf(mcas.Connect(ctx, r.address(), mcas.WithTimeout(time.Millisecond))) }),
		} {
			r.fails(<-result, mcas.ErrTimeout, "timeout")
		}
		r.server.Resume()
		r.ok(pool.Close(ctx))
		r.ok(r.pool.Close(ctx))
		r.eventually("the open that timed out holds no handle", func() bool { return r.client.DeletePool(ctx, poolName) == nil })
	})
}

func TestCancellation(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		cancelable, cancel := context.WithCancel(ctx)
		defer cancel()
		r.server.Pause()
		call := inBackground(func() error { return errOf(r.pool.Get(cancelable, "k")) })
		r.stillWaiting(call)
		cancel()
		err := <-call
		r.fails(err, mcas.ErrCanceled)
		equal(r, "matches the context's error", errors.Is(err, context.Canceled), true)
		r.server.Resume()
		equal(r, "outcome unknown", r.fails(r.pool.Put(cancelable, "k", nil), mcas.ErrCanceled).MayHaveBeenApplied, false)
		r.lacks("k")
	})
}

func TestClientOutlivesRestarts(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		second := r.create("second", 1, mcas.CreateOnly())
		for i := range 3 {
			r.put("k", noise(mib, i))
			time.Sleep(2 * time.Millisecond) // A write within a millisecond of the last does not look for a hang-up first.
			r.server.Restart()
			r.ok(second.Put(ctx, "k", nil))
			r.holds("k", noise(mib, i))
			equal(r, "transport", r.client.Transport(), r.transport)
		}
		r.fails(r.connect().DeletePool(ctx, "second"), mcas.ErrPoolInUse)
	})
}

func TestCallsWaitForAServerThatIsDown(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.server.Stop()
		failure := r.fails(r.pool.Put(r.within(300*time.Millisecond), "never", nil), mcas.ErrUnreachable, r.server.Address())
		equal(r, "outcome unknown", failure.MayHaveBeenApplied, false)
		write := inBackground(func() error { return r.pool.Put(ctx, "k", []byte("v"), mcas.DontStomp) })
		r.stillWaiting(write)
		r.server.Restart()
		r.ok(<-write)
		r.lacks("never")
		r.server.Kill()
		r.ok(r.pool.Close(ctx))
		r.ok(r.client.Close())
	})
}

func TestWriteInFlightIsNeverRepeated(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.put("k", []byte("old"))
		batcher, reader := r.open(r.connect()), r.open(r.connect())
		items := numberedItems(3)
		r.server.Pause()
		write := inBackground(func() error { return r.pool.Put(ctx, "k", []byte("new")) })
		batch := inBackground(func() error { return batcher.PutMany(ctx, items) })
		read := inBackground(func() error { return errOf(reader.Get(ctx, "k")) })
		for _, call := range []<-chan error{write, batch, read} {
			r.stillWaiting(call)
		}
		r.server.Restart()
		for _, err := range []error{<-write, <-batch, items[0].Err, items[2].Err} {
			equal(r, "outcome unknown", r.fails(err, mcas.ErrDisconnected, "may or may not").MayHaveBeenApplied, true)
		}
		r.ok(<-read)
		r.holds("k", []byte("old"))
		equal(r, "count", r.info().Count, 1)
	})
}

func TestRecreatedPoolIsNotMistaken(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		r.server.Restart()
		other := r.connect()
		r.ok(other.DeletePool(ctx, poolName))
		r.fails(r.pool.Put(ctx, "k", nil), mcas.ErrPoolNotFound, "deleted")
		r.ok(errOf(other.CreatePool(ctx, poolName, 1, mcas.CreateOnly())))
		r.fails(r.pool.Put(ctx, "k", nil), mcas.ErrPoolNotFound, "deleted")
		r.ok(r.pool.Close(ctx))
		r.pool = r.open(r.client)
		r.lacks("k")
	})
}

func TestVolatilePoolIsReportedLost(t *testing.T) {
	t.Parallel()
	r := newRig(t, testserver.Transports()[0], defaultsInMemory)
	equal(r, "survives", r.info().Survives, "nothing")
	r.server.Restart()
	r.fails(errOf(r.pool.Get(ctx, "k")), mcas.ErrPoolNotFound, "lost")
}

// Lowering the size limit of a running server makes its writes to the log and the pool fail.
func TestFailedWriteReachesTheCallerAndStopsThePool(t *testing.T) {
	t.Parallel()
	for _, transport := range testserver.Transports() {
		r := newRig(t, transport, testserver.Options{Durability: "power"})
		if medium := r.info().Medium; medium != "file" {
			t.Skipf("on %s a write makes no system call that could fail", medium)
		}
		for _, size := range []int{8, mib} {
			r.put("k", []byte("old"))
			r.ok(unix.Prlimit(r.server.PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{}, nil))
			failure := r.fails(r.pool.Put(ctx, "k", noise(size, 0)), mcas.ErrDiskFull, "restart the server")
			equal(r, "outcome unknown", failure.MayHaveBeenApplied, size == 8) // The large one never reached the log.
			equal(r, "outcome unknown", r.fails(r.pool.Erase(ctx, "k"), mcas.ErrDiskFull).MayHaveBeenApplied, false)
			equal(r, "the fault is listed", r.info().Fault != "", true)
			r.holds("k", []byte("old"))
			r.server.Restart()
			r.holds("k", []byte("old"))
		}
	}
}

const (
	victimVariable = "MCAS_TEST_VICTIM"
	victimSize     = 8 * mib
)

// TestMain lets this binary be the client that other tests stop and kill.
func TestMain(m *testing.M) {
	if address := os.Getenv(victimVariable); address != "" {
		fmt.Fprintln(os.Stderr, victim(address, os.Args[1]))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// victim repeats one call on the key "k" for a minute at most.
func victim(address, call string) error {
	if call == "get as nobody" {
		const nobody = 65534
		if err := syscall.Setuid(nobody); err != nil {
			return err
		}
		if call = "get"; strings.HasPrefix(address, "rdma://") { // RDMA needs threads that share their credentials.
			return syscall.Exec("/proc/self/exe", []string{os.Args[0], call}, os.Environ())
		}
	}
	client, err := mcas.Connect(ctx, address)
	if err != nil {
		return err
	}
	pool, err := client.OpenPool(ctx, poolName)
	if err != nil {
		return err
	}
	buffer := filled(victimSize, 2)
	repeat := map[string]func(context.Context) error{
		"put": func(ctx context.Context) error { return pool.PutDirect(ctx, "k", buffer) },
		"get": func(ctx context.Context) error { return errOf(pool.GetDirect(ctx, "k", buffer)) },
		"view": func(ctx context.Context) error {
			time.Sleep(50 * time.Millisecond)
			return errOf(pool.View(ctx, "k"))
		},
	}[call]
	for end := time.Now().Add(time.Minute); time.Now().Before(end); {
		brief, cancel := context.WithTimeout(ctx, testserver.Scale(time.Second))
		if err = repeat(brief); err == nil {
			fmt.Println()
		}
		cancel()
	}
	return err
}

// startVictim returns a process that has made the call once, and is making it again.
func (r *rig) startVictim(call string) *exec.Cmd {
	r.Helper()
	child := exec.Command(os.Args[0], call)
	child.Env, child.Stderr = append(os.Environ(), victimVariable+"="+r.address()), os.Stderr
	output, err := child.StdoutPipe()
	r.ok(err)
	r.ok(child.Start())
	r.Cleanup(func() {
		_ = child.Process.Kill()
		_ = child.Wait()
	})
	r.ok(errOf(bufio.NewReader(output).ReadString('\n')))
	time.Sleep(500 * time.Microsecond)
	return child
}

// checkNothingIsHeld waits for the pins and reservations of a client that is gone or stalled to end.
func (r *rig) checkNothingIsHeld(empty int64) {
	r.Helper()
	got, err := r.pool.Get(ctx, "k")
	r.ok(err)
	equal(r, "the value is whole", len(got) == victimSize && uniform(got), true)
	r.ok(r.pool.PutDirectOffset(ctx, "k", 0, []byte("unpinned")))
	r.eventually("all space is free", func() bool {
		_ = r.pool.Erase(ctx, "k") // The last put may land late.
		return r.info().Used == empty
	})
}

func TestKilledClientFreesAllItHeld(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		empty := r.info().Used
		for _, call := range []string{"put", "get", "view"} {
			r.put("k", filled(victimSize, 1))
			r.ok(r.startVictim(call).Process.Kill())
			r.eventually("the client is forgotten", func() bool { return r.statistics()["client_count"] == 1 })
			r.checkNothingIsHeld(empty)
		}
		r.ok(r.pool.Close(ctx))
		r.ok(r.client.DeletePool(ctx, poolName))
	})
}

func TestStoppedClientHoldsNothingPastItsDeadline(t *testing.T) {
	onEachTransport(t, func(r *rig) {
		empty := r.info().Used
		for _, call := range []string{"put", "get"} {
			r.put("k", filled(victimSize, 1))
			testserver.Pause(r, r.startVictim(call).Process.Pid)
			r.checkNothingIsHeld(empty)
		}
	})
}

func TestAnotherUserGetsNoMappingOfThePool(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can run a client as another user")
	}
	onEachTransport(t, func(r *rig) {
		r.put("k", filled(victimSize, 1))
		r.startVictim("get as nobody")
		equal(r, "mapped bytes", r.statistics()["mapped_bytes"], 0)
	})
}
