package machine

import (
	"io/fs"
	"path"
	"slices"
	"strings"
)

// IsPersistent reports whether a device is memory that keeps what the processor has flushed when the power goes. The
// device is given as its link in sysfs, such as sys/dev/char/252:0 or sys/dev/block/259:0.
//
// DAX alone does not say so: the kernel also makes DAX devices of CXL memory and of DRAM that firmware sets aside,
// and it accepts MAP_SYNC on a volatile NVDIMM region.
func IsPersistent(root fs.FS, link string) bool {
	target, err := fs.ReadLink(root, link)
	if err != nil {
		return false
	}
	device := path.Join(path.Dir(link), target)
	members, _ := fs.ReadDir(root, path.Join(device, "slaves"))
	if len(members) == 0 {
		return isInPersistentRegion(root, device)
	}
	// It is a volume of the device mapper.
	for _, member := range members {
		if !IsPersistent(root, path.Join(device, "slaves", member.Name())) {
			return false
		}
	}
	return true
}

// isInPersistentRegion looks at all of a device's ancestors, because the region's distance depends on the kind of
// device, and on whether the kernel has DAX devices on a bus or in a class.
func isInPersistentRegion(root fs.FS, device string) bool {
	var facts []string
	for folder := device; strings.HasPrefix(folder, "sys/devices/"); folder = path.Dir(folder) {
		facts = append(facts, strings.Fields(read(root, folder, "uevent"))...)
	}
	// A region of virtio-pmem is its host's page cache, which only a request to the host makes durable.
	return slices.Contains(facts, "DEVTYPE=nd_pmem") && !slices.Contains(facts, "DRIVER=virtio_pmem")
}
