package machine

import (
	"fmt"
	"io/fs"
	"reflect"
	"strings"
	"testing"
	"testing/fstest"
)

const mib = 1 << 20

// tree makes a file system of texts. A text that starts with "-> " is a link.
func tree(texts map[string]string) fstest.MapFS {
	root := fstest.MapFS{}
	for name, text := range texts {
		target, isLink := strings.CutPrefix(text, "-> ")
		root[name] = &fstest.MapFile{Data: []byte(target)}
		if isLink {
			root[name].Mode = fs.ModeSymlink
		}
	}
	return root
}

func TestOnlyAnNVDIMMRegionIsPersistent(t *testing.T) {
	const (
		nvdimm   = "devices/LNXSYSTM:00/LNXSYBUS:00/ACPI0012:00/ndbus0/region0"
		volatile = "devices/LNXSYSTM:00/LNXSYBUS:00/ACPI0012:00/ndbus0/region1"
		cxl      = "devices/platform/ACPI0017:00/root0/decoder0.0/region2"
		virtio   = "devices/pci0000:00/0000:00:04.0/virtio1"
	)
	texts := map[string]string{
		"sys/" + nvdimm + "/uevent":                   "DEVTYPE=nd_pmem\nDRIVER=nd_region\nMODALIAS=nd:t2\n",
		"sys/" + volatile + "/uevent":                 "DEVTYPE=nd_volatile\nDRIVER=nd_region\nMODALIAS=nd:t2\n",
		"sys/" + cxl + "/uevent":                      "DEVTYPE=cxl_region\nDRIVER=cxl_region\n",
		"sys/" + virtio + "/uevent":                   "DRIVER=virtio_pmem\n",
		"sys/" + virtio + "/ndbus1/region3/uevent":    "DEVTYPE=nd_pmem\nDRIVER=nd_region\n",
		"sys/devices/virtual/block/dm-0/slaves/pmem0": "-> ../../../../../" + nvdimm + "/pfn0.1/block/pmem0",
		"sys/devices/virtual/block/dm-1/slaves/pmem0": "-> ../../../../../" + nvdimm + "/pfn0.1/block/pmem0",
		"sys/devices/virtual/block/dm-1/slaves/pmem1": "-> ../../../../../" + volatile + "/pfn1.1/block/pmem1",
	}
	for device, want := range map[string]bool{
		nvdimm + "/dax0.1/dax0.0":                true, // on the bus
		nvdimm + "/dax0.1/dax/dax0.0":            true, // in the class, as before Linux 5.1
		nvdimm + "/pfn0.1/block/pmem0/pmem0p1":   true,
		"devices/virtual/block/dm-0":             true,
		"devices/virtual/block/dm-1":             false,
		volatile + "/dax1.1/dax1.0":              false,
		volatile + "/pfn1.1/block/pmem1":         false,
		cxl + "/dax_region2/dax2.0":              false,
		"devices/platform/hmem.0/dax4.0":         false,
		virtio + "/ndbus1/region3/dax3.1/dax3.0": false,
	} {
		texts["sys/dev/char/252:0"] = "-> ../../" + device
		if IsPersistent(tree(texts), "sys/dev/char/252:0") != want {
			t.Errorf("%s: persistent should be %t", device, want)
		}
	}
	if IsPersistent(tree(nil), "sys/dev/char/252:0") {
		t.Error("a device is taken for persistent on a machine without /sys")
	}
}

func TestFreeMemoryIsTheLeastThatAnyLimitLeaves(t *testing.T) {
	const (
		v1 = "40 30 0:35 /docker/abc /sys/fs/cgroup/memory ro master:1 - cgroup cgroup rw,memory\n"
		v2 = "30 25 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw,nsdelegate\n"
	)
	size := func(mebibytes int) string { return fmt.Sprintln(mebibytes * mib) }
	for name, test := range map[string]struct {
		mounts, own string
		files       map[string]string
		want        Memory
	}{
		"no limit":                  {v2, "0::/a", map[string]string{"a/memory.max": "max\n"}, Memory{Free: 1024 * mib}},
		"a limit above the machine": {v2, "0::/a", map[string]string{"a/memory.max": size(4096)}, Memory{Free: 1024 * mib}},
		"a container, whose cache is free and whose tmpfs is not": {v2, "0::/", map[string]string{
			"memory.max": size(512), "memory.current": size(500),
			"memory.stat": "file " + size(400) + "shmem " + size(100) + "inactive_file " + size(200) + "active_file " + size(100),
		}, Memory{312*mib - serverMargin, 512 * mib}},
		"an ancestor that others fill": {v2, "0::/a/b", map[string]string{
			"a/memory.max": size(512), "a/memory.current": size(400), "a/b/memory.max": size(256), "a/b/memory.current": size(10),
		}, Memory{112*mib - serverMargin, 512 * mib}},
		"over the limit":       {v2, "0::/", map[string]string{"memory.max": size(64), "memory.current": size(65)}, Memory{0, 64 * mib}},
		"outside of the mount": {v2, "0::/../b", map[string]string{"memory.max": size(64)}, Memory{Free: 1024 * mib}},
		"version 1, below a hidden ancestor": {v1, "5:cpu:/other\n4:memory:/docker/abc", map[string]string{
			"memory/memory.limit_in_bytes": "9223372036854771712\n", "memory/memory.usage_in_bytes": size(100),
			"memory/memory.stat": "hierarchical_memory_limit " + size(256) + "total_inactive_file " + size(50),
		}, Memory{206*mib - serverMargin, 256 * mib}},
	} {
		texts := map[string]string{
			"proc/meminfo": "MemTotal: 2097152 kB\nMemAvailable:    1048576 kB\n", "proc/self/mountinfo": test.mounts, "proc/self/cgroup": test.own,
		}
		for file, text := range test.files {
			texts["sys/fs/cgroup/"+file] = text
		}
		got := FreeMemory(tree(texts))
		if got != test.want {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
}

const someMounts = `50 30 0:50 / /mnt/a\040b rw shared:1 - nfs4 host:/a rw,vers=4.2,local_lock=none` + "\n" +
	"51 30 0:51 / /mnt/c rw - nfs host:/c rw,vers=3,nolock,local_lock=all\n" +
	"30 25 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n"

func TestLocalLocksAreNoticed(t *testing.T) {
	mounts := parseMounts(someMounts)
	want := Mount{Device: "0:50", Root: "/", Path: "/mnt/a b", Type: "nfs4", Options: []string{"rw", "vers=4.2", "local_lock=none"}}
	if !reflect.DeepEqual(mounts[0], want) {
		t.Errorf("got %+v, want %+v", mounts[0], want)
	}
	if LocalLockOption(mounts, "0:50") != "" || LocalLockOption(mounts, "0:51") != "nolock" {
		t.Error("only the second mount keeps its locks to itself")
	}
}

func FuzzFreeMemory(f *testing.F) {
	f.Add(someMounts, "0::/", "1000000000", "inactive_file 5")
	f.Fuzz(func(t *testing.T, mounts, own, number, stat string) {
		got := FreeMemory(tree(map[string]string{
			"proc/meminfo": "MemAvailable: 1048576 kB", "proc/self/mountinfo": "\n" + mounts, "proc/self/cgroup": "\n" + own,
			"sys/fs/cgroup/memory.max": "\n" + number, "sys/fs/cgroup/memory.current": "\n" + number, "sys/fs/cgroup/memory.stat": "\n" + stat,
		}))
		if got.Free > 1024*mib || got.Limit != 0 && got.Free > got.Limit {
			t.Fatalf("got %+v, which is more than there is", got)
		}
	})
}
