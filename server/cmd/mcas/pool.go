package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newPoolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pool",
		Short: "Create, list, grow and delete pools",
		Args:  cobra.NoArgs,
		RunE:  func(*cobra.Command, []string) error { return usageErrorf("expected create, list, grow or delete") },
	}
	cmd.AddCommand(
		clientCommand(&cobra.Command{
			Use: "create POOL SIZE", Args: arguments(2, 2),
			Short: "Create a pool of SIZE, such as 64M or 1.5G, rounded up to 32 MiB",
		}, mcas.DefaultTimeout, createPool),
		clientCommand(&cobra.Command{
			Use: "list", Args: arguments(0, 0),
			Short: "List the shard's pools",
		}, mcas.DefaultTimeout, listPools),
		clientCommand(&cobra.Command{
			Use: "grow POOL SIZE", Args: arguments(2, 2),
			Short: "Enlarge a pool to SIZE, also while it is in use",
		}, mcas.DefaultTimeout, growPool),
		clientCommand(&cobra.Command{
			Use: "delete POOL", Args: arguments(1, 1),
			Short: "Wipe and remove a pool that nobody has open",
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

func newStatsCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "stats", Args: arguments(0, 0),
		Short: "Print the shard's counters",
	}, mcas.DefaultTimeout, printStatistics)
}

func printStatistics(c *call) error {
	if err := c.connect(); err != nil {
		return err
	}
	counters, err := c.client.Statistics(c.ctx)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
	for _, name := range slices.Sorted(maps.Keys(counters)) {
		_, _ = fmt.Fprintf(table, "%s\t%d\n", status.Printable([]byte(name)), counters[name])
	}
	return table.Flush()
}
