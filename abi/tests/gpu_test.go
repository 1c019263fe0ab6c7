package tests

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/mcas-go/mcas/internal/gpu/gputest"
	"github.com/mcas-go/mcas/internal/testserver"
)

func TestGPUExample(t *testing.T) {
	driver := filepath.Join(t.TempDir(), "libcuda.so.1")
	output(t, exec.Command(filepath.Join(root, "internal/gpu/standin/build.sh"), filepath.Dir(driver)))
	program := compile(t, filepath.Join(root, "examples/c/gpu.c"), "-isystem", gputest.CUDAInclude(t, root),
		"-Wl,--no-as-needed,-rpath,"+filepath.Dir(driver), driver)
	server := testserver.Start(t, testserver.Options{})
	for _, transport := range []string{"shm", "tcp"} {
		if text := output(t, command(t, program, transport+"://"+server.Address())); text != "The value came back by the route \"copy\".\n" {
			t.Errorf("over %s the example printed %q", transport, text)
		}
	}
}

func TestDMABuf(t *testing.T) {
	program := compile(t, testSource("dma_buf"))
	device, err := os.OpenFile("/dev/udmabuf", os.O_RDWR, 0)
	if err != nil {
		t.Skipf("nothing here makes a dma-buf: %v", err)
	}
	device.Close()
	runCases(t, program, "shm", "tcp")
}
