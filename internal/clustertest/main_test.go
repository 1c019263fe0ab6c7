//go:build cluster

package clustertest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"testing"
)

// The program runs the tests only as the first process of a new PID namespace, so that the kernel ends whatever
// they leave, and they cannot change the machine's own network.
func TestMain(m *testing.M) {
	if os.Getpid() == 1 && os.Getenv(insideVariable) != "" {
		os.Exit(m.Run())
	}
	if err := runInNamespaces(); err != nil {
		fmt.Fprintln(os.Stderr, "clustertest:", err)
		os.Exit(1)
	}
}

const insideVariable = "MCAS_TEST_IN_NAMESPACES"

func runInNamespaces() error {
	// An ordinary user's path often lacks the folders of ip and nft.
	if err := os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin"); err != nil {
		return err
	}
	for program, debianPackage := range map[string]string{
		"etcd": "etcd-server", "ip": "iproute2", "nft": "nftables", "unshare": "util-linux", "nsenter": "util-linux",
	} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is missing; install %s", program, debianPackage)
		}
	}
	arguments := []string{"--net", "--pid", "--mount-proc", "--kill-child"}
	if os.Geteuid() != 0 {
		arguments = append(arguments, "--map-root-user")
	}
	if output, err := exec.Command("unshare", append(arguments, "true")...).CombinedOutput(); err != nil {
		return fmt.Errorf("cannot make namespaces; run as root, or allow user namespaces: %w: %s", err, output)
	}
	// Removed from out here, because a test that times out runs no cleanup.
	folder, err := os.MkdirTemp("", "mcas-cluster-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)

	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGQUIT)
	defer stop()
	inner := exec.CommandContext(interrupted, "unshare", append(arguments, os.Args...)...)
	inner.Env = append(os.Environ(), insideVariable+"=1", "TMPDIR="+folder)
	inner.Stdout, inner.Stderr = os.Stdout, os.Stderr
	runtime.LockOSThread() // The signal comes when the parent thread ends.
	inner.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return inner.Run()
}
