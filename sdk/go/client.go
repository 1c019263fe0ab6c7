package mcas

import (
	"context"
	"os"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/transport/verbs"
	"github.com/mcas-go/mcas/internal/wire"
)

// DefaultTimeout bounds a call unless WithTimeout says otherwise.
const DefaultTimeout = 30 * time.Second

// A request's header holds its timeout in 32 bits of milliseconds.
const longestTimeout = (1<<32 - 1) * time.Millisecond

// Client is a connection to one shard.
type Client struct {
	address       address
	timeout       time.Duration
	credentials   *Credentials // until Connect has loaded them; like proof, a pointer, which printing a Client does not follow
	proof         *proof
	session       atomic.Pointer[session]
	dialing       chan struct{} // held by whoever starts or ends a session
	lanes         lanes
	operations    operations
	closed        atomic.Bool
	domains       verbs.Domains
	registrations registrations
	lastHandle    atomic.Uint32
	lastView      atomic.Uint64
}

// Option changes how a Client works.
type Option func(*Client)

// WithTimeout bounds each call, from its start to its last byte. It must be above zero.
func WithTimeout(timeout time.Duration) Option {
	return func(c *Client) { c.timeout = min(timeout, longestTimeout) }
}

// Connect connects to the shard at address. Plain "host:port" takes the fastest transport that works;
// "shm://", "rdma://" or "tcp://" before it insists on one. If nothing listens there, Connect fails at once with
// ErrUnreachable. RDMA is not encrypted, so with TLS it is used only if the address insists.
func Connect(ctx context.Context, address string, options ...Option) (*Client, error) {
	c := &Client{timeout: DefaultTimeout, credentials: new(CredentialsFrom(os.Getenv)), dialing: make(chan struct{}, 1)}
	c.lanes.init()
	c.operations.init()
	for _, option := range options {
		option(c)
	}
	if c.timeout <= 0 {
		return nil, errorf(ErrInvalid, "the timeout must be above zero, not %v", c.timeout)
	}
	var err *Error
	if c.address, err = parseAddress(address); err != nil {
		return nil, err
	}
	loaded, err := c.credentials.load(c.address.host)
	if c.proof, c.credentials = &loaded, nil; err != nil {
		return nil, err
	}
	call := c.begin(ctx)
	l, err := c.takeLane(&call)
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	c.lanes.giveBack(l)
	return c, nil
}

// Transport returns the transport in use: "shm", "rdma" or "tcp".
func (c *Client) Transport() string { return c.session.Load().transport }

// Close ends the connection, which closes its pools. Calls in progress fail with ErrCanceled. Closing
// twice fails with ErrInvalid.
func (c *Client) Close() error {
	if c.closed.Swap(true) {
		return errClientClosed
	}
	c.lanes.close()
	c.dialing <- struct{}{}
	defer func() { <-c.dialing }()
	if s := c.session.Load(); s != nil {
		s.leave()
	}
	c.registrations.close()
	c.domains.Close()
	return nil
}

// Statistics returns the shard's counters by name. They start at zero when the server starts.
func (c *Client) Statistics(ctx context.Context) (map[string]uint64, error) {
	var reply wire.Statistics
	if err := c.control(ctx, nil, controlOp(wire.OpStatistics, nil), &reply); err != nil {
		return nil, err
	}
	counters := make(map[string]uint64, len(reply.Counters))
	for _, counter := range reply.Counters {
		counters[counter.Name] = counter.Value
	}
	return counters, nil
}
