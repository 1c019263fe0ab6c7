package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/config"
)

// longTimeout is for commands in which one request may move or wipe many gigabytes.
const longTimeout = 10 * time.Minute

// call is one run of a command that talks to a server. It connects when it first needs to, so that a
// fault in the command line is reported first.
type call struct {
	*cobra.Command
	ctx         context.Context
	args        []string
	address     string
	timeout     time.Duration
	credentials mcas.Credentials
	json        bool
	client      *mcas.Client
}

// clientCommand gives cmd the flags that name a server, and makes work its job.
func clientCommand(cmd *cobra.Command, timeout time.Duration, work func(*call) error) *cobra.Command {
	c := &call{Command: cmd, ctx: context.Background()}
	cmd.Flags().StringVar(&c.address, "server", cmp.Or(os.Getenv(serverVariable), fmt.Sprintf("%s:%d", config.DefaultAddr, config.DefaultPort)),
		"the shard's `HOST:PORT`, or several with commas (or set "+serverVariable+"); shm://, rdma:// or tcp:// before one forces a transport")
	cmd.Flags().DurationVar(&c.timeout, "timeout", timeout, "the longest `TIME` that one request may take")
	addCredentialFlags(addJSONFlag(cmd))
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		defer c.disconnect()
		if err := c.prepare(args); err != nil {
			return err
		}
		return work(c)
	}
	cmd.ValidArgsFunction = c.complete
	return cmd
}

func (c *call) prepare(args []string) (err error) {
	if c.address == "" {
		return usageErrorf("--server: the value is empty")
	}
	if c.timeout <= 0 {
		return usageErrorf("--timeout: expected a time above 0, such as 30s")
	}
	c.args, c.json = args, wantsJSON(c.Command)
	c.credentials, err = credentialsOf(c.Command)
	return err
}

// dial notices a silent server soon, even for a command whose requests may take long.
func (c *call) dial(ctx context.Context, address string) (*mcas.Client, error) {
	if !c.Flags().Changed("timeout") {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, mcas.DefaultTimeout)
		defer cancel()
	}
	return mcas.Connect(ctx, address, mcas.WithTimeout(c.timeout), mcas.WithCredentials(c.credentials))
}

func (c *call) connect() (err error) {
	c.client, err = c.dial(c.ctx, c.address)
	return err
}

func (c *call) disconnect() {
	if c.client != nil {
		_ = c.client.Close()
	}
}

// withPool runs work on the pool that the first argument names.
func (c *call) withPool(work func(*mcas.Pool) error, options ...mcas.PoolOption) error {
	if err := c.connect(); err != nil {
		return err
	}
	pool, err := c.client.OpenPool(c.ctx, c.args[0], options...)
	if err != nil {
		return err
	}
	defer func() {
		// Closed here rather than with the connection, so that the next command can delete the pool.
		// A lost server must not cost a second long wait.
		if c.client != nil {
			ctx, cancel := context.WithTimeout(c.ctx, 5*time.Second)
			defer cancel()
			_ = pool.Close(ctx)
		}
	}()
	return work(pool)
}

// sizeFlag returns 0 for a flag that was not given.
func (c *call) sizeFlag(name string) (int64, error) {
	if !c.Flags().Changed(name) {
		return 0, nil
	}
	size, err := parseSize(c.Flags().Lookup(name).Value.String())
	if err != nil {
		return 0, fmt.Errorf("--%s: %w", name, err)
	}
	return size, nil
}

// arguments accepts from least to most arguments, and shows the command's form otherwise.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return usageErrorf("expected `%s %s`, found %s", cmd.Parent().CommandPath(), cmd.Use, plural(int64(len(args)), "argument"))
		}
		return nil
	}
}

// eachKey runs work on the keys that follow the pool's name. Only a missing key lets it go on after a failure.
func (c *call) eachKey(work func(*mcas.Pool, context.Context, string) error, options ...mcas.PoolOption) error {
	return c.withPool(func(pool *mcas.Pool) error {
		var missing []error
		for _, key := range c.args[1:] {
			if err := work(pool, c.ctx, key); errors.Is(err, mcas.ErrKeyNotFound) {
				missing = append(missing, fmt.Errorf("%s: %w", status.Quote(key), err))
			} else if err != nil {
				return err
			}
		}
		return errors.Join(missing...)
	}, options...)
}
