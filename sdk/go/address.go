package mcas

import (
	"context"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/status"
)

const (
	transportSHM  = "shm"
	transportRDMA = "rdma"
	transportTCP  = "tcp"
)

// address is where a shard listens, and how to reach it.
type address struct {
	forced string // a transport, or empty for the best one
	host   string
	port   uint16
}

func parseAddress(text string) (address, *Error) {
	var a address
	rest := text
	if scheme, after, found := strings.Cut(text, "://"); found {
		a.forced, rest = strings.ToLower(scheme), after
		switch a.forced {
		case transportSHM, transportRDMA, transportTCP:
		default:
			return a, errorf(ErrInvalid, "address %s names an unknown transport; use host:port, shm://, rdma:// or tcp://", status.Quote(text))
		}
	}
	host, portText, err := net.SplitHostPort(rest)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || port == 0 || !plausibleHost(host) {
		return a, errorf(ErrInvalid, "address %s is not host:port, such as 127.0.0.1:11911 or [::1]:11911", status.Quote(text))
	}
	a.host, a.port = host, uint16(port)
	return a, nil
}

func plausibleHost(host string) bool {
	const longestName = 253
	return host != "" && len(host) <= longestName &&
		!strings.ContainsFunc(host, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' })
}

func (a address) String() string { return net.JoinHostPort(a.host, strconv.Itoa(int(a.port))) }

func (a address) resolve(c *call) ([]netip.Addr, *Error) {
	if ip, err := netip.ParseAddr(a.host); err == nil {
		return []netip.Addr{ip}, nil
	}
	ctx, cancel := context.WithTimeout(c.ctx, c.remaining())
	defer cancel()
	var ips []netip.Addr
	var err error
	done := make(chan struct{})
	go func() { // aside, so that an interruption or Close ends the wait
		defer close(done)
		ips, err = net.DefaultResolver.LookupNetIP(ctx, "ip", a.host)
	}()
	if ended := c.awaitClosed(done); ended != nil {
		return nil, ended
	}
	if err != nil {
		if ended := c.ended(clock.Now()); ended != nil {
			return nil, ended
		}
		return nil, errorf(ErrUnreachable, "cannot resolve %s: %v", a.host, err)
	}
	return ips, nil
}
