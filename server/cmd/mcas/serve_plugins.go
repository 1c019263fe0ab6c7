package main

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"

	"github.com/mcas-go/mcas/server/ado/sandbox"
	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/config"
)

// preparePlugins returns nil for a shard without plugins. It loads them once, so that a bad one stops the start.
func preparePlugins(cfg *config.Config, shard int, log *slog.Logger) (*supervisor.Supervisor, error) {
	given := &cfg.Shards[shard]
	if len(given.ADOPlugins) == 0 {
		return nil, nil
	}
	settings := supervisor.Settings{
		Plugins: given.ADOPlugins, Params: given.ADOParams, MemoryLimit: uint64(given.ADOMemoryBytes),
		Policy: sandbox.Policy{Readable: absolute(given.ADOReadPaths), Hidden: absolute(privatePaths(cfg)), Cores: cfg.HostCores(shard)},
	}
	for _, port := range given.ADOConnectPorts {
		settings.Policy.ConnectPorts = append(settings.Policy.ConnectPorts, uint16(port))
	}
	if cfg.ADOPath != "" { // The original's host program, whose plugins lie beside it or in ../lib.
		settings.Folders = []string{cfg.ADOPath, filepath.Dir(cfg.ADOPath), filepath.Join(cfg.ADOPath, "../../lib")}
	}
	plugins, err := supervisor.New(settings, log)
	if err != nil {
		return nil, err
	}
	for _, lack := range sandbox.Missing() {
		log.Warn("the plugins' sandbox is incomplete", "reason", lack)
	}
	log.Info("plugins", "layers", given.ADOPlugins, "signals", given.ADOSignals)
	return plugins, nil
}

// tryPlugins is for when the storage exists, so that the sandbox can hide it, and the shards have their ports.
func tryPlugins(plugins *supervisor.Supervisor, ports []uint16) (err error) {
	if plugins == nil {
		return nil
	}
	for _, port := range ports {
		err = errors.Join(err, plugins.Forbid(port))
	}
	if err == nil {
		if err = plugins.Try(); err != nil {
			return fmt.Errorf("cannot run the plugins: %w", err)
		}
	}
	return err
}

// privatePaths returns what no plugin may read, wherever it lies.
func privatePaths(cfg *config.Config) (paths []string) {
	for _, shard := range cfg.Shards {
		for _, place := range shard.DAX {
			paths = append(paths, place.Path)
		}
	}
	if cfg.Security != nil && cfg.Security.KeyPath != "" {
		paths = append(paths, cfg.Security.KeyPath)
	}
	if cfg.File != "" {
		paths = append(paths, cfg.File)
	}
	return slices.Concat(paths, cfg.TokenPaths(), cfg.Cluster.SecretPaths())
}

func absolute(paths []string) (whole []string) {
	for _, path := range paths {
		if path, err := filepath.Abs(path); err == nil { // Without a working directory it leads nowhere.
			whole = append(whole, path)
		}
	}
	return whole
}

// forbidPlugins is for ports that were not known when the shards started.
func (s *server) forbidPlugins(ports []uint16) error {
	for _, plugins := range s.plugins {
		for _, port := range ports {
			if plugins == nil {
				break
			}
			if err := plugins.Forbid(port); err != nil {
				return err
			}
		}
	}
	return nil
}
