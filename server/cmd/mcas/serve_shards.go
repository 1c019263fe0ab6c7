package main

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"

	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// startShards returns the shards that have started even with an error, and nil for the others.
// No plugin may connect to a shard's port, or to one of ownPorts.
func (s *server) startShards(ownPorts ...uint16) ([]*shard.Shard, error) {
	shards := make([]*shard.Shard, len(s.cfg.Shards))
	s.plugins = make([]*supervisor.Supervisor, len(shards))
	err := eachAtOnce(len(shards), func(i int) (err error) {
		log := s.log.With("shard", i)
		if s.plugins[i], err = preparePlugins(s.cfg, i, log); err == nil {
			shards[i], err = s.startShard(i, s.plugins[i], log)
		}
		return err
	})
	if err != nil {
		return shards, err
	}
	for _, started := range shards {
		ownPorts = append(ownPorts, started.Address().Port())
	}
	return shards, eachAtOnce(len(shards), func(i int) error { return tryPlugins(s.plugins[i], ownPorts) })
}

func (s *server) startShard(i int, plugins *supervisor.Supervisor, log *slog.Logger) (*shard.Shard, error) {
	settings := &s.cfg.Shards[i]
	address, err := net.ResolveTCPAddr("tcp", settings.Listen())
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %q: %w", settings.Listen(), err)
	}
	ip := address.AddrPort().Addr().Unmap()
	started, err := shard.New(shard.Options{
		Address: netip.AddrPortFrom(ip, uint16(address.Port)), Core: settings.Core, Log: log,
		RDMA: rdmaChoice(s.cfg, settings), Plugins: plugins, Signals: settings.ADOSignals,
		Security: s.cfg.ShardSecurity(i, s.credentials), Limits: s.cfg.ShardLimits(), Scrub: s.cfg.ShardScrub(),
		Storage: func(waker pmem.Waker) (*catalog.Catalog, error) { return openStorage(settings, waker, log) },
	})
	if err != nil {
		return nil, err
	}
	for _, warning := range exposures(s.cfg, i, ip, config.HasRDMADevice()) {
		log.Warn(warning, "address", started.Address())
	}
	return started, nil
}

// exposures says what a shard that listens on ip leaves unprotected.
func exposures(cfg *config.Config, i int, ip netip.Addr, hasRDMA bool) (warnings []string) {
	switch {
	case ip.IsLoopback():
	case !cfg.Authenticates(i):
		warnings = append(warnings, `anyone who can reach this address can read and change every pool; use --token-file, or "identities"`)
	case !cfg.UsesTLS(i):
		warnings = append(warnings, `tokens and data cross the network in the clear; use --tls-cert, or "cert_path"`)
	}
	choice := rdmaChoice(cfg, &cfg.Shards[i])
	if cfg.UsesTLS(i) && (choice == shard.RDMARequired || choice == shard.RDMAIfPossible && hasRDMA && !ip.IsLoopback()) {
		warnings = append(warnings, `RDMA is authenticated but not encrypted; "allow_rdma": false turns it off`)
	}
	return warnings
}

func rdmaChoice(cfg *config.Config, settings *config.Shard) shard.RDMA {
	switch {
	case cfg.NetProviders == "sockets" || cfg.Security != nil && !cfg.Security.AllowRDMA:
		return shard.RDMAOff
	case cfg.NetProviders == "verbs" || config.IsRDMADevice(settings.Net):
		return shard.RDMARequired
	}
	return shard.RDMAIfPossible
}
