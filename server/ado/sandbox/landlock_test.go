package sandbox

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// makeTree returns a folder with a store inside a plugin's folder, and links that lead to it.
func makeTree(t *testing.T) string {
	t.Helper()
	root := t.TempDir()
	for _, name := range []string{"plugin/code", "plugin/lib/more", "plugin/var/note", "plugin/var/data/pool", "plugin/var/data2/file", "plugin/key", "elsewhere/file"} {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(root, name)), 0o700))
		check(t, os.WriteFile(filepath.Join(root, name), []byte("text"), 0o600))
	}
	for link, target := range map[string]string{
		"plugin/to-data": "var/data", "plugin/lib/to-pool": "../var/data/pool", "plugin/up": "..", "plugin/to-code": "code",
		"plugin/loop": "loop", "store": "plugin/var/data", "to-plugin": "plugin",
	} {
		check(t, os.Symlink(target, filepath.Join(root, link)))
	}
	return root
}

func TestHiddenPathsInsideReadableOnes(t *testing.T) {
	needKernel(t, landlockFiles)
	root := makeTree(t)
	want := outcomes{
		"plugin/code": worked, "plugin/to-code": worked, "plugin/lib": worked, "plugin/lib/more": worked,
		"plugin/var/note": worked, "plugin/var/data2/file": worked,
		"plugin/var/data": denied, "plugin/var/data/pool": denied, "plugin/to-data/pool": denied, "plugin/lib/to-pool": denied,
		"store/pool": denied, "plugin/key": denied, "elsewhere/file": denied, "plugin/up/elsewhere/file": denied,
	}
	opens := map[string]opening{}
	for path := range want {
		opens[path] = opening{Path: path}
	}
	for name, policy := range map[string]Policy{
		"absolute":      {Readable: []string{root + "/plugin"}, Hidden: []string{root + "/plugin/var/data/", root + "/plugin/key"}},
		"through links": {Readable: []string{"to-plugin"}, Hidden: []string{"store", "store/../../key"}},
		"named as well": {Readable: []string{"plugin", "store", "store/pool", "plugin/lib/to-pool", "plugin/key"}, Hidden: []string{"store", "plugin/key"}},
		"missing":       {Readable: []string{"plugin", "", "no/such", "plugin/code/below"}, Hidden: []string{"store", "plugin/key", "not/yet"}},
	} {
		t.Run(name, func(t *testing.T) {
			c := child{Policy: policy, Opens: opens}
			cmd := c.command(t)
			cmd.Dir = root
			c.start(t, cmd).expect(t, want)
		})
	}
}

func TestFilesUnderEachVersionOfLandlock(t *testing.T) {
	needKernel(t, landlockFiles)
	root := makeTree(t)
	code, parent := root+"/plugin/code", fmt.Sprintf("/proc/%d/", os.Getpid())
	opens := map[string]opening{
		"read": {code, unix.O_RDONLY}, "own maps": {"/proc/self/maps", unix.O_RDONLY}, "random": {"/dev/urandom", unix.O_RDONLY},
		"discard": {os.DevNull, unix.O_WRONLY | unix.O_CREAT | unix.O_TRUNC},
		"outside": {root + "/elsewhere/file", unix.O_RDONLY}, "parent's memory": {parent + "mem", unix.O_RDONLY},
		"parent's command": {parent + "cmdline", unix.O_RDONLY}, "own memory": {"/proc/self/mem", unix.O_RDWR},
		"write": {code, unix.O_WRONLY}, "create": {root + "/plugin/new", unix.O_WRONLY | unix.O_CREAT},
		"nameless": {root + "/plugin", unix.O_RDWR | unix.O_TMPFILE},
		"truncate": {code, unix.O_RDONLY | unix.O_TRUNC}, "truncate with no access": {code, unix.O_ACCMODE | unix.O_TRUNC},
	}
	for version := range landlockScopes + 1 {
		want := outcomes{
			"read": worked, "own maps": worked, "random": worked, "discard": worked,
			"outside": denied, "parent's memory": denied, "parent's command": denied, "own memory": denied,
			"write": denied, "create": denied, "nameless": denied, "truncate": refused, "truncate with no access": refused,
		}
		if version == 0 {
			want = outcomes{"read": worked, "outside": worked, "write": refused, "create": refused, "nameless": refused, "truncate": refused}
		}
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			child{Policy: Policy{Readable: []string{root + "/plugin"}}, Landlock: &version, Opens: opens}.run(t).expect(t, want)
		})
	}
}

func TestConnectsOnlyToItsPorts(t *testing.T) {
	needKernel(t, landlockTCP)
	listen := func() *net.TCPAddr {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		check(t, err)
		t.Cleanup(func() { _ = listener.Close() })
		return listener.Addr().(*net.TCPAddr)
	}
	listed, other := listen(), listen()
	c := child{
		Policy: Policy{ConnectPorts: []uint16{uint16(listed.Port)}},
		Dials:  map[string]string{"listed": listed.String(), "by name": fmt.Sprint("localhost:", listed.Port), "other": other.String()},
	}
	c.run(t).expect(t, outcomes{"listed": refused, "other": refused})
	c.Network = true
	c.run(t).expect(t, outcomes{"listed": worked, "by name": worked, "other": denied})
	c.Landlock = new(landlockTCP - 1)
	c.run(t).expect(t, outcomes{"listed": worked, "other": worked})
}

func TestSignalsAreScopedWithoutSeccomp(t *testing.T) {
	needKernel(t, landlockScopes)
	c := child{NoSeccomp: true, Attempts: "forbidden"}
	c.run(t).expect(t, outcomes{"kill": refused, "tgkill": refused})
}
