package machine

import (
	"io/fs"
	"math"
	"path"
	"strconv"
	"strings"
)

// serverMargin is left free below a cgroup's limit for the server's own buffers. The kernel kills a process that
// passes the limit, so it must not be reached.
const serverMargin = 32 << 20

// Memory says how much more of the machine's memory this process can fill with pools.
type Memory struct {
	Free uint64
	// Limit is the limit of the cgroup that leaves no more than Free. It is 0 if the machine itself has no more.
	Limit uint64
}

// FreeMemory returns what the machine, this process's cgroup and all of that one's ancestors have left. It counts
// cached files as free, and swap as nothing.
func FreeMemory(root fs.FS) Memory {
	least := Memory{Free: math.MaxUint64}
	kibibytes, known := numberAfter(read(root, "proc/meminfo"), "MemAvailable:")
	if known {
		least.Free = kibibytes << 10
	}
	for _, group := range memoryGroups(root) {
		memory, limited := group.memory(root)
		if limited && memory.Free < least.Free {
			least = memory
		}
	}
	return least
}

// numberAfter returns the number on the line that starts with name.
func numberAfter(text, name string) (number uint64, found bool) {
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) >= 2 && fields[0] == name {
			number, err := strconv.ParseUint(fields[1], 10, 64)
			return number, err == nil
		}
	}
	return 0, false
}

// cgroupVersion has the names that differ between the two versions of cgroups.
type cgroupVersion struct {
	limitFile, usageFile string
	// reclaimable names the lines of memory.stat that the kernel can free. Pages of tmpfs are in none of them.
	reclaimable []string
}

var (
	cgroupV1 = &cgroupVersion{"memory.limit_in_bytes", "memory.usage_in_bytes", []string{"total_inactive_file", "total_active_file"}}
	cgroupV2 = &cgroupVersion{"memory.max", "memory.current", []string{"inactive_file", "active_file", "slab_reclaimable"}}
)

type cgroup struct {
	*cgroupVersion
	folder string
}

// memoryGroups returns this process's cgroup and its ancestors, as far up as they are mounted.
func memoryGroups(root fs.FS) (groups []cgroup) {
	mounts := Mounts(root)
	for line := range strings.SplitSeq(read(root, "proc/self/cgroup"), "\n") {
		fields := strings.SplitN(line, ":", 3)
		if len(fields) < 3 {
			continue
		}
		controllers, own := fields[1], fields[2]
		for _, m := range mounts {
			switch {
			case m.Type == "cgroup2" && controllers == "":
				groups = append(groups, lineage(cgroupV2, m, own)...)
			case m.Type == "cgroup" && m.Has("memory") && strings.Contains(controllers, "memory"):
				groups = append(groups, lineage(cgroupV1, m, own)...)
			}
		}
	}
	return groups
}

// lineage returns the cgroups from the top of a mount down to own. A container's mount starts at its own cgroup.
func lineage(version *cgroupVersion, m Mount, own string) []cgroup {
	below, inside := strings.CutPrefix(own+"/", strings.TrimSuffix(m.Root, "/")+"/")
	if !inside || strings.HasPrefix(below, "../") {
		return nil
	}
	folder := strings.TrimPrefix(m.Path, "/")
	groups := []cgroup{{version, folder}}
	for name := range strings.FieldsFuncSeq(below, func(r rune) bool { return r == '/' }) {
		folder = path.Join(folder, name)
		groups = append(groups, cgroup{version, folder})
	}
	return groups
}

func (g cgroup) memory(root fs.FS) (_ Memory, limited bool) {
	limit, err := strconv.ParseUint(read(root, g.folder, g.limitFile), 10, 64)
	if err != nil { // Version 2 writes "max".
		return Memory{}, false
	}
	stat := read(root, g.folder, "memory.stat")
	// Version 1 also tells the limits of the ancestors that a container cannot see.
	inherited, known := numberAfter(stat, "hierarchical_memory_limit")
	if known {
		limit = min(limit, inherited)
	}
	used, _ := strconv.ParseUint(read(root, g.folder, g.usageFile), 10, 64)
	for _, name := range g.reclaimable {
		size, _ := numberAfter(stat, name)
		used -= min(used, size)
	}
	return Memory{Free: limit - min(limit, used+serverMargin), Limit: limit}, true
}
