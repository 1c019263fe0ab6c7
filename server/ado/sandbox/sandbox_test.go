package sandbox

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

const inheritedFile = 3

var limitAttempts = attempts{
	"memory within the limit": mapMemory(memoryLimit/2, unix.MAP_PRIVATE),
	"memory past the limit":   mapMemory(memoryLimit+memoryLimit/4, unix.MAP_PRIVATE),
	"write an inherited file": func() error { _, err := unix.Write(inheritedFile, []byte("text")); return err },
	"clone3":                  call(unix.SYS_CLONE3),
}

func TestLimits(t *testing.T) {
	needKernel(t, 0)
	file, err := os.Create(t.TempDir() + "/file")
	check(t, err)
	defer file.Close()
	c := child{Attempts: "limits"}
	cmd := c.command(t)
	cmd.ExtraFiles = []*os.File{file}
	c.start(t, cmd).expect(t, outcomes{
		"memory within the limit": worked, "memory past the limit": unix.ENOMEM.Error(),
		"write an inherited file": unix.EFBIG.Error(), "clone3": unix.ENOSYS.Error(),
	})
}

func TestEveryThreadIsConfined(t *testing.T) {
	needKernel(t, 0)
	var cores unix.CPUSet
	check(t, unix.SchedGetaffinity(0, &cores))
	core := 0
	for !cores.IsSet(core) {
		core++
	}
	c := child{Policy: Policy{Cores: []int{core}}, WaitForKill: true}
	cmd := c.command(t)
	c.start(t, cmd)
	expectLines := func(file string, patterns ...string) {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", cmd.Process.Pid, file))
		check(t, err)
		for _, pattern := range patterns {
			if !regexp.MustCompile(`(?m)^` + pattern + `$`).Match(text) {
				t.Errorf("%s has no line %q:\n%s", file, pattern, text)
			}
		}
	}
	expectLines("oom_score_adj", "1000")
	expectLines("limits", `Max core file size +0 +0 .*`, `Max open files +1024 +1024 .*`)
	expectLines("maps", `.*\[stack\]`)
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", cmd.Process.Pid))
	check(t, err)
	for _, thread := range threads {
		expectLines("task/"+thread.Name()+"/status", `CapPrm:\s0+`, `CapEff:\s0+`, `CapAmb:\s0+`, `NoNewPrivs:\s1`, `Seccomp:\s2`,
			fmt.Sprintf(`Cpus_allowed_list:\s%d`, core))
	}
}

func TestDiesWithItsParent(t *testing.T) {
	c := child{WaitForKill: true}
	cmd := c.command(t)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	// To the kernel the parent is a thread, and this one ends with the subtest's goroutine.
	t.Run("parent", func(*testing.T) {
		runtime.LockOSThread()
		c.start(t, cmd)
	})
	_ = cmd.Wait()
	if signal := cmd.ProcessState.Sys().(syscall.WaitStatus).Signal(); signal != syscall.SIGKILL {
		t.Errorf("the child ended with %v", cmd.ProcessState)
	}
}

func TestCoresThatDoNotExist(t *testing.T) {
	for _, core := range []int{-1, 1023, 1 << 20} {
		output, err := child{Policy: Policy{Cores: []int{core}}}.command(t).CombinedOutput()
		if want := fmt.Sprintf("run plugins on cores [%d]", core); err == nil || !strings.Contains(string(output), want) {
			t.Errorf("core %d: %v: %s", core, err, output)
		}
	}
}

func TestMissingNamesWhatIsLost(t *testing.T) {
	for kernel, want := range map[features][]string{
		{landlockScopes, true}:  nil,
		{landlockTCP, true}:     nil,
		{landlockFiles, true}:   {"no TCP rules"},
		{0, true}:               {"no Landlock"},
		{landlockScopes, false}: {"no seccomp"},
		{landlockTCP, false}:    {"no seccomp", "signals"},
		{landlockFiles, false}:  {"no TCP rules", "no seccomp", "empty the store's files", "signals"},
		{0, false}:              {"no Landlock", "no seccomp", "all that the server's user can"},
	} {
		got := kernel.missing()
		if len(got) != len(want) {
			t.Errorf("%+v: got %q, want %q", kernel, got, want)
			continue
		}
		for i := range want {
			if !strings.Contains(got[i], want[i]) {
				t.Errorf("%+v: %q does not mention %q", kernel, got[i], want[i])
			}
		}
	}
}

// A probe that wrongly found nothing would make the other tests skip.
func TestProbeAgreesWithTheKernel(t *testing.T) {
	_, err := os.Stat("/proc/sys/kernel/seccomp/actions_avail")
	if found := probeKernel().seccomp; found != (err == nil) {
		t.Errorf("seccomp found: %v, but /proc says: %v", found, err)
	}
	_, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, 0, 0, 0)
	if version := probeKernel().landlock; (version > 0) != (errno == unix.EFAULT) {
		t.Errorf("Landlock %d found, but a null ruleset gets: %v", version, errno)
	}
}
