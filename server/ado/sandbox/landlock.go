package sandbox

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	readFile   = unix.LANDLOCK_ACCESS_FS_READ_FILE | unix.LANDLOCK_ACCESS_FS_EXECUTE
	readFolder = readFile | unix.LANDLOCK_ACCESS_FS_READ_DIR

	ruleNetPort = 2 // LANDLOCK_RULE_NET_PORT
)

// systemPaths is what language runtimes and numerical libraries read.
var systemPaths = []string{
	"/usr", "/lib", "/lib32", "/lib64", "/bin", "/etc",
	"/etc/resolv.conf", "/etc/hosts", "/etc/localtime", // often links that lead out of /etc
	"/sys/devices/system/cpu", "/sys/devices/system/node", "/sys/kernel/mm/transparent_hugepage", "/sys/kernel/mm/hugepages",
	"/proc/cpuinfo", "/proc/meminfo", "/proc/stat",
	"/dev/zero", "/dev/random", "/dev/urandom",
}

// A ruleset collects what stays allowed. It uses the system calls directly, because only one thread
// is to be restricted, and because a rule must be made from a descriptor that followed no link.
type ruleset struct {
	fd     int
	hidden []string // absolute, and free of links
}

// restrictAccess applies as much of p to the calling thread as that version of Landlock can.
func restrictAccess(p Policy, version int) error {
	if version < landlockFiles {
		return nil
	}
	handled := handledAccess(version)
	fd, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, uintptr(unsafe.Pointer(&handled)), unsafe.Sizeof(handled), 0)
	if errno != 0 {
		return fmt.Errorf("create a Landlock ruleset: %w", errno)
	}
	rules := ruleset{fd: int(fd)}
	defer unix.Close(rules.fd)
	if err := rules.allowFiles(p); err != nil {
		return err
	}
	if version >= landlockTCP {
		for _, port := range p.ConnectPorts {
			if err := rules.allowPort(port); err != nil {
				return err
			}
		}
	}
	if _, _, errno := unix.Syscall(unix.SYS_LANDLOCK_RESTRICT_SELF, fd, 0, 0); errno != 0 {
		return fmt.Errorf("apply the Landlock ruleset: %w", errno)
	}
	return nil
}

// handledAccess returns all that a version can refuse.
func handledAccess(version int) unix.LandlockRulesetAttr {
	handled := unix.LandlockRulesetAttr{Handled_access_fs: unix.LANDLOCK_ACCESS_FS_REFER - 1}
	if version >= landlockRefer {
		handled.Handled_access_fs |= unix.LANDLOCK_ACCESS_FS_REFER
	}
	if version >= landlockTruncate {
		handled.Handled_access_fs |= unix.LANDLOCK_ACCESS_FS_TRUNCATE
	}
	if version >= landlockTCP {
		handled.Handled_access_net = unix.LANDLOCK_ACCESS_NET_BIND_TCP | unix.LANDLOCK_ACCESS_NET_CONNECT_TCP
	}
	if version >= landlockIoctl {
		handled.Handled_access_fs |= unix.LANDLOCK_ACCESS_FS_IOCTL_DEV
	}
	if version >= landlockScopes {
		handled.Scoped = unix.LANDLOCK_SCOPE_ABSTRACT_UNIX_SOCKET | unix.LANDLOCK_SCOPE_SIGNAL
	}
	return handled
}

func (r *ruleset) allowFiles(p Policy) error {
	for _, path := range p.Hidden {
		resolved, err := resolve(path)
		if err != nil {
			return fmt.Errorf("hide %q from plugins: %w", path, err)
		}
		r.hidden = append(r.hidden, resolved)
	}
	for _, path := range slices.Concat(systemPaths, p.Readable) {
		resolved, err := resolve(path)
		if err == nil {
			err = r.allowTree(resolved)
		}
		if err != nil && !unreachable(err) {
			return fmt.Errorf("let plugins read %q: %w", path, err)
		}
	}
	return errors.Join(
		r.allowPath(executable, unix.O_CLOEXEC, readFile),
		r.allowPath(os.DevNull, unix.O_CLOEXEC, unix.LANDLOCK_ACCESS_FS_READ_FILE|unix.LANDLOCK_ACCESS_FS_WRITE_FILE),
		// A rule names an inode, and /proc makes a new one for a folder that has dropped out of the
		// cache. This descriptor stays open for good to prevent that.
		r.allowPath("/proc/self", 0, readFolder),
	)
}

// allowPath makes one rule. Its descriptor is left to the coming exec, to close or to keep.
func (r *ruleset) allowPath(path string, flags int, access uint64) error {
	fd, err := unix.Open(path, unix.O_PATH|flags, 0)
	if err == nil {
		err = r.allowDescriptor(fd, access)
	}
	if err != nil {
		return fmt.Errorf("let plugins use %s: %w", path, err)
	}
	return nil
}

// allowTree allows reading path and what lies below it, except for the hidden paths. Landlock has no
// exceptions, so a folder above a hidden path gives way to its children.
func (r *ruleset) allowTree(path string) error {
	if slices.ContainsFunc(r.hidden, func(hidden string) bool { return contains(hidden, path) }) {
		return nil
	}
	if !slices.ContainsFunc(r.hidden, func(hidden string) bool { return contains(path, hidden) }) {
		return r.allowWhole(path)
	}
	children, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	for _, child := range children {
		if err := r.allowTree(filepath.Join(path, child.Name())); err != nil && !unreachable(err) {
			return err
		}
	}
	return nil
}

func (r *ruleset) allowWhole(path string) error {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil {
		return err
	}
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFLNK:
		return nil // it works if its target is allowed, as any link in an allowed folder does
	case unix.S_IFDIR:
		return r.allowDescriptor(fd, readFolder)
	default:
		return r.allowDescriptor(fd, readFile)
	}
}

func (r *ruleset) allowDescriptor(fd int, access uint64) error {
	rule := unix.LandlockPathBeneathAttr{Allowed_access: access, Parent_fd: int32(fd)}
	return r.add(unix.LANDLOCK_RULE_PATH_BENEATH, unsafe.Pointer(&rule))
}

func (r *ruleset) allowPort(port uint16) error {
	rule := struct{ access, port uint64 }{unix.LANDLOCK_ACCESS_NET_CONNECT_TCP, uint64(port)}
	if err := r.add(ruleNetPort, unsafe.Pointer(&rule)); err != nil {
		return fmt.Errorf("let plugins connect to port %d: %w", port, err)
	}
	return nil
}

func (r *ruleset) add(kind uintptr, rule unsafe.Pointer) error {
	if _, _, errno := unix.Syscall6(unix.SYS_LANDLOCK_ADD_RULE, uintptr(r.fd), kind, uintptr(rule), 0, 0, 0); errno != 0 {
		return fmt.Errorf("add a Landlock rule: %w", errno)
	}
	return nil
}

// resolve returns an absolute path without links. An end that cannot be reached is kept as it is,
// so that a folder is hidden before it is made.
func resolve(path string) (string, error) {
	if path == "" {
		return "", fs.ErrNotExist
	}
	if !filepath.IsAbs(path) {
		folder, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = folder + "/" + path // Join would take ".." before the links
	}
	resolved, err := filepath.EvalSymlinks(path)
	if !unreachable(err) {
		return resolved, err
	}
	parent, name := filepath.Split(strings.TrimRight(path, "/"))
	resolved, err = resolve(parent)
	return filepath.Join(resolved, name), err
}

// unreachable reports whether err is about a path that a plugin could not open with a rule either.
func unreachable(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EACCES) || errors.Is(err, unix.ENOTDIR)
}

// contains reports whether path is folder or lies below it.
func contains(folder, path string) bool {
	return path == folder || strings.HasPrefix(path, strings.TrimSuffix(folder, "/")+"/")
}
