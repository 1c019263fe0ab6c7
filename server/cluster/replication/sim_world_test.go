package replication

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/shard/backlog"
)

const simFailover = 500 * time.Millisecond

// world is one simulated run. Real nodes live in it, on the fake clock of a synctest bubble. Every step outside a node
// takes a time that depends only on the seed, the step and the moment, to the nanosecond. So no two fall together, and
// their order does not depend on Go's scheduler.
type world struct {
	seed         uint64
	choice       *rand.Rand // for the script alone
	began        time.Time
	replicas     int
	minReplicas  int
	replaceAfter time.Duration
	background   sync.WaitGroup

	lock           sync.Mutex
	changed        chan struct{} // closed when the network or etcd changes
	machines       []*machine
	etcdMachine    *machine
	etcd           *etcdData
	etcdOfCreation *etcdData // as it was while the pool was being created
	renewedAt      map[string]time.Time
	cuts           map[[2]*machine]bool
	// acknowledged is the last write that a client has been told of, or shown.
	acknowledged backlog.Position
	story        []string // what the script, etcd and the clients did
	log          []string // that, and what the nodes logged
	failures     []string
}

type machine struct {
	world      *world
	name, node string // the second is what its server calls itself
	// clockRate is in hundredths.
	clockRate                  time.Duration
	off                        bool
	disk                       *image // nil while it has no copy
	stalledSince, stalledUntil time.Time
	process                    *process
	starts                     uint64
}

// process is one run of a server.
type process struct {
	*machine
	server     *Node
	ctx        context.Context
	end        func()
	listener   *simListener
	conns      []*simConn
	copy       *simReplica
	registered bool
}

func (p *process) isDead() bool { return p.process != p }

func (p *process) random() uint64 {
	return xxh3.HashStringSeed(fmt.Sprint(p.name, p.starts, time.Now().UnixNano()), p.world.seed)
}

func (w *world) latency(step string, longest time.Duration) time.Duration {
	hash := xxh3.HashStringSeed(step, w.seed<<40^uint64(time.Now().UnixNano()))
	return longest/10 + time.Duration(hash%uint64(longest))
}

func (w *world) sleep(step string, longest time.Duration) { time.Sleep(w.latency(step, longest)) }

// await reports whether a condition on the network or etcd came to hold before ctx ended.
func (w *world) await(ctx context.Context, holds func() bool) bool {
	for {
		w.lock.Lock()
		done, changed := holds(), w.changed
		w.lock.Unlock()
		if done {
			return ctx.Err() == nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// change makes an edit under the lock.
func (w *world) change(edit func()) {
	w.lock.Lock()
	defer w.lock.Unlock()
	edit()
	w.wakeAll()
}

// look is change for what changes nothing that anybody waits for.
func (w *world) look(at func()) {
	w.lock.Lock()
	defer w.lock.Unlock()
	for _, m := range w.machines {
		if m.process != nil {
			m.process.copy.settle()
		}
	}
	at()
}

func (w *world) wakeAll() {
	close(w.changed)
	w.changed = make(chan struct{})
}

func (w *world) connected(a, b *machine) bool {
	return !a.off && !b.off && !w.cuts[[2]*machine{a, b}] && !w.cuts[[2]*machine{b, a}]
}

func (w *world) machine(name string) *machine { return w.machines[name[0]-'a'] }

// note adds to the story. The caller has the lock.
func (w *world) note(format string, args ...any) {
	line := fmt.Sprintf("%12v ", time.Since(w.began)) + fmt.Sprintf(format, args...)
	w.story, w.log = append(w.story, line), append(w.log, line)
}

func (w *world) fail(format string, args ...any) {
	w.note("FAILURE: "+format, args...)
	w.failures = append(w.failures, fmt.Sprintf(format, args...))
}

// Write takes a line of a node's log.
func (p *process) Write(line []byte) (int, error) {
	w := p.world
	w.lock.Lock()
	defer w.lock.Unlock()
	if _, text, _ := strings.Cut(strings.TrimSpace(string(line)), " "); !p.isDead() {
		w.log = append(w.log, fmt.Sprintf("%12v   %s: %s", time.Since(w.began), p.name, text))
	}
	return len(line), nil
}

// start starts a server on the machine, unless one runs.
func (m *machine) start() {
	w := m.world
	w.sleep("start", time.Millisecond)
	p := &process{machine: m}
	w.change(func() {
		if m.off = false; m.process != nil {
			return
		}
		w.note("start %s", m.name)
		p.ctx, p.end = context.WithCancel(context.Background())
		p.listener = &simListener{process: p, arrivals: make(chan net.Conn, 1024)}
		m.process, m.starts = p, m.starts+1
		p.server, _ = start(Options{
			Name: m.node, Advertise: m.name, Failover: simFailover, ReplaceAfter: w.replaceAfter, Log: slog.New(slog.NewTextHandler(p, nil)),
		}, environment{
			clock:  func() time.Duration { return time.Hour + time.Since(w.began)*m.clockRate/100 },
			random: p.random, listener: p.listener, connect: p.connect, etcd: simEtcd{p}, hosts: []host{p},
		})
	})
}

// kill ends the machine's server at once, if one runs.
func (m *machine) kill() {
	w := m.world
	w.sleep("kill", time.Millisecond)
	w.change(func() {
		p := m.process
		if p == nil {
			return
		}
		w.note("end %s", m.name)
		p.copy.settle()
		m.process = nil
		for _, conn := range p.conns {
			conn.close()
		}
		p.server.stop()
		w.background.Go(p.server.Close)
	})
}

// stop ends the servers of some machines in order, all at one time.
func (w *world) stop(machines ...*machine) {
	var stopping sync.WaitGroup
	for _, m := range machines {
		w.sleep("stop", 2*time.Millisecond)
		if p := m.process; p != nil {
			w.look(func() { w.note("stop %s", m.name) })
			stopping.Go(func() {
				p.server.Close()
				if p.copy != nil {
					_ = p.copy.sync(context.Background()) // A copy that was dropped has nothing to sync.
				}
				m.kill()
			})
		}
	}
	stopping.Wait()
}
