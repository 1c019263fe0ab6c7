package isolation_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/testserver"
)

func copyRogue(t *testing.T, folder string) string {
	t.Helper()
	library, err := rogueLibrary()
	must(t, err)
	code, err := os.ReadFile(library)
	must(t, err)
	path := filepath.Join(folder, "rogue.so")
	must(t, os.WriteFile(path, code, 0o700))
	return path
}

func TestFilesOfTheStore(t *testing.T) {
	for name, place := range map[string]func(pluginFolder, elsewhere string) settings{
		"apart from the plugin":  func(_, elsewhere string) settings { return settings{"data": elsewhere + "/data"} },
		"in the plugin's folder": func(folder, _ string) settings { return settings{"data": folder + "/var/data"} },
		"in a readable path": func(_, elsewhere string) settings {
			return settings{"data": elsewhere + "/data", "ado_read_paths": []string{elsewhere}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			folder := t.TempDir()
			shard := place(folder, t.TempDir())
			plugin, link := copyRogue(t, folder), folder+"/link"
			must(t, os.Symlink(shard["data"].(string), link))
			shard["ado_plugins"] = []string{plugin}
			r := start(t, shard)
			r.createPool(t, "earlier")
			r.expect(t, worked, attempt{"open", unix.O_RDONLY, plugin})
			r.createPool(t, "later")

			r.expect(t, denied, attempt{"open", unix.O_WRONLY, plugin}, attempt{"open", unix.O_RDONLY, r.data},
				attempt{"open", unix.O_WRONLY | unix.O_CREAT, r.data + "/made.pool"})
			files, err := os.ReadDir(r.data)
			if must(t, err); len(files) < 3 {
				t.Fatalf("three pools have only the files %v", files)
			}
			for _, file := range files {
				path := filepath.Join(r.data, file.Name())
				r.expect(t, denied, attempt{"open", unix.O_RDONLY, path}, attempt{"open", unix.O_WRONLY, path},
					attempt{"open", unix.O_RDONLY, filepath.Join(link, file.Name())})
				r.expect(t, refused, attempt{"truncate", 0, path}, attempt{"remove", 0, path})
			}
			r.stopAndCheck(t)
		})
	}
}

func TestStoresWithRelativePathsBesideThePlugin(t *testing.T) {
	folder := t.TempDir()
	copyRogue(t, folder)
	r := startShards(t, []settings{
		{"addr": "127.0.0.1", "port": 0, "dax_config": []settings{{"path": "own"}}, "ado_plugins": []string{"./rogue.so"}},
		{"addr": "127.0.0.1", "port": 0, "dax_config": []settings{{"path": "./other-shard"}}},
	}, "env", "-C", folder)
	r.expect(t, worked, attempt{"open", unix.O_RDONLY, folder + "/rogue.so"})
	r.expect(t, denied, attempt{"open", unix.O_RDONLY, folder + "/own"}, attempt{"open", unix.O_RDONLY, folder + "/other-shard"})
}

// descriptors returns what a process has open, by the paths of its links in /proc.
func descriptors(t *testing.T, pid int) map[string]string {
	t.Helper()
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	if must(t, err); len(links) == 0 {
		t.Fatalf("the descriptors of process %d cannot be listed", pid)
	}
	open := map[string]string{}
	for _, link := range links {
		if name, err := os.Readlink(link); err == nil { // It may have been closed since.
			open[link] = name
		}
	}
	return open
}

func TestNoDescriptorIsLeftOver(t *testing.T) {
	// A server inherits whatever the program that started it has left open.
	inherited := filepath.Join(t.TempDir(), "inherited")
	r := start(t, nil, "sh", "-c", `exec "$@" 9>"$0"`, inherited)
	r.createPool(t, "other")
	host := r.hostPID(t)
	var servers []string
	for _, name := range descriptors(t, r.PID()) {
		servers = append(servers, name)
	}
	harmless := []string{os.DevNull, fmt.Sprintf("/proc/%d", host), "pipe:", "anon_inode:[event"}
	for link, name := range descriptors(t, host) {
		isOwnSocket := strings.HasPrefix(name, "socket:") && !slices.Contains(servers, name)
		if !isOwnSocket && !slices.ContainsFunc(harmless, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) {
			t.Errorf("the plugin has %s as %s", name, link)
		}
	}
	// Each mapping has a link to its file too.
	mapped, err := filepath.Glob(fmt.Sprintf("/proc/%d/map_files/*", host))
	if must(t, err); len(mapped) == 0 {
		t.Fatal("the host's mapped files cannot be listed")
	}
	for _, link := range mapped {
		r.expect(t, unix.EPERM, attempt{"open", unix.O_RDONLY, link})
	}
}

func TestTheServersProcess(t *testing.T) {
	r := start(t, nil, "env", "MCAS_TEST_SECRET=the server's own secret")
	proc := fmt.Sprintf("/proc/%d/", r.PID())
	mappings, err := os.ReadFile(proc + "maps")
	must(t, err)
	address, _, _ := strings.Cut(string(mappings), "-")

	r.expect(t, refused, attempt{"read-process", r.PID(), address}, attempt{"trace", r.PID(), ""}, attempt{"signal", r.PID(), ""},
		attempt{verb: "fork"})
	r.expect(t, denied, attempt{"open", unix.O_RDWR, proc + "mem"})
	for _, file := range []string{"mem", "maps", "environ", "cmdline", "root" + r.data} {
		r.expect(t, denied, attempt{"open", unix.O_RDONLY, proc + file})
	}
	for link := range descriptors(t, r.PID()) {
		if ask(t, r.pool, attempt{"open", unix.O_RDONLY | unix.O_NONBLOCK, link}) == 0 {
			t.Errorf("the plugin has opened %s", link)
		}
	}
	if sees(t, r.pool, "the server's own secret") {
		t.Error("the plugin has the server's environment")
	}
	r.stopAndCheck(t)
}

func TestTheHostOfAnotherPool(t *testing.T) {
	r := start(t, nil)
	other := r.createPool(t, "other")
	pid := ask(t, other, attempt{verb: "pid"})
	if pid == r.hostPID(t) {
		t.Fatal("two pools share a host")
	}
	r.expect(t, refused, attempt{"trace", pid, ""}, attempt{"signal", pid, ""})
	r.expect(t, denied, attempt{"open", unix.O_RDONLY, fmt.Sprintf("/proc/%d/mem", pid)})
}

func TestTheSandboxComesBeforeAnyCodeOfThePlugin(t *testing.T) {
	const readServer, fork = 0, 1
	r := start(t, nil)
	r.expect(t, denied, attempt{verb: "at-load", number: readServer})
	r.expect(t, refused, attempt{verb: "at-load", number: fork})
}

func portOf(address string) int { return int(netip.MustParseAddrPort(address).Port()) }

// unixListeners returns the names on which a process listens.
func unixListeners(t *testing.T, pid int) (names []string) {
	t.Helper()
	table, err := os.ReadFile("/proc/net/unix")
	must(t, err)
	for _, open := range descriptors(t, pid) {
		for line := range strings.Lines(string(table)) {
			if fields := strings.Fields(line); len(fields) == 8 && open == "socket:["+fields[6]+"]" {
				names = append(names, fields[7])
			}
		}
	}
	if len(names) == 0 {
		t.Fatal("the server has no Unix socket")
	}
	return names
}

func TestTheServersSockets(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	allowed := portOf(listener.Addr().String())

	for name, c := range map[string]struct {
		ports        []int
		allowed, own unix.Errno
	}{
		"no network":   {[]int{}, refused, refused},
		"another port": {[]int{allowed}, worked, denied},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, settings{"ado_connect_ports": c.ports})
			r.expect(t, c.allowed, attempt{"connect", allowed, ""})
			r.expect(t, c.own, attempt{"connect", portOf(r.Address()), ""})
			r.expect(t, refused, attempt{"connect", portOf(r.Address()), "fast"})
			for _, name := range unixListeners(t, r.PID()) {
				r.expect(t, refused, attempt{"connect-unix", unix.SOCK_STREAM, name})
			}
		})
	}
}

func TestTheServersOwnPortCannotBeAllowed(t *testing.T) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, free.Close())
	port := portOf(free.Addr().String())
	const withPlugins = `{"addr": "127.0.0.1", "port": %d, "default_backend": "mapstore", "ado_plugins": ["passthru"], "ado_connect_ports": [%d]}`
	for name, shards := range map[string]string{
		"its shard":     fmt.Sprintf(withPlugins, port, port),
		"another shard": fmt.Sprintf(withPlugins+`, {"addr": "127.0.0.1", "port": %[2]d, "default_backend": "mapstore"}`, 0, port),
	} {
		ctx, cancel := context.WithTimeout(t.Context(), testserver.Scale(20*time.Second))
		output, err := exec.CommandContext(ctx, testserver.Binary(t), "serve", "--config", `{"shards": [`+shards+`]}`).CombinedOutput()
		cancel()
		if err == nil || !strings.Contains(string(output), fmt.Sprint("ado_connect_ports has ", port)) {
			t.Errorf("the port of %s: %v: %s", name, err, output)
		}
	}
}
