// Probe is a plugin that does what its request says: one command on each line, and one response to each.
//
// A line that starts with "1:" is for layer 1, and any other for layer 0. A value is named by its key, by "@" for
// the call's own, by "+" for the detached one, or by the name that it was allocated under.
package main

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/goplugin"
	"github.com/mcas-go/mcas/server/store/storetest"
)

type probe struct {
	launch  ado.Launch
	history []string
	memory  map[string]ado.MemoryID
	work    ado.Work
	values  map[string]ado.Value
	held    []byte // from the last "hold"
}

func init() {
	goplugin.Register(func(launch ado.Launch) (ado.Plugin, error) {
		if launch.Pool.Name == "refused" {
			return nil, errors.New("this pool is not for me")
		}
		return &probe{launch: launch, memory: map[string]ado.MemoryID{}}, nil
	})
}

func main() {}

func (p *probe) ClusterEvent(sender, kind, message string) {
	p.history = append(p.history, sender+" "+kind+" "+message)
}
func (p *probe) PoolDeleted() { fmt.Fprintln(os.Stderr, "deleted", p.launch.Pool.Name) }
func (p *probe) Shutdown()    { fmt.Fprintln(os.Stderr, "shutdown", p.launch.Pool.Name) }

func sum(b []byte) string { return fmt.Sprintf("%d/%x", len(b), crc32.ChecksumIEEE(b)) }

func show(v ado.Value) string {
	if v == nil {
		return "none"
	}
	return sum(v.Bytes())
}

func (p *probe) DoWork(work ado.Work) error {
	p.work, p.values = work, map[string]ado.Value{"@": work.Value(), "+": work.Detached()}
	if work.Signal() != ado.NoSignal {
		return p.hear()
	}
	for line := range strings.Lines(string(work.Request())) {
		line, second := strings.CutPrefix(strings.TrimSpace(line), "1:")
		words := strings.Fields(line)
		if len(words) == 0 || second != (p.launch.Layer == 1) {
			continue
		}
		switch words[0] {
		case "fail":
			return errors.New("told to fail\x1b")
		case "fail-with":
			return fmt.Errorf("told so: %w", status.Code(number(words[1])))
		}
		text, err := p.do(words[0], append(words[1:], "", "", "", ""))
		if err != nil {
			text = status.Of(err).Error()
		}
		if err := work.Respond([]byte(text)); err != nil {
			return err
		}
	}
	return nil
}

func (p *probe) hear() error {
	w := p.work
	p.history = append(p.history, fmt.Sprintf("%s %s %s", w.Request(), w.Key(), show(w.Value())))
	if w.Value() != nil {
		if _, err := w.Value().Edit(); !errors.Is(err, ado.ErrReadOnly) {
			return errors.New("a signal's value can be written")
		}
	}
	if w.Key() == "unwelcome" {
		return errors.New("not that key")
	}
	return nil
}

func number(text string) int {
	n, _ := strconv.Atoi(text)
	return n
}

func (p *probe) name(name string, v ado.Value, err error) (string, error) {
	if err != nil {
		return "", err
	}
	if p.values[name] = v; v.ID() != 0 {
		p.memory[name] = v.ID()
	}
	return "ok", nil
}

func (p *probe) do(command string, a []string) (string, error) {
	w := p.work
	switch command {
	case "facts":
		return fmt.Sprintf("%q %t %s %s", w.Key(), w.NewRoot(), show(w.Value()), show(w.Detached())), nil
	case "launch":
		return fmt.Sprint(p.launch.Pool.Name, " ", p.launch.Pool.Size, " ", p.launch.Params), nil
	case "history":
		history := p.history
		p.history = nil
		return strings.Join(history, "; "), nil
	case "pid":
		return strconv.Itoa(os.Getpid()), nil
	case "sleep":
		fmt.Fprintln(os.Stderr, "asleep", a[1])
		time.Sleep(time.Duration(number(a[0])) * time.Millisecond)
	case "pause": // until SIGUSR1
		resumed := make(chan os.Signal, 1)
		signal.Notify(resumed, syscall.SIGUSR1)
		fmt.Fprintln(os.Stderr, "paused", a[0])
		<-resumed
		signal.Stop(resumed)
	case "exit":
		os.Exit(3)
	case "callback-and-exit":
		time.AfterFunc(time.Millisecond, func() { os.Exit(3) })
		_, _ = w.PoolInfo()
		time.Sleep(time.Minute)
	case "bytes":
		return string(storetest.Bytes(1, number(a[0]))), nil
	case "request":
		return sum(w.Request()), nil
	case "erase-target":
		return "ok", w.EraseTarget()
	case "commit":
		return "ok", w.Commit()
	case "create":
		v, err := w.Create(a[0], number(a[1]), ado.OpenFlag(number(a[2])))
		return p.name(a[0], v, err)
	case "open":
		v, err := w.Open(a[0], ado.OpenFlag(number(a[1])))
		return p.name(a[0], v, err)
	case "allocate":
		v, err := w.Allocate(number(a[1]))
		return p.name(a[0], v, err)
	case "adopt":
		return p.name(a[0], w.Detached(), nil)
	case "open-memory":
		v, err := w.OpenMemory(p.memory[a[0]], 0)
		return p.name(a[0], v, err)
	case "id":
		return fmt.Sprint(uint64(p.memory[a[0]])), nil
	case "remember":
		id, err := strconv.ParseUint(a[1], 10, 64)
		p.memory[a[0]] = ado.MemoryID(id)
		return "ok", err
	case "free":
		return "ok", w.Free(p.memory[a[0]])
	case "erase":
		return "ok", w.Erase(a[0])
	case "unlock":
		return "ok", w.Unlock(a[0])
	case "create-many":
		for i := range number(a[1]) {
			if _, err := w.Create(fmt.Sprint(a[0], i), number(a[2]), 0); err != nil {
				return "", err
			}
		}
	default:
		return p.search(command, a)
	}
	return "ok", nil
}

func (p *probe) search(command string, a []string) (text string, err error) {
	var period ado.Period
	for i, end := range []*time.Time{&period.From, &period.To} {
		if number(a[i]) != 0 {
			*end = time.Unix(0, int64(number(a[i])))
		}
	}
	var found []string
	switch command {
	case "iterate":
		for r, err := range p.work.Iterate(period) {
			if err != nil {
				return "", err
			}
			found = append(found, r.Key+"="+sum(r.Value))
		}
	case "references":
		var references []ado.Reference
		references, err = p.work.References(period)
		for _, r := range references {
			found = append(found, r.Key+"="+sum(r.Value))
		}
	case "find":
		key, position, err := p.work.Find(a[0], int64(number(a[1])))
		return fmt.Sprint(key, " ", position), err
	case "info":
		info, err := p.work.PoolInfo()
		return fmt.Sprint(info.Name, " ", info.Size, " ", info.Count, " ", info.Used > 0), err
	default:
		return p.use(command, p.values[a[0]], number(a[1]), number(a[2]), uint64(number(a[3])))
	}
	slices.Sort(found)
	return strings.Join(found, " "), err
}

func (p *probe) use(command string, v ado.Value, offset, length int, seed uint64) (_ string, err error) {
	var b []byte
	switch command {
	case "show":
		return show(v), nil
	case "range":
		b, err = v.ReadRange(offset, length)
		return sum(b), err
	case "resize":
		return "ok", v.Resize(offset)
	case "write":
		b, err = v.EditRange(offset, length)
	case "write-in-all":
		b, err = v.Edit()
	case "hold":
		p.held, err = v.Edit()
		return "ok", err
	case "write-in-held":
		b = p.held
	default:
		panic("unknown command " + command)
	}
	if err == nil && command != "write" {
		b = b[offset:][:length]
	}
	copy(b, storetest.Bytes(seed, len(b)))
	return "ok", err
}
