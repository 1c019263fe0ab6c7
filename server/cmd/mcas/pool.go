package main

import (
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newPoolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "pool",
		Short:   "Create, list, grow and delete pools",
		Example: "  mcas pool create weights 4GiB\n  mcas pool list",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return usageErrorf("expected create, list, grow or delete") },
	}
	cmd.AddCommand(
		clientCommand(&cobra.Command{
			Use: "create POOL SIZE", Args: arguments(2, 2),
			Short:   "Create a pool of SIZE, such as 64M or 1.5G, rounded up to 32 MiB",
			Example: "  mcas pool create weights 4GiB",
		}, mcas.DefaultTimeout, createPool),
		clientCommand(&cobra.Command{
			Use: "list", Args: arguments(0, 0),
			Short:   "List the shard's pools",
			Example: "  mcas pool list\n  mcas pool list --json",
		}, mcas.DefaultTimeout, listPools),
		clientCommand(&cobra.Command{
			Use: "grow POOL SIZE", Args: arguments(2, 2),
			Short:   "Enlarge a pool to SIZE, also while it is in use",
			Example: "  mcas pool grow weights 8GiB",
		}, mcas.DefaultTimeout, growPool),
		clientCommand(&cobra.Command{
			Use: "delete POOL", Args: arguments(1, 1),
			Short:   "Wipe and remove a pool that nobody has open",
			Example: "  mcas pool delete weights",
		}, longTimeout, deletePool),
	)
	return cmd
}

func createPool(c *call) error {
	size, err := parseSize(c.args[1])
	if err != nil {
		return err
	}
	if err := c.connect(); err != nil {
		return err
	}
	pool, err := c.client.CreatePool(c.ctx, c.args[0], size, mcas.CreateOnly())
	if err != nil {
		return err
	}
	return pool.Close(c.ctx)
}

func listPools(c *call) error {
	if err := c.connect(); err != nil {
		return err
	}
	pools, err := c.client.ListPools(c.ctx)
	if err != nil {
		return err
	}
	if c.json {
		return printPoolsJSON(c, pools)
	}
	table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "NAME\tSIZE\tUSED\tKEYS\tBACKEND\tMEDIUM\tSURVIVES\tSTATE") // Flush reports any error.
	for _, pool := range pools {
		words := []string{pool.Backend, pool.Medium, pool.Survives, "ok"}
		if pool.Fault != "" {
			words[3] = pool.Fault
		}
		for i, word := range words {
			if words[i] = status.Printable([]byte(word)); word == "" {
				words[i] = "-"
			}
		}
		_, _ = fmt.Fprintf(table, "%q\t%s\t%s\t%d\t%s\n",
			pool.Name, formatSize(pool.Size), formatSize(pool.Used), pool.Count, strings.Join(words, "\t"))
	}
	return table.Flush()
}

func printPoolsJSON(c *call, pools []mcas.PoolInfo) error {
	for _, pool := range pools {
		fields := object{
			"size_bytes": pool.Size, "used_bytes": pool.Used, "keys": pool.Count,
			"backend": pool.Backend, "medium": pool.Medium, "survives": pool.Survives, "fault": pool.Fault,
		}
		if err := printJSON(c.OutOrStdout(), fields.with("pool", pool.Name)); err != nil {
			return err
		}
	}
	return nil
}

func growPool(c *call) error {
	size, err := parseSize(c.args[1])
	if err != nil {
		return err
	}
	return c.withPool(func(pool *mcas.Pool) error { return pool.Grow(c.ctx, size) })
}

func deletePool(c *call) error {
	if err := c.connect(); err != nil {
		return err
	}
	return c.client.DeletePool(c.ctx, c.args[0])
}
