package mcas

import (
	"context"
	"os"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/transport/verbs"
)

// DefaultTimeout bounds a call unless WithTimeout says otherwise.
const DefaultTimeout = 30 * time.Second

// A request's header holds its timeout in 32 bits of milliseconds.
const longestTimeout = (1<<32 - 1) * time.Millisecond

// Client is a connection to one shard, or to several.
type Client struct {
	address       address
	timeout       time.Duration
	proof         *proof // a pointer, which printing a Client does not follow
	session       atomic.Pointer[session]
	dialing       chan struct{} // held by whoever starts or ends a session
	lanes         lanes
	operations    operations
	closed        atomic.Bool
	domains       *verbs.Domains
	registrations *registrations
	lastHandle    atomic.Uint32
	lastView      atomic.Uint64

	members members
	// For a member that has part of a cache pool: whether it seems dead.
	down, probing atomic.Bool
}

// Option changes how Connect sets up a Client.
type Option func(*clientOptions)

type clientOptions struct {
	timeout     time.Duration
	credentials Credentials
}

// WithTimeout bounds each call, from its start to its last byte. It must be above zero.
func WithTimeout(timeout time.Duration) Option {
	return func(o *clientOptions) { o.timeout = min(timeout, longestTimeout) }
}

func newClient(rs *registrations, domains *verbs.Domains) *Client {
	c := &Client{registrations: rs, domains: domains, dialing: make(chan struct{}, 1)}
	c.lanes.init()
	c.operations.init()
	return c
}

// Connect connects to the shard at address. Plain "host:port" takes the fastest transport that works;
// "shm://", "rdma://" or "tcp://" before it insists on one. If nothing listens there, Connect fails at once with
// ErrUnreachable. RDMA is not encrypted, so with TLS it is used only if the address insists.
//
// With several addresses, parted by commas, the client spreads each pool that it creates over them all. Their order
// does not matter, and it is enough for Connect that one of them answers.
func Connect(ctx context.Context, address string, options ...Option) (*Client, error) {
	o := clientOptions{timeout: DefaultTimeout, credentials: CredentialsFrom(os.Getenv)}
	for _, option := range options {
		option(&o)
	}
	if o.timeout <= 0 {
		return nil, errorf(ErrInvalid, "the timeout must be above zero, not %v", o.timeout)
	}
	addresses, err := parseAddresses(address)
	if err != nil {
		return nil, err
	}
	loaded, err := o.credentials.load()
	if err != nil {
		return nil, err
	}
	c := newClient(new(registrations), new(verbs.Domains))
	c.timeout, c.proof = o.timeout, &loaded
	if err := c.connect(ctx, addresses); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

// Transport returns the transport in use: "shm", "rdma" or "tcp". Of several, it is that of the first address that
// has answered.
func (c *Client) Transport() string { return c.someSession().transport }

// Close ends the connections, which closes their pools. Calls in progress fail with ErrCanceled. Closing
// twice fails with ErrInvalid.
func (c *Client) Close() error {
	if c.closed.Swap(true) {
		return errClientClosed
	}
	c.members.close()
	c.registrations.close()
	c.domains.Close()
	return nil
}

// hangUp ends a member's connections.
func (c *Client) hangUp() {
	c.closed.Store(true)
	c.lanes.close()
	c.dialing <- struct{}{}
	defer func() { <-c.dialing }()
	if s := c.session.Load(); s != nil {
		s.leave()
	}
}
