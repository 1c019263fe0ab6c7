package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/config"
)

// call is one run of a command that talks to a server. It connects when it first needs to, so that a
// fault in the command line is reported first.
type call struct {
	*cobra.Command
	ctx     context.Context
	args    []string
	address string
	timeout time.Duration
	client  *mcas.Client
}

// clientCommand gives cmd the flags that name a server, and makes work its job.
func clientCommand(cmd *cobra.Command, timeout time.Duration, work func(*call) error) *cobra.Command {
	c := &call{Command: cmd, ctx: context.Background()}
	cmd.Flags().StringVar(&c.address, "server", fmt.Sprintf("%s:%d", config.DefaultAddr, config.DefaultPort),
		"the shard's `HOST:PORT`; shm://, rdma:// or tcp:// before it forces a transport")
	cmd.Flags().DurationVar(&c.timeout, "timeout", timeout, "the longest `TIME` that one request may take")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if c.address == "" {
			return usageErrorf("--server: the value is empty")
		}
		if c.timeout <= 0 {
			return usageErrorf("--timeout: expected a time above 0, such as 30s")
		}
		c.args = args
		defer func() {
			if c.client != nil {
				_ = c.client.Close()
			}
		}()
		return work(c)
	}
	return cmd
}

func (c *call) connect() (err error) {
	c.client, err = mcas.Connect(c.ctx, c.address, mcas.WithTimeout(c.timeout))
	return err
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
	// Closed here rather than with the connection, so that the next command can delete the pool.
	defer func() { _ = pool.Close(c.ctx) }()
	return work(pool)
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
