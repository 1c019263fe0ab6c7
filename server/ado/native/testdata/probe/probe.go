// Probe runs the script in its request. script_test.go describes the language.
package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/ccpm"
	"github.com/mcas-go/mcas/server/ado/goplugin"
)

type probe struct {
	launched, event string
	earlier         ado.Work
}

func init() { goplugin.Register(launch) }

func main() {}

func describe(pool ado.PoolInfo) string {
	return fmt.Sprintf("%s %d %s %s %s", pool.Name, pool.Size, pool.Backend, pool.Medium, pool.Survives)
}

func launch(facts ado.Launch) (ado.Plugin, error) {
	if facts.Pool.Name == "refused" {
		return nil, errors.New("not this pool")
	}
	p := &probe{launched: fmt.Sprintf("%s layer=%d", describe(facts.Pool), facts.Layer)}
	for _, name := range slices.Sorted(maps.Keys(facts.Params)) {
		p.launched += " " + name + "=" + facts.Params[name]
	}
	return p, nil
}

func (p *probe) ClusterEvent(sender, kind, message string) {
	p.event = sender + "," + kind + "," + message
}
func (p *probe) PoolDeleted() { fmt.Fprintln(os.Stderr, "go: deleted", p.launched) }
func (p *probe) Shutdown()    { fmt.Fprintln(os.Stderr, "go: shutdown", p.launched) }

func digit(truth bool) int { return map[bool]int{true: 1}[truth] }

func (p *probe) DoWork(work ado.Work) error {
	if work.Signal() != ado.NoSignal {
		fmt.Fprintf(os.Stderr, "go: signal %d %s %s value=%d\n", work.Signal(), work.Request(), work.Key(), digit(work.Value() != nil))
		return nil
	}
	defer func() { p.earlier = work }()
	r := run{probe: p, work: work, value: work.Value()}
	for line := range strings.SplitSeq(string(work.Request()), ";") {
		line, catches := strings.CutPrefix(line, "?")
		_, err := fmt.Sscan(line, &r.op, &r.word, &r.a, &r.b)
		if err == nil {
			err = r.step()
		}
		if err != nil && catches {
			err = r.say("%d %v", status.Of(err), err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type run struct {
	*probe
	work     ado.Work
	value    ado.Value
	heap     *ccpm.Heap
	op, word string
	a, b     uint64
}

func (r *run) say(format string, args ...any) error {
	return r.work.Respond(fmt.Appendf(nil, format, args...))
}

func (r *run) choose(value ado.Value, err error) error {
	if err == nil {
		r.value = value
	}
	return err
}

func (r *run) tell(result any, err error) error {
	if data, isBytes := result.([]byte); isBytes && err == nil {
		return r.work.Respond(data)
	} else if err == nil {
		return r.say("%v", result)
	}
	return err
}

func (r *run) fill(room []byte, err error) error {
	copy(room, r.word)
	return err
}

func (r *run) step() error {
	work := r.work
	switch r.op {
	case "launched":
		return r.say("%s", r.launched)
	case "event":
		return r.say("%s", r.event)
	case "facts":
		return r.say("key=%s new=%d value=%d detached=%d", work.Key(), digit(work.NewRoot()), digit(work.Value() != nil), digit(work.Detached() != nil))
	case "detached":
		return r.choose(work.Detached(), nil)
	case "erase-target":
		return work.EraseTarget()
	case "fail":
		return errors.New(r.word)
	case "commit":
		return work.Commit()
	case "info":
		pool, err := work.PoolInfo()
		return r.tell(fmt.Sprintf("%s count=%d used=%d", describe(pool), pool.Count, pool.Used), err)
	case "create":
		return r.choose(work.Create(r.word, int(r.a), ado.OpenFlag(r.b)))
	case "open":
		return r.choose(work.Open(r.word, ado.OpenFlag(r.a)))
	case "erase":
		return work.Erase(r.word)
	case "unlock":
		return work.Unlock(r.word)
	case "allocate":
		return r.choose(work.Allocate(int(r.a)))
	case "open-memory":
		return r.choose(work.OpenMemory(ado.MemoryID(r.a), ado.OpenFlag(r.b)))
	case "free":
		return work.Free(ado.MemoryID(r.a))
	case "find":
		key, position, err := work.Find(r.word, int64(r.a))
		return r.tell(fmt.Sprintf("%s@%d", key, position), err)
	case "iterate", "first", "references":
		return r.list()
	}
	return r.valueStep()
}

func instant(ns uint64) time.Time {
	if ns == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(ns))
}

func (r *run) list() error {
	period := ado.Period{From: instant(r.a), To: instant(r.b)}
	show := func(found ado.Reference) error {
		return r.say("%s=%s@%d", found.Key, found.Value, found.Written.UnixNano())
	}
	if r.op == "references" {
		references, err := r.work.References(period)
		for _, found := range references {
			err = errors.Join(err, show(found))
		}
		return err
	}
	for found, err := range r.work.Iterate(period) {
		if err = errors.Join(err, show(found)); err != nil || r.op == "first" {
			return err
		}
	}
	return nil
}

func (r *run) valueStep() (err error) {
	switch at := ccpm.Offset(r.a); r.op {
	case "id":
		return r.tell(r.value.ID(), nil)
	case "length":
		return r.tell(r.value.Len(), nil)
	case "all":
		return r.tell(r.value.Bytes(), nil)
	case "read":
		return r.tell(r.value.ReadRange(int(r.a), int(r.b)))
	case "write":
		return r.fill(r.value.EditRange(int(r.a), len(r.word)))
	case "replace":
		return r.fill(r.value.Edit())
	case "resize":
		return r.value.Resize(int(r.a))
	case "heap":
		r.heap, err = ccpm.Open(r.work, r.value)
		return err
	case "heap-root":
		return r.tell(r.heap.Root(), nil)
	case "heap-allocate-root":
		return r.tell(r.heap.AllocateRoot(int(r.a)))
	case "heap-ensure-root":
		return r.tell(r.heap.EnsureRoot(int(r.a)))
	case "heap-allocate":
		return r.tell(r.heap.Allocate(int(r.a)))
	case "heap-free":
		return r.heap.Free(at)
	case "heap-read":
		return r.tell(r.heap.Read(at, int(r.b)))
	case "heap-write":
		return r.fill(r.heap.Edit(at, len(r.word)))
	case "heap-commit":
		return r.heap.Commit()
	case "heap-rollback":
		return r.heap.Rollback()
	}
	return r.goStep()
}

// goStep has the steps that only Go has.
func (r *run) goStep() error {
	switch r.op {
	case "nil":
		var nothing *probe
		return r.say("%s", nothing.event)
	case "scribble":
		r.value.Bytes()[0]++
	case "panic-in-loop":
		for range r.work.Iterate(ado.Period{}) {
			panic(r.word)
		}
	case "earlier":
		return r.earlier.Commit()
	case "goroutine":
		done := make(chan error)
		go func() {
			runtime.GC()
			done <- r.list()
		}()
		return <-done
	}
	return nil
}
