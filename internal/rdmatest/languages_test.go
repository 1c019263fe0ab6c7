//go:build guest

package rdmatest

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func built(path string) string { return filepath.Join(os.Getenv("MCAS_TEST_BUILD"), path) }

func (r *rig) runs(command ...string) {
	r.Helper()
	if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
		r.Fatalf("%v: %s", err, output)
	}
}

func TestRoundTripFromC(t *testing.T) {
	r := newRig(t, inMemory)
	equal(r, "ways", r.waysOf(func() { r.runs(built("guest/rdma-client"), r.address(), "once") }), ways{pinned: 2 * mib})
}

func TestRoundTripFromPython(t *testing.T) {
	r := newRig(t, inMemory)
	moved := r.waysOf(func() { r.runs(built("venv/bin/python"), "-I", "testdata/client.py", r.address()) })
	equal(r, "ways", moved, ways{pinned: 2 * mib})
}

func TestDMABufFromPython(t *testing.T) {
	if _, err := os.Stat("/dev/udmabuf"); err != nil {
		t.Skipf("nothing here makes a dma-buf: %v", err)
	}
	r := newRig(t, inMemory)
	r.runs(built("venv/bin/python"), "-I", "testdata/dma_buf.py", r.address())
}

func TestForkAfterRegistering(t *testing.T) {
	r := newRig(t, inMemory)
	const trips = 5 // two each of the parent and the child, and one of the grandchild
	equal(r, "ways", r.waysOf(func() { r.runs(built("guest/rdma-client"), r.address(), "fork") }), ways{pinned: trips * 2 * mib})
}

func TestChildDoesNotKeepItsParentsConnection(t *testing.T) {
	r := newRig(t, inMemory)
	r.roundTrip("pins the pool", mib)
	before := r.resourcesOf(r.server.PID())
	input, keepsChild, err := os.Pipe()
	r.ok(err)
	defer keepsChild.Close()
	defer input.Close()
	command := exec.Command(built("guest/rdma-client"), r.address(), "orphan")
	command.Stdin = input
	parent := r.start(command)
	parent.says("the child waits")
	equal(r, "the server's queue pairs", r.resourcesOf(r.server.PID()).queuePairs, before.queuePairs+1)
	r.ok(parent.Process.Kill())
	r.eventually("the parent is forgotten", func() bool {
		return r.statistics()["client_count"] == 1 && r.resourcesOf(r.server.PID()) == before
	})
	r.ok(keepsChild.Close())
	parent.says("the child was alive")
}
