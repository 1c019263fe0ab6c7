package supervisor

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
)

// How long a host may take.
const (
	launchLimit   = 2 * time.Minute // A Python plugin may import a large framework.
	deletionLimit = 20 * time.Second
	unmapLimit    = 5 * time.Second
	shutdownLimit = 3 * time.Second
	watchEvery    = 50 * time.Millisecond
)

// process is the state of Run.
type process struct {
	*Host
	pid      int
	control  *os.File
	wake     func()
	windows  []uint64
	headless int       // for how many looks its first thread has been gone
	hiding   *pmem.Run // ordered, and not confirmed
	// The process is killed at these times, unless they are zero.
	launchBy, unmapBy, endBy time.Time
}

// Run starts the process and returns when it has ended: with nil if that was in good order. It calls wake when
// Launched or Hiding has changed.
func (h *Host) Run(wake func()) error {
	runtime.LockOSThread() // The kernel kills the process when this thread ends, and so with the server.
	defer runtime.UnlockOSThread()
	p := &process{Host: h, wake: wake, launchBy: time.Now().Add(launchLimit)}
	if h.setup.Purpose == link.TellOfDeletion {
		p.launchBy = time.Now().Add(deletionLimit)
	}
	output := &output{log: h.log}
	command, err := p.start(output)
	if err != nil {
		return status.Errorf(status.PluginCrashed, "cannot start the plugin host: %v", err)
	}
	defer p.control.Close()
	reports := make(chan link.Report)
	go p.listen(reports)

	h.running.Store(int64(p.pid))
	verdict := p.watch(reports)
	h.running.Store(0)
	_ = command.Process.Kill() // It may have ended already, or only closed its socket.
	exit := command.Wait()
	for range reports { // It lets listen end.
	}
	switch {
	case verdict != nil:
		return status.Errorf(status.PluginCrashed, "%v", verdict)
	case p.Launched() && (h.setup.Purpose != link.Serve || !p.endBy.IsZero()):
		return nil
	}
	return status.Errorf(status.PluginCrashed, "the plugin host died (%v)%s", cmp.Or(exit, errors.New("exit status 0")), output.lastWords())
}

func (p *process) start(output io.Writer) (*exec.Cmd, error) {
	defer func() {
		for _, file := range p.inherited {
			_ = file.Close()
		}
	}()
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	p.inherited = slices.Insert(p.inherited, 0, theirs)
	for len(p.inherited) <= link.PoolFD-link.ControlFD {
		p.inherited = append(p.inherited, nil) // closed
	}
	policy, _ := json.Marshal(p.supervisor.policy) // It has only strings and numbers.
	command := &exec.Cmd{
		Path: p.supervisor.executable, Args: []string{"mcas", link.Command, string(policy)}, Env: environment(), Dir: "/",
		Stdout: output, Stderr: output, ExtraFiles: p.inherited,
		// In a group of its own, it does not get the Ctrl-C that is meant for the server.
		SysProcAttr: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true},
	}
	p.control = os.NewFile(uintptr(ours), "control")
	if err := command.Start(); err != nil {
		return nil, errors.Join(err, p.control.Close())
	}
	p.pid = command.Process.Pid
	p.log.Debug("started a plugin host", "pid", p.pid)
	p.order(&p.setup)
	return command, nil
}

// environment leaves out what may be the server's secrets.
func environment() []string {
	kept := []string{"PATH=", "HOME=", "TZ=", "LANG=", "LC_", "LD_LIBRARY_PATH=", "PYTHON", "OMP_", "OPENBLAS_", "RUST_BACKTRACE="}
	// A Go plugin's runtime would swallow the signal by which ours preempts.
	return append(slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return !slices.ContainsFunc(kept, func(prefix string) bool { return strings.HasPrefix(variable, prefix) })
	}), "GODEBUG=asyncpreemptoff=1,containermaxprocs=0,updatemaxprocs=0")
}

// order sends a message. A process that does not take it misses its next time limit.
func (p *process) order(message any) {
	_ = p.control.SetWriteDeadline(time.Now().Add(unmapLimit))
	_ = json.NewEncoder(p.control).Encode(message)
}

func (p *process) listen(reports chan<- link.Report) {
	const mostToSay = 1 << 20
	defer close(reports)
	limited := &io.LimitedReader{R: p.control}
	for decoder := json.NewDecoder(limited); ; {
		var report link.Report
		if limited.N = mostToSay; decoder.Decode(&report) != nil {
			return
		}
		reports <- report
	}
}

// watch returns when the process has ended, or else why it must.
func (p *process) watch(reports <-chan link.Report) (verdict error) {
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	for verdict == nil {
		select {
		case report, open := <-reports:
			if !open {
				p.awaitExit()
				select {
				case <-p.stop:
					p.endBy = time.Now()
				case verdict = <-p.verdict:
				default:
				}
				return verdict
			}
			verdict = p.take(report)
		case run := <-p.orders:
			p.hiding, p.unmapBy = &run, time.Now().Add(unmapLimit)
			p.order(run)
		case <-p.stop:
			p.endBy = time.Now().Add(shutdownLimit)
		case verdict = <-p.verdict:
		case now := <-ticker.C:
			verdict = cmp.Or(p.checkTime(now), p.checkUse())
		}
	}
	return verdict
}

// awaitExit gives a process whose socket has closed the moment that it needs to end, so that its status is its own.
func (p *process) awaitExit() {
	for end := time.Now().Add(shutdownLimit); !hasEnded(p.pid) && time.Now().Before(end); {
		time.Sleep(time.Millisecond)
	}
}

func (p *process) take(report link.Report) error {
	switch {
	case report.Error != "":
		return errors.New(status.Printable([]byte(report.Error)))
	case report.Windows != nil && p.windows == nil: // This comes before any plugin is loaded.
		p.windows = report.Windows
	case report.Launched && !p.Launched():
		if p.launchBy = (time.Time{}); p.setup.Purpose != link.Serve {
			p.endBy = time.Now().Add(shutdownLimit)
		}
		p.launched.Store(true)
	case p.hiding != nil:
		if err := checkUnmapped(p.pid, p.windows, *p.hiding); err != nil {
			return fmt.Errorf("the plugin host was ended, since it may still see where the table is to grow: %w", err)
		}
		p.hiding, p.unmapBy = nil, time.Time{}
		p.unmapped.Add(1)
	default:
		return errors.New("the plugin host was ended, since it sent nonsense; a plugin may have damaged its memory")
	}
	p.wake()
	return nil
}

func (p *process) checkTime(now time.Time) error {
	late := func(limit time.Time) bool { return !limit.IsZero() && now.After(limit) }
	switch {
	case late(p.launchBy):
		return errors.New("the plugin host was ended, since its plugins took too long to launch")
	case late(p.unmapBy):
		return fmt.Errorf("the plugin host was ended, since it did not answer for %v", unmapLimit)
	case late(p.endBy):
		return fmt.Errorf("the plugin host was ended, since it did not shut down within %v", shutdownLimit)
	}
	return nil
}
