// Package metrics serves a server's figures to Prometheus, and its health to whatever supervises it.
package metrics

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mcas-go/mcas/internal/version"
	"github.com/mcas-go/mcas/server/shard"
)

// The listener has no authentication, and shares the process's descriptors and the shards' time.
const (
	maxScrapes     = 4
	maxConnections = 128
	maxHeaderBytes = 16 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 2 * time.Minute
)

// Options says where to listen, and what to offer.
type Options struct {
	Listen string // HOST:PORT
	Pprof  bool
	Log    *slog.Logger
}

// Server answers /metrics, /healthz and /readyz. It reports a server that is starting until Serving is called.
type Server struct {
	address     netip.AddrPort
	http        *http.Server
	connections atomic.Int32
	shards      *watcher
	registry    *prometheus.Registry
}

// Listen starts to answer at once, so that a long recovery does not look like a dead process.
func Listen(options Options) (*Server, error) {
	listener, err := listen(options.Listen)
	if err != nil {
		return nil, fmt.Errorf("cannot listen for metrics on %s: %w", options.Listen, err)
	}
	s := &Server{address: listener.Addr().(*net.TCPAddr).AddrPort(), shards: newWatcher(), registry: prometheus.NewRegistry()}
	s.http = &http.Server{
		Handler: s.routes(options), ErrorLog: slog.NewLogLogger(options.Log.Handler(), slog.LevelWarn), ConnState: s.limitConnections,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
	}
	go func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			options.Log.Error("metrics and health checks have stopped", "error", err)
		}
	}()
	return s, nil
}

// listen keeps an IPv4 address to IPv4, as a shard does. Go would take 0.0.0.0 to mean IPv6 as well.
func listen(hostPort string) (*net.TCPListener, error) {
	address, err := net.ResolveTCPAddr("tcp", hostPort)
	if err != nil {
		return nil, err
	}
	if address.IP.To4() != nil {
		return net.ListenTCP("tcp4", address)
	}
	return net.ListenTCP("tcp", address)
}

// Address returns where the server listens.
func (s *Server) Address() netip.AddrPort { return s.address }

// Serving hands over the shards, which are running or about to.
func (s *Server) Serving(shards []*shard.Shard) { s.shards.serve(shards) }

// Stopping takes the shards back. Once it has returned, they may be closed.
func (s *Server) Stopping() { s.shards.stop() }

// Close stops answering.
func (s *Server) Close() error {
	s.Stopping()
	return s.http.Close()
}

func (s *Server) limitConnections(conn net.Conn, state http.ConnState) {
	if state == http.StateNew && s.connections.Add(1) > maxConnections {
		_ = conn.Close() // It is counted out when its first read fails.
	} else if state == http.StateClosed {
		s.connections.Add(-1)
	}
}

func (s *Server) routes(options Options) http.Handler {
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "mcas_build_info", Help: "Always 1. The labels name the release and its compiler.",
		ConstLabels: prometheus.Labels{"version": version.Version, "goversion": runtime.Version()},
	})
	build.Set(1)
	s.registry.MustRegister(collector{s.shards}, build, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{
		MaxRequestsInFlight: maxScrapes, ErrorHandling: promhttp.ContinueOnError,
		ErrorLog: slog.NewLogLogger(options.Log.Handler(), slog.LevelWarn),
	}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		state := s.shards.health()
		answer(w, len(state.silent) == 0, state)
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		state := s.shards.health()
		answer(w, len(state.silent) == 0 && state.phase == serving, state)
	})
	if options.Pprof { // Not the command line, which may hold a whole configuration.
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return mux
}

func answer(w http.ResponseWriter, good bool, state health) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	if !good {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_, _ = io.WriteString(w, state.String()+"\n") // Nobody is left to tell of a failure.
}
