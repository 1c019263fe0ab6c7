//go:build cgo

package gputest

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/status"
)

// inNewProcess says whether this process runs only t. If not, it runs one that does.
func inNewProcess(t *testing.T) bool {
	needStandin(t)
	if os.Getenv("MCAS_TEST_ALONE") == t.Name() {
		return true
	}
	child := exec.Command(os.Args[0], "-test.run", "^"+t.Name()+"$", "-test.v")
	child.Env = append(os.Environ(), "MCAS_TEST_ALONE="+t.Name(), "MCAS_TEST_STANDIN="+standin)
	if output, err := child.CombinedOutput(); err != nil || !bytes.Contains(output, []byte("--- PASS")) {
		t.Fatalf("%v\n%s", err, output)
	}
	return false
}

func wantHost(t *testing.T, memory []byte) {
	t.Helper()
	allocations := testing.AllocsPerRun(10, func() {
		if found, err := gpu.Find(memory); found != nil || err != nil {
			t.Fatalf("host memory gives %v, %v", found, err)
		}
	})
	if allocations != 0 {
		t.Errorf("Find makes %v allocations", allocations)
	}
}

func TestADriverThatComesLaterIsNoticed(t *testing.T) {
	if !inNewProcess(t) {
		return
	}
	host := make([]byte, 8)
	if wantHost(t, host); gpu.Loaded() {
		t.Fatal("the driver is loaded before anybody asked for it")
	}
	if ok(t, loadDriver()); !gpu.Loaded() {
		t.Fatal("the driver went unnoticed")
	}
	wantHost(t, host)
	t.Setenv("MCAS_STANDIN", "no-device")
	report := gpu.Describe()
	wantError(t, report.Err, status.Fail, "cuInit", "CUDA_ERROR_NO_DEVICE")
	wantHost(t, host)

	t.Setenv("MCAS_STANDIN", "no-dma-buf")
	report = gpu.Describe()
	want := []gpu.Device{{Name: "Stand-in GPU 0", GPUDirect: true}, {Name: "Stand-in GPU 1", GPUDirect: true}}
	if report.Err != nil || report.Version != "12.9" || !slices.Equal(report.Devices, want) {
		t.Errorf("the report is %+v", report)
	}
}

func TestPinnedHostMemoryIsHostMemory(t *testing.T) {
	host := must(unix.Mmap(-1, 0, mib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS))
	t.Cleanup(func() { ok(t, unix.Munmap(host)) })
	c := firstGPU(t)
	wantHost(t, host)
	c.pin(host)
	wantHost(t, host)
}

// The other tests would prove little if it forgave these mistakes.
func TestTheStandinIsStrict(t *testing.T) {
	needStandin(t)
	c := firstGPU(t)
	memory := c.allocate(8)
	c.fillLater(memory, 7)
	same(t, "before a wait", c.read(memory), make([]byte, 8))
	c.synchronize()
	same(t, "after a wait", c.read(memory), bytes.Repeat([]byte{7}, 8))

	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() == nil {
			t.Error("the CPU can write device memory")
		}
	}()
	memory[0] = 1
}

func TestPipelinesInAnySteps(t *testing.T) {
	c, random := firstGPU(t), rand.New(rand.NewPCG(1, 2))
	for _, size := range []int{1, mib - 1, mib, mib + 1, 2 * mib, 5*mib + 3} {
		block, want := c.allocate(size+1), noise(1, size+1)
		c.write(block, want)
		memory, value := must(gpu.Find(block)), noise(2, size)
		copy(want, value)
		writer := must(memory.NewWriter(size))
		for len(value) > 0 {
			n := copy(writer.Buffer(), value[:min(len(value), random.IntN(mib))])
			ok(t, writer.Advance(n))
			value = value[n:]
		}
		wantError(t, writer.Advance(1), status.OutOfBounds)
		ok(t, writer.Close())
		same(t, "what was written", c.read(block), want)

		var got []byte
		reader := must(memory.NewReader())
		for next := must(reader.Next()); len(next) > 0; next = must(reader.Next()) {
			n := min(len(next), random.IntN(mib))
			got = append(got, next[:n]...)
			reader.Advance(n)
		}
		ok(t, reader.Close())
		same(t, "what was read", got, want)
	}
}

func TestCopiesStayInTheirRange(t *testing.T) {
	memory := must(gpu.Find(firstGPU(t).allocate(100)[:10]))
	wantError(t, memory.CopyIn(5, make([]byte, 6)), status.OutOfBounds)
	wantError(t, memory.CopyOut(-1, make([]byte, 1)), status.OutOfBounds)
	_, err := memory.NewWriter(11)
	wantError(t, err, status.OutOfBounds)
}

func TestPinnedBuffersAreBoundedAndReused(t *testing.T) {
	needStandin(t)
	memory := must(gpu.Find(firstGPU(t).allocate(1)))
	for range 2 {
		var readers []*gpu.Reader
		for range 40 {
			readers = append(readers, must(memory.NewReader()))
		}
		if pinned := standinCount("pinned_bytes"); pinned != 32*mib {
			t.Errorf("%d bytes are pinned", pinned)
		}
		for _, reader := range readers {
			ok(t, reader.Close())
		}
	}
}

// BenchmarkFindHost measures a process without the driver when it runs alone.
func BenchmarkFindHost(b *testing.B) {
	host := make([]byte, 8)
	for b.Loop() {
		must(gpu.Find(host))
	}
}
