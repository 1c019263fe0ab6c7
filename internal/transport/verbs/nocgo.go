//go:build !cgo

package verbs

import (
	"errors"
	"net/netip"

	"github.com/mcas-go/mcas/internal/transport"
)

var errNoCgo = errors.New("this program was built with CGO_ENABLED=0, and RDMA needs cgo")

// Load reports why RDMA cannot be used.
func Load() error { return errNoCgo }

// Cards fails.
func Cards() ([]Card, error) { return nil, errNoCgo }

// Domains has nothing to hold.
type Domains struct{}

// Close does nothing.
func (*Domains) Close() {}

// Dial fails.
func (*Domains) Dial(netip.AddrPort, func(fd int) error) (transport.Remote, error) {
	return nil, errNoCgo
}

// Listener is never made.
type Listener struct{}

// Listen fails.
func Listen(netip.Addr) (*Listener, error) { return nil, errNoCgo }

// Port is 0.
func (*Listener) Port() uint16 { return 0 }

// Accept fails.
func (*Listener) Accept() (transport.Remote, error) { return nil, errNoCgo }

// Stop does nothing.
func (*Listener) Stop() {}

// Close does nothing.
func (*Listener) Close() {}
