//go:build slow

package systemtest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

// work makes calls of several kinds through a pool, checks them, and leaves nothing behind.
func (s *stage) work(pool *mcas.Pool) {
	s.Helper()
	w := &writer{pool: pool, random: rand.New(rand.NewPCG(4, 4)), ledger: ledger{}, name: "bystander"}
	for range 100 {
		check(s.T, w.step())
	}
	for key, value := range w.ledger {
		if value != nil {
			check(s.T, pool.Erase(ctx, key))
		}
	}
	versions := versioning.New(pool)
	check(s.T, errors.Join(versions.Put(ctx, "versioned", noise(kib, 1)), versions.Erase(ctx, "versioned")))
	holds(s.T, pool, "large", noise(largeSize, 2))
}

// awaitNothingHeld waits until the pool uses no more than it did, and checks that no pin or lock delays a write in place.
func (s *stage) awaitNothingHeld(used int64) {
	s.Helper()
	check(s.T, s.pool.PutDirectOffset(ctx, "large", 0, noise(largeSize, 2)[:8]))
	testserver.Eventually(s, "all space is free", func() bool {
		_ = s.pool.Erase(ctx, "invoked") // It exists if one of the peers' calls got that far.
		return describe(s.T, s.pool).Used <= used
	})
}

func (s *stage) session(local bool) *peer {
	s.Helper()
	p, err := s.dial()
	check(s.T, err)
	s.Cleanup(p.die)
	check(s.T, s.start(p, local))
	return p
}

func TestBrokenClientsHarmNobodyElse(t *testing.T) {
	withAndWithoutTLS(t, nil, func(s *stage) {
		const copies = 4
		bystanders := []*mcas.Pool{s.open("tcp"), s.open("shm")}
		for _, pool := range bystanders {
			s.work(pool)
		}
		before, used, clients := s.footprint(), describe(s.T, s.pool).Used, s.counter("client_count")
		var peers []*peer
		for n := range copies * len(faults) {
			p, err := s.misbehave(faults[n%len(faults)])
			s.Cleanup(p.die)
			check(s.T, err)
			peers = append(peers, p)
		}
		for _, pool := range bystanders {
			s.work(pool)
			s.putWhatPeersRead() // which the peers have pinned
		}
		// They have asked for gigabytes of values, and announced 512 MiB of invocations.
		if grown := s.footprint().memory - before.memory; grown > 64*mib {
			s.Errorf("%d broken clients made the server take %d MiB more", len(peers), grown/mib)
		}
		for _, p := range peers {
			p.die()
		}
		testserver.Eventually(s, "the clients are forgotten", func() bool { return s.counter("client_count") == clients })
		s.awaitNothingHeld(used)
		s.work(s.pool)
		s.awaitFootprint(before)
		stopAndCheck(s.T, s.server)
	})
}

// trickle sends a byte a second, until the server hangs up or all is sent.
func trickle(p *peer, b []byte) (err error) {
	for i := 0; i < len(b) && err == nil; i++ {
		time.Sleep(time.Second)
		err = p.send(b[i : i+1])
	}
	return err
}

func TestByteASecond(t *testing.T) {
	withAndWithoutTLS(t, nil, func(s *stage) {
		var group sync.WaitGroup
		defer group.Wait()
		// These must not be able to put their deadlines off.
		endless := func(what string, p *peer, b []byte) {
			group.Go(func() {
				if err := trickle(p, b); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
					s.Errorf("the server did not hang up on a slow %s", what)
				}
			})
		}
		stranger, err := s.dial()
		check(s.T, err)
		s.Cleanup(stranger.die)
		greeting := append(wire.AppendPreamble(nil), frame(wire.Request{Op: wire.OpHello}, "", make([]byte, 50))...)
		if s.tls != nil {
			greeting = append([]byte("\x16\x03\x01\x01\x00\x01\x00\x00"), greeting...)
		}
		check(s.T, stranger.send(greeting[:wire.PreambleSize]))
		endless("greeting", stranger, greeting[wire.PreambleSize:])

		for _, local := range []bool{false, true} {
			late, timely := s.session(local), s.session(local)
			if !local { // A ring takes bytes whether or not the server is there.
				check(s.T, late.send(frame(wire.Request{Op: wire.OpPut, Size: mib, TimeoutMS: 2000}, "large", nil)))
				endless("put", late, make([]byte, 60))
			}
			put := frame(wire.Request{Op: wire.OpPut, Size: 4}, fmt.Sprint(local), []byte("slow"))
			check(s.T, timely.send(put[:len(put)-6]))
			group.Go(func() {
				err := trickle(timely, put[len(put)-6:])
				if _, _, refusal := timely.reply(); err != nil || refusal != nil {
					s.Errorf("a slow put within its deadline gave %v and %v", err, refusal)
				}
			})
		}
		s.work(s.pool)
		group.Wait()
		holds(s.T, s.pool, "true", []byte("slow"))
		holds(s.T, s.pool, "false", []byte("slow"))
		holds(s.T, s.pool, "large", noise(largeSize, 2))
	})
}

// host returns the id of the server's only child.
func (s *stage) host() int {
	var children []string
	testserver.Eventually(s, "the server has one child", func() bool {
		lists, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", s.server.PID()))
		check(s.T, err)
		children = nil
		for _, list := range lists {
			text, _ := os.ReadFile(list) // The thread may have ended.
			children = append(children, strings.Fields(string(text))...)
		}
		return len(children) == 1
	})
	pid, err := strconv.Atoi(children[0])
	check(s.T, err)
	return pid
}

func TestClientThatDiesInAnInvocationLeavesNoLock(t *testing.T) {
	s := newStage(t, false, testserver.Defaults())
	for _, local := range []bool{false, true} {
		s.work(s.pool)
		check(t, unix.Kill(s.host(), unix.SIGSTOP)) // so that the call never ends by itself
		p := s.session(local)
		check(t, p.send(invocation("locked", 0)))
		testserver.Eventually(t, "the key is locked", func() bool {
			brief, cancel := context.WithTimeout(ctx, testserver.Scale(300*time.Millisecond))
			defer cancel()
			return errors.Is(errOf(s.pool.Get(brief, "locked")), mcas.ErrTimeout)
		})
		holds(t, s.pool, "small", noise(wire.InlineLimit, 1))
		p.die()
		check(t, s.pool.Put(ctx, "locked", []byte("free")))
		holds(t, s.pool, "locked", []byte("free"))
		check(t, errOf(s.pool.InvokeADO(ctx, "locked", nil, 0)))
	}
}

func TestAThousandConnectionsWork(t *testing.T) {
	withAndWithoutTLS(t, nil, func(s *stage) {
		before, peers := s.footprint(), make([]*peer, 1000)
		for i := range peers {
			peers[i] = s.session(i%2 == 1)
			check(s.T, peers[i].SetDeadline(time.Now().Add(10*patience)))
		}
		if count := s.counter("connection_count"); count < len(peers) {
			s.Fatalf("the server counts %d connections", count)
		}
		for i, p := range peers { // All have requests in flight at once.
			put := frame(wire.Request{Op: wire.OpPut, Size: kib}, fmt.Sprint(i), noise(kib, i))
			check(s.T, p.send(append(put, frame(wire.Request{Op: wire.OpGet, Size: kib}, fmt.Sprint(i), nil)...)))
		}
		for i, p := range peers {
			_, _, refusal := p.reply()
			if _, value, err := p.reply(); refusal != nil || err != nil || string(value) != string(noise(kib, i)) {
				s.Fatalf("connection %d got %v, and then %d bytes and %v", i, refusal, len(value), err)
			}
		}
		if each := (s.footprint().memory - before.memory) / len(peers); each > 128*kib {
			s.Errorf("each client takes %d KiB", each/kib)
		}
		for _, p := range peers {
			p.die()
		}
		s.awaitFootprint(before)
	})
}

// deaths are the faults that are cheap enough to repeat often.
var deaths = []fault{
	{"says nothing", func(*stage, *peer) error { return nil }},
	{"stops after its TLS hello", stopAfterTLSHello},
	{"leaves its rings untaken", inSession(false, (*peer).dialRings)},
	{"holds views and pins", inSession(true, holdViewsAndPins)},
	{"stops in mid-put", inSession(false, stopping(frame(wire.Request{Op: wire.OpPut, Size: 64 * kib}, "large", nil), kib))},
	{"stops in mid-range", inSession(true, stopping(frame(wire.Request{Op: wire.OpPutRange, Size: 64 * kib}, "large", nil), kib))},
	{"leaves a call behind", inSession(true, stopping(invocation("invoked", 0), 0))},
	{"hangs up politely", inSession(false, func(p *peer) error { return errors.Join(p.socket.CloseWrite(), errOf(io.Copy(io.Discard, p.socket))) })},
}

func (s *stage) connectAndDie(cycles int) {
	var group sync.WaitGroup
	for _, death := range deaths {
		group.Go(func() {
			for range cycles / len(deaths) {
				p, err := s.misbehave(death)
				if p.die(); err != nil {
					s.Error(err)
					return
				}
			}
		})
	}
	group.Wait()
}

func TestConnectAndDieLeavesNothing(t *testing.T) {
	withAndWithoutTLS(t, nil, func(s *stage) {
		cycles := 10_000
		if s.tls != nil {
			cycles = 2_000
		}
		s.work(s.pool)
		before, used := s.footprint(), describe(s.T, s.pool).Used
		s.connectAndDie(1000) // The heap and the threads reach their working size.
		warm := s.awaitFootprint(before)
		s.connectAndDie(cycles)
		// A connection's inbox alone has 4 KiB, and a TLS connection more than 16.
		if grown := s.awaitFootprint(before).memory - warm.memory; grown > 16*mib {
			s.Errorf("%d clients left %d KiB behind", cycles, grown/kib)
		}
		testserver.Eventually(s, "the clients are forgotten", func() bool { return s.counter("client_count") == 1 })
		s.awaitNothingHeld(used)
		s.work(s.pool)
		if lines := strings.Count(s.server.Log(), "\n"); lines > 50 {
			s.Errorf("the clients filled the log with %d lines", lines)
		}
	})
}

func TestServiceResumesAfterDescriptorsRunOut(t *testing.T) {
	const limit = 64
	withAndWithoutTLS(t, []string{"prlimit", fmt.Sprint("--nofile=", limit)}, func(s *stage) {
		local, anchor := s.open("shm"), s.session(false)
		var crowd []*peer
		for range limit { // Sessions have no deadline, so they keep their descriptors.
			p, err := s.dial()
			check(s.T, err)
			s.Cleanup(p.die)
			crowd = append(crowd, p)
			if s.footprint().descriptors < limit-4 {
				check(s.T, s.start(p, false))
			}
		}
		testserver.Eventually(s, "the descriptors have run out", func() bool { return strings.Contains(s.server.Log(), "open files") })
		waiting := make(chan error, 1)
		go func() { waiting <- anchor.dialRings() }()

		// What needs no descriptor goes on, and what needs one fails or waits.
		for _, pool := range []*mcas.Pool{s.pool, local} {
			check(s.T, pool.Put(ctx, "k", noise(mib, 5)))
			holds(s.T, pool, "k", noise(mib, 5))
		}
		for _, err := range []error{errOf(s.client.CreatePool(ctx, "new", mib)), errOf(s.pool.InvokeADO(ctx, "k", nil, 0))} {
			if err == nil || !strings.Contains(err.Error(), "open files") {
				s.Errorf("a call that needs a descriptor gave %v", err)
			}
		}
		for _, p := range crowd {
			p.die()
		}
		check(s.T, <-waiting)
		testserver.Eventually(s, "descriptors are free", func() bool { return s.footprint().descriptors < limit/2 })
		check(s.T, errOf(s.client.CreatePool(ctx, "new", mib, mcas.CreateOnly())))
		testserver.Eventually(s, "plugins run", func() bool { return errOf(s.pool.InvokeADO(ctx, "k", nil, 0)) == nil })
		s.work(s.open("tcp"))
		s.work(s.open("shm"))
		stopAndCheck(s.T, s.server)
	})
}
