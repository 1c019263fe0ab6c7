package main

import (
	"io"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/mcas-go/mcas/server/metrics"
	"github.com/mcas-go/mcas/server/shard"
)

// observers are told when the server is ready and when it stops.
type observers struct {
	metrics      *metrics.Server // or nil
	notifySocket string          // systemd's, or empty
	log          *slog.Logger
}

// startObservers comes before the storage opens, so that health checks are answered while pools recover.
func (s *server) startObservers() (_ *observers, err error) {
	o := &observers{notifySocket: os.Getenv("NOTIFY_SOCKET"), log: s.log}
	given := s.cfg.Metrics
	if given == nil {
		return o, nil
	}
	if o.metrics, err = metrics.Listen(metrics.Options{Listen: given.Listen, Pprof: given.Pprof, Log: s.log}); err != nil {
		return nil, err
	}
	address := o.metrics.Address()
	s.log.Info("metrics", "address", address, "pprof", given.Pprof)
	if !address.Addr().IsLoopback() {
		s.log.Warn("anyone who can reach the metrics can see the pools' names and sizes", "address", address, "pprof", given.Pprof)
	}
	return o, nil
}

func (o *observers) ports() []uint16 {
	if o.metrics == nil {
		return nil
	}
	return []uint16{o.metrics.Address().Port()}
}

func (o *observers) serving(shards []*shard.Shard, node clusterNode) {
	if o.metrics != nil && node.gossip != nil {
		o.metrics.InCluster(node.gossip, node.replication)
	}
	if o.metrics != nil {
		o.metrics.Serving(shards)
	}
	o.notify("READY=1")
}

// stopping returns when the shards may be closed.
func (o *observers) stopping() {
	if o.metrics != nil {
		o.metrics.Stopping()
	}
	o.notify("STOPPING=1")
}

func (o *observers) close() {
	if o.metrics != nil {
		_ = o.metrics.Close() // The process is about to end.
	}
}

// notify sends a datagram of the sd_notify protocol. Go reads a leading "@" as systemd means it.
func (o *observers) notify(state string) {
	if o.notifySocket == "" {
		return
	}
	conn, err := net.Dial("unixgram", o.notifySocket)
	if err == nil {
		defer conn.Close()
		_ = conn.SetWriteDeadline(time.Now().Add(5 * time.Second)) // It fails only on a closed socket.
		_, err = io.WriteString(conn, state)
	}
	if err != nil {
		o.log.Warn("cannot tell the service manager", "state", state, "error", err)
	}
}
