// Package mcastest runs a real MCAS server for your tests.
//
// The server is the program that MCAS_TEST_BINARY names. Without that, it is built from the version of MCAS that
// your module requires, and kept in Go's build cache.
package mcastest

import (
	"context"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// Server is a child process on a free loopback port. It and its data go when the test ends, and its log is shown
// if the test has failed.
type Server struct {
	t       testing.TB
	process *testserver.Server
}

// Start starts a server and waits until it listens. Flags are further arguments of `mcas serve`, such as
// "--ado", "tensor".
func Start(t testing.TB, flags ...string) *Server {
	t.Helper()
	return &Server{t, testserver.Start(t, testserver.Options{Flags: flags})}
}

// Address returns the server's host and port, which a restart keeps.
func (s *Server) Address() string { return s.process.Address() }

// Connect returns a client that is closed when the test ends.
func (s *Server) Connect(options ...mcas.Option) *mcas.Client {
	s.t.Helper()
	client, err := mcas.Connect(context.Background(), s.Address(), options...)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { _ = client.Close() }) // The test may have closed it.
	return client
}

// Kill ends the server with SIGKILL, if it runs.
func (s *Server) Kill() { s.process.Kill() }

// Restart kills the server, and starts it again on the same data.
func (s *Server) Restart() {
	s.t.Helper()
	s.process.Restart()
}
