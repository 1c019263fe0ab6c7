// Package supervisor is the server's side of a plugin host's life: it finds the plugins, starts the process,
// logs its output, and kills it when it passes a limit.
package supervisor

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/ado/python"
	"github.com/mcas-go/mcas/server/ado/sandbox"
)

// Settings is a shard's configuration of plugins.
type Settings struct {
	Plugins []string
	Params  map[string]string
	// Folders are searched for a plugin that is named without one, after the working directory.
	Folders []string
	// Policy need not make the plugins' own files readable.
	Policy sandbox.Policy
	// MemoryLimit is in bytes. 0 means half of the machine's.
	MemoryLimit uint64
	// Executable is mcas. Empty means this process's.
	Executable string
}

// Supervisor starts the hosts of one shard. It is safe for concurrent use.
type Supervisor struct {
	executable string
	policy     sandbox.Policy
	setup      link.Setup
	log        *slog.Logger
}

// bundled maps our plugins' names, and the original's names for them, to ours.
var bundled = map[string]string{
	"passthru": "passthru", "libcomponent-adoplugin-passthru.so": "passthru",
	"versioning": "versioning", "libpersonality-example-versioning.so": "versioning",
	"tensor": "tensor",
}

// New finds the plugins. It loads none of them.
func New(settings Settings, log *slog.Logger) (*Supervisor, error) {
	s := &Supervisor{executable: settings.Executable, policy: settings.Policy, log: log}
	s.setup = link.Setup{Params: settings.Params, Network: len(s.policy.ConnectPorts) > 0, MemoryLimit: settings.MemoryLimit}
	if machine := new(unix.Sysinfo_t); s.setup.MemoryLimit == 0 && unix.Sysinfo(machine) == nil {
		s.setup.MemoryLimit = machine.Totalram * uint64(machine.Unit) / 2
	}
	if s.executable == "" {
		s.executable = "/proc/self/exe" // It is still this release after an upgrade has replaced the file.
	}
	s.policy.Readable = slices.Concat(s.policy.Readable, libraryFolders())
	var faults []error
	for _, name := range settings.Plugins {
		if err := s.add(name, settings.Folders); err != nil {
			faults = append(faults, fmt.Errorf("plugin %q: %w", name, err))
		}
	}
	return s, errors.Join(faults...)
}

// libraryFolders returns where a plugin may find libmcasclient.so and its other libraries.
func libraryFolders() []string {
	folders := slices.DeleteFunc(filepath.SplitList(os.Getenv("LD_LIBRARY_PATH")), func(folder string) bool { return !filepath.IsAbs(folder) })
	if executable, err := os.Executable(); err == nil {
		folders = append(folders, filepath.Join(executable, "../../lib"))
	}
	return folders
}

func (s *Supervisor) add(name string, folders []string) (err error) {
	plugin := link.Plugin{Name: name, Language: link.Native}
	file, class := name, ""
	if colon := strings.LastIndexByte(name, ':'); colon >= 0 && !strings.ContainsAny(name[colon:], "/") && !strings.Contains(name[colon:], ".so") {
		plugin.Language, file, class = link.Python, name[:colon], name[colon:]
	}
	switch {
	case bundled[name] != "":
		plugin.Language, plugin.Target = link.Bundled, bundled[name]
	case strings.HasSuffix(name, ".py"):
		return fmt.Errorf("name its class too, as in %s:MyPlugin", name)
	case class != "" && !strings.HasSuffix(file, ".py"):
		plugin.Target = name
	default:
		if file, err = findFile(file, folders); err != nil {
			return err
		}
		plugin.Target = file + class
		s.policy.Readable = append(s.policy.Readable, filepath.Dir(file), file)
	}
	if plugin.Language == link.Python && s.setup.Python == nil {
		interpreter, err := python.Find()
		if err != nil {
			return err
		}
		s.setup.Python, s.policy.Readable = &interpreter, append(s.policy.Readable, interpreter.Readable()...)
	}
	s.setup.Plugins = append(s.setup.Plugins, plugin)
	return nil
}

func findFile(name string, folders []string) (string, error) {
	places := []string{name}
	if !strings.Contains(name, "/") {
		for _, folder := range slices.Concat(folders, libraryFolders()) {
			places = append(places, filepath.Join(folder, name))
		}
	}
	for _, place := range places {
		if info, err := os.Stat(place); err == nil && info.Mode().IsRegular() {
			return filepath.Abs(place)
		}
	}
	return "", errors.New("there is no such file; name a shared library, FILE.py:Class, module:Class, passthru, versioning or tensor")
}

// Forbid fails if plugins may connect to port, which is one of the server's own.
func (s *Supervisor) Forbid(port uint16) error {
	if slices.Contains(s.policy.ConnectPorts, port) {
		return fmt.Errorf("ado_connect_ports has %d, where this server listens, so a plugin could reach every pool; give the two servers different ports", port)
	}
	return nil
}

// Try loads the plugins in a host with no pool, so that a bad one shows at the server's start.
func (s *Supervisor) Try() error { return s.newHost(link.TryLoading, ado.PoolInfo{}).Run(func() {}) }

// TellOfDeletion starts a host only to tell the plugins that their pool is going. It blocks.
func (s *Supervisor) TellOfDeletion(pool ado.PoolInfo) error {
	return s.newHost(link.TellOfDeletion, pool).Run(func() {})
}
