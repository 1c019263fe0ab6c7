// Package machine reads what Linux says of the storage and the memory that a server can count on.
//
// Its functions take the root of the file system, so that a test can describe hardware that it lacks. What cannot be
// read counts as absent.
package machine

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Root is this machine's own file system.
var Root = os.DirFS("/")

func read(root fs.FS, parts ...string) string {
	text, _ := fs.ReadFile(root, path.Join(parts...))
	return strings.TrimSpace(string(text))
}

// DeviceNumber writes a device's number as /proc and /sys do.
func DeviceNumber(device uint64) string {
	return fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device))
}

// Mount is a mounted file system.
type Mount struct {
	Device  string // a DeviceNumber
	Root    string // the folder of the file system that appears at Path
	Path    string
	Type    string
	Options []string // the file system's own
}

// Mounts returns what this process has mounted.
func Mounts(root fs.FS) []Mount { return parseMounts(read(root, "proc/self/mountinfo")) }

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace

func parseMounts(mountinfo string) (mounts []Mount) {
	for line := range strings.SplitSeq(mountinfo, "\n") {
		fields := strings.Split(line, " ")
		if len(fields) < 10 {
			continue
		}
		last := len(fields) - 1 // The fields in the middle vary in number.
		mounts = append(mounts, Mount{
			Device: fields[2], Root: unescape(fields[3]), Path: unescape(fields[4]),
			Type: fields[last-2], Options: strings.Split(fields[last], ","),
		})
	}
	return mounts
}

// Has reports whether the file system has any of the options.
func (m Mount) Has(options ...string) bool {
	return slices.ContainsFunc(options, func(option string) bool { return slices.Contains(m.Options, option) })
}

// LocalLockOption returns the mount option that hides a folder's locks from the other hosts that share it, or "".
func LocalLockOption(mounts []Mount, device string) string {
	for _, m := range mounts {
		// These are the options of NFS, Lustre and SMB.
		for _, option := range []string{"nolock", "local_lock=all", "local_lock=flock", "localflock", "nobrl"} {
			if m.Device == device && m.Has(option) {
				return option
			}
		}
	}
	return ""
}
