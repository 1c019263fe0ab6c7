package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/version"
	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/shard"
)

// server is the shards of one process.
type server struct {
	cfg         *config.Config
	credentials *config.Credentials
	log         *slog.Logger
	out         io.Writer
	plugins     []*supervisor.Supervisor // by shard; nil for one that has none
	stopBegan   time.Time
}

func newLog(to io.Writer, cfg *config.Config) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.LevelInfo}
	if cfg.DebugLevel > 0 {
		options.Level = slog.LevelDebug
	}
	if cfg.LogFormat == config.JSONLog {
		return slog.New(slog.NewJSONHandler(to, options))
	}
	return slog.New(slog.NewTextHandler(to, options))
}

// serve runs the shards until a signal comes, or the process exitWith ends.
func (s *server) serve(exitWith int) error {
	signal.Ignore(syscall.SIGPIPE, syscall.SIGXFSZ) // A closed log or a size limit is no reason to die.
	signaled, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	ctx, cancel := context.WithCancelCause(signaled)
	stop := func() {
		cancel(errors.New("an error")) // If it is stopping already, the first reason stays.
		restoreSignals()
	}
	defer stop()
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP) // It is never stopped, since one during the last sync would end the process.
	go func() {
		for range hangups {
			s.reload()
		}
	}()
	if exitWith != 0 {
		go func() {
			awaitExit(exitWith)
			cancel(fmt.Errorf("process %d of --exit-with has ended", exitWith))
		}()
	}
	// A shard that polls never gives its place up, so I/O and the collector need places of their own.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), len(s.cfg.Shards)+2))

	s.log.Info("starting", "version", version.Version, "pid", os.Getpid(), "shards", len(s.cfg.Shards))
	observers, err := s.startObservers()
	if err != nil {
		return err
	}
	defer observers.close()
	shards, err := s.startShards(observers.ports()...)
	if err == nil {
		err = s.serveShards(ctx, stop, shards, observers)
	}
	closeErr := eachAtOnce(len(shards), func(i int) error {
		if shards[i] == nil {
			return nil
		}
		return shards[i].Close()
	})
	if !s.stopBegan.IsZero() {
		s.log.Info("stopped", "pools_synced", closeErr == nil, "seconds", time.Since(s.stopBegan).Round(time.Millisecond).Seconds())
	}
	return errors.Join(err, closeErr)
}

func (s *server) reload() {
	if s.cfg.Security == nil {
		s.log.Info("SIGHUP changes nothing, since the server has no tokens or certificates")
		return
	}
	warnings, err := s.cfg.ReloadCredentials(s.credentials)
	for _, warning := range warnings {
		s.log.Warn(warning)
	}
	if err != nil {
		s.log.Error("cannot reload the tokens and certificates, so the old ones stay", "error", err)
		return
	}
	s.log.Info("reloaded the tokens and certificates")
}

func (s *server) serveShards(ctx context.Context, stop func(), shards []*shard.Shard, observers *observers) error {
	node, err := s.joinCluster(shards)
	if err == nil {
		err = s.forbidPlugins(node.ports())
	}
	if err == nil {
		observers.serving(shards, node)
		s.announce(shards, observers, node)
	} else {
		stop() // The shards run all the same, because leaving the cluster needs them.
	}
	defer node.release()
	return errors.Join(err, runShards(ctx, stop, shards, func() {
		s.stopBegan = time.Now()
		s.log.Info("stopping", "reason", context.Cause(ctx).Error())
		observers.stopping()
		node.leave()
	}))
}

// announce tells a program that started the server which ports it got.
func (s *server) announce(shards []*shard.Shard, observers *observers, node clusterNode) {
	for i, started := range shards {
		s.log.Info("listening", "shard", i, "address", started.Address())
		_, _ = fmt.Fprintln(s.out, "listening on", started.Address())
	}
	if observers.metrics != nil {
		_, _ = fmt.Fprintln(s.out, "metrics on", observers.metrics.Address())
	}
	if node.gossip != nil {
		_, _ = fmt.Fprintln(s.out, "gossip on", node.gossip.Address())
	}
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

// runShards calls beforeStop when ctx ends, while the shards still run.
func runShards(ctx context.Context, stop func(), shards []*shard.Shard, beforeStop func()) error {
	stopped := make(chan struct{})
	context.AfterFunc(ctx, func() {
		stop() // A second signal ends the process at once.
		beforeStop()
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
