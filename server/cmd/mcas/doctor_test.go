package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/transport/verbs"
	"github.com/mcas-go/mcas/server/machine"
	"github.com/mcas-go/mcas/server/pmem"
)

func reportSays(t *testing.T, report string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(report), " "), phrase) {
			t.Errorf("%q is not in:\n%s", phrase, report)
		}
	}
}

func runDoctor(t *testing.T, status int, args ...string) string {
	t.Helper()
	var output bytes.Buffer
	if got := run(append([]string{"doctor"}, args...), nil, &output, &output); got != status {
		t.Fatalf("mcas doctor %q: status %d, want %d:\n%s", args, got, status, &output)
	}
	return output.String()
}

func TestDoctorChangesNothing(t *testing.T) {
	folder := t.TempDir()
	before, err := os.Stat(folder)
	must(t, err)
	report := runDoctor(t, 0, "--data", filepath.Join(folder, "new", "red\x1b[31m"))
	after, err := os.Stat(folder)
	must(t, err)
	if !after.ModTime().Equal(before.ModTime()) || strings.Contains(report, "\x1b") {
		t.Errorf("the folder changed, or the report holds an escape: %q", report)
	}
	opened, err := pmem.OpenDirectory(folder, -1)
	must(t, err)
	defer opened.Close()
	reportSays(t, report, "medium "+string(opened.Medium()), "flush instruction "+pmem.FlushInstruction(), "memlock limit", "CUDA")
	reportSays(t, runDoctor(t, 0, "--data", "/dev/shm"), "medium tmpfs", "no reboot")
}

func TestDoctorTriesEachTransport(t *testing.T) {
	server := testserver.Start(t, testserver.Options{Backend: "mapstore"})
	reportSays(t, runDoctor(t, 0, "--server", server.Address()), "will use shm", "shm:// works", "tcp:// works", "does not offer RDMA")
	reportSays(t, runDoctor(t, 0, "--server", "tcp://"+server.Address()), "will use tcp")
}

func TestDoctorRefusesBadArguments(t *testing.T) {
	reportSays(t, runDoctor(t, 2, "--data", ""), "empty")
	reportSays(t, runDoctor(t, 2, "extra"), "found 1 argument")
	reportSays(t, runDoctor(t, 1, "--data", os.Args[0]), "not a directory", "Paths")
	reportSays(t, runDoctor(t, 1, "--data", "/dev/dax99.99"), "not a DAX device")
	reportSays(t, runDoctor(t, 1, "--server", "no port"), "not host:port")
}

const someMounts = "30 1 8:1 / / rw - ext4 /dev/sda1 rw\n" +
	`31 30 259:0 / /mnt/fast\040one rw shared:1 - ext4 /dev/pmem0 rw,dax=always` + "\n" +
	"32 30 259:1 / /mnt/dax rw - xfs /dev/pmem1 rw,dax=never\n" +
	"33 30 259:2 / /mnt/marked rw - xfs /dev/pmem2 rw,dax=inode\n"

// equipped describes hardware that the tests' machine lacks.
func equipped() *survey {
	root := fstest.MapFS{}
	for path, text := range map[string]string{
		"sys/class/infiniband/mlx5_0/ports/1/state":             "4: ACTIVE\n",
		"sys/class/infiniband/mlx5_0/ports/1/link_layer":        "Ethernet\n",
		"sys/class/infiniband/mlx5_0/ports/1/gid_attrs/ndevs/0": "lo\n",
		"sys/class/infiniband/mlx5_1/ports/1/state":             "2: INIT\n",
		"sys/class/infiniband/mlx5_1/ports/1/link_layer":        "InfiniBand\n",
		"sys/bus/dax/devices/dax0.0/size":                       "68719476736\n",
		"sys/bus/dax/devices/dax0.0/align":                      "1073741824\n",
		"proc/self/mountinfo":                                   someMounts,
		"proc/self/status":                                      "CapEff:\t000001ffffffffff\n",
		"proc/self/uid_map":                                     "0 1000 1\n",
	} {
		root[path] = &fstest.MapFile{Data: []byte(text)}
	}
	s := surveyFiles(root)
	s.cards, s.memlock = []verbs.Card{{Name: "mlx5_0"}, {Name: "mlx5_1"}}, 8*mib
	s.gpu = gpu.Report{Version: "12.9", Devices: []gpu.Device{{Name: "H100", GPUDirect: true}}}
	return s
}

func TestDoctorOnOtherMachines(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*survey)
		says   []string
	}{
		"as found": {func(*survey) {}, []string{
			"mlx5_0 port 1 ACTIVE, Ethernet, 127.0.0.1", "subnet manager", "memlock limit 8 MiB Persistent", "ulimit -l",
			`"/dev/dax0.0", 64 GiB`, "aligned to 1 GiB", `"/mnt/fast one", volatile`, `region DAX mount "/mnt/marked", for folders`,
			"--listen 127.0.0.1:11911", "GPU 0 copy", "modprobe nvidia_peermem", "by RDMA staging",
		}},
		"volatile":   {func(*survey) {}, []string{`"/dev/dax0.0", 64 GiB, volatile`, "survives a killed server"}},
		"NVDIMM":     {func(s *survey) { s.daxDevices[0].persistent = true }, []string{"64 GiB DAX mount", "survives a power loss"}},
		"container":  {func(s *survey) { s.memory = machine.Memory{Free: 64 * mib, Limit: 128 * mib} }, []string{"room for 64 MiB", "limit of 128 MiB"}},
		"privileged": {func(s *survey) { s.mayLockAll = true }, []string{"CAP_IPC_LOCK", "by RDMA pinned"}},
		"on demand":  {func(s *survey) { s.cards[0].OnDemand = true }, []string{"by RDMA on-demand"}},
		"peermem":    {func(s *survey) { s.gpu.Peermem = true }, []string{"GPU 0 peermem"}},
		"dma-buf":    {func(s *survey) { s.gpu.Devices[0].DMABuf = true }, []string{"GPU 0 dma-buf"}},
		"iWARP":      {func(s *survey) { s.cards[0].IWARP = true }, []string{"not supported", "other hosts TCP"}},
		"no address": {func(s *survey) { s.ports[0].addresses = nil }, []string{"an IP address", "other hosts TCP"}},
		"no access":  {func(s *survey) { s.cards = nil }, []string{"cannot be opened", "/dev/infiniband", "by RDMA not at all"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := equipped()
			test.change(s)
			d := examine(s)
			must(t, d.data("/dev/dax0.0"))
			reportSays(t, d.String(), test.says...)
		})
	}
}
