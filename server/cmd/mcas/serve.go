package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// serve runs the shards until a signal comes, or the process exitWith ends.
func serve(cmd *cobra.Command, cfg *config.Config, exitWith int) error {
	signal.Ignore(syscall.SIGPIPE, syscall.SIGXFSZ) // A closed log or a size limit is no reason to die.
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	if exitWith != 0 {
		go func() {
			awaitExit(exitWith)
			stop()
		}()
	}
	// A shard that polls never gives its place up, so I/O and the collector need places of their own.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(cfg.Shards)+2))
	level := slog.LevelInfo
	if cfg.DebugLevel > 0 {
		level = slog.LevelDebug
	}
	log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))

	shards, err := startShards(cfg, log)
	if err == nil {
		for _, s := range shards {
			_, _ = fmt.Fprintln(cmd.OutOrStdout(), "listening on", s.Address())
		}
		err = runShards(ctx, stop, shards)
	}
	return errors.Join(err, eachAtOnce(len(shards), func(i int) error {
		if shards[i] == nil {
			return nil
		}
		return shards[i].Close()
	}))
}

func eachAtOnce(n int, work func(i int) error) error {
	errs := make([]error, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { errs[i] = work(i) })
	}
	group.Wait()
	return errors.Join(errs...)
}

func startShards(cfg *config.Config, log *slog.Logger) ([]*shard.Shard, error) {
	shards := make([]*shard.Shard, len(cfg.Shards))
	plugins, ports := make([]*supervisor.Supervisor, len(shards)), make([]uint16, len(shards))
	err := eachAtOnce(len(shards), func(i int) (err error) {
		settings, log := &cfg.Shards[i], log.With("shard", i)
		if plugins[i], err = preparePlugins(cfg, i, log); err != nil {
			return err
		}
		address, err := net.ResolveTCPAddr("tcp", settings.Listen())
		if err != nil {
			return fmt.Errorf("cannot listen on %q: %w", settings.Listen(), err)
		}
		ip := address.AddrPort().Addr().Unmap()
		shards[i], err = shard.New(shard.Options{
			Address: netip.AddrPortFrom(ip, uint16(address.Port)), Core: settings.Core, Log: log,
			RDMA: rdmaChoice(cfg, settings), Plugins: plugins[i], Signals: settings.ADOSignals,
			Storage: func(waker pmem.Waker) (*catalog.Catalog, error) { return openStorage(settings, waker, log) },
		})
		if err != nil {
			return err
		}
		if ports[i] = shards[i].Address().Port(); !ip.IsLoopback() {
			log.Warn("anyone who can reach this address can read and change every pool", "address", shards[i].Address())
		}
		return nil
	})
	if err != nil {
		return shards, err
	}
	return shards, eachAtOnce(len(shards), func(i int) error { return tryPlugins(plugins[i], ports) })
}

func rdmaChoice(cfg *config.Config, settings *config.Shard) shard.RDMA {
	switch {
	case cfg.NetProviders == "sockets":
		return shard.RDMAOff
	case cfg.NetProviders == "verbs" || config.IsRDMADevice(settings.Net):
		return shard.RDMARequired
	}
	return shard.RDMAIfPossible
}

func runShards(ctx context.Context, stop func(), shards []*shard.Shard) error {
	stopped := make(chan struct{})
	context.AfterFunc(ctx, func() {
		stop() // A second signal ends the process at once.
		for _, s := range shards {
			s.Stop()
		}
		close(stopped)
	})
	defer func() { <-stopped }()
	return eachAtOnce(len(shards), func(i int) error {
		defer stop()
		return shards[i].Run()
	})
}

// awaitExit returns when the process has ended.
func awaitExit(pid int) {
	if fd, err := unix.PidfdOpen(pid, 0); err == nil {
		for {
			if n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, -1); n > 0 {
				return
			}
		}
	}
	for !errors.Is(unix.Kill(pid, 0), unix.ESRCH) {
		time.Sleep(200 * time.Millisecond)
	}
}
