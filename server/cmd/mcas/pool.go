package main

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newPoolCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "pool",
		Short:   "Create, list, describe, grow, scrub and delete pools",
		Example: "  mcas pool create weights 4GiB\n  mcas pool list",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usageErrorf("expected create, list, info, grow, scrub or delete")
		},
	}
	cmd.AddCommand(
		newCreateCommand(),
		newScrubCommand(),
		clientCommand(&cobra.Command{
			Use: "list", Args: arguments(0, 0),
			Short:   "List the pools",
			Example: "  mcas pool list\n  mcas pool list --json",
		}, mcas.DefaultTimeout, listPools),
		clientCommand(&cobra.Command{
			Use: "info POOL", Args: arguments(1, 1),
			Short:   "Describe one pool",
			Example: "  mcas pool info weights --json",
		}, mcas.DefaultTimeout, describePool),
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

func newCreateCommand() *cobra.Command {
	cmd := clientCommand(&cobra.Command{
		Use: "create POOL SIZE", Args: arguments(2, 2),
		Short: "Create a pool of SIZE, such as 64M or 1.5G, rounded up to 32 MiB",
		Example: "  mcas pool create weights 4GiB\n  mcas pool create blocks 64GiB --evict --server a:11911,b:11911\n" +
			"  mcas pool create ledger 1GiB --replicas 3 --min-replicas 2",
	}, mcas.DefaultTimeout, createPool)
	cmd.Flags().Bool("evict", false, "make a cache pool, which drops the least recently used keys when it is full")
	addLayoutFlags(cmd, "1")
	return cmd
}

func addLayoutFlags(cmd *cobra.Command, defaultReplicas string) {
	cmd.Flags().Int("partitions", 0, "divide the pool into `N` partitions (default: one a shard, or by size with replicas)")
	cmd.Flags().Int("replicas", 0, "keep `N` copies, on different nodes of a cluster (default: "+defaultReplicas+")")
	cmd.Flags().Int("min-replicas", 0, "refuse a write while its partition has fewer than `N` current copies (default: "+defaultReplicas+")")
}

// layout returns 0 for a flag that was not given.
func (c *call) layout() (partitions, replicas, minReplicas int, err error) {
	count := func(name string) int {
		number, _ := c.Flags().GetInt(name) // addLayoutFlags has defined it.
		if c.Flags().Changed(name) && number < 1 {
			err = usageErrorf("--%s: expected a number above 0", name)
		}
		return number
	}
	partitions, replicas, minReplicas = count("partitions"), count("replicas"), count("min-replicas")
	return partitions, replicas, minReplicas, err
}

func createPool(c *call) error {
	size, err := parseSize(c.args[1])
	if err != nil {
		return err
	}
	partitions, replicas, minReplicas, err := c.layout()
	if err != nil {
		return err
	}
	options := []mcas.PoolOption{mcas.CreateOnly(), mcas.Partitions(partitions), mcas.Replicas(replicas), mcas.MinReplicas(minReplicas)}
	if evict, _ := c.Flags().GetBool("evict"); evict {
		options = append(options, mcas.Evict())
	}
	if err := c.connect(); err != nil {
		return err
	}
	pool, err := c.client.CreatePool(c.ctx, c.args[0], size, options...)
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
	return printPools(c, pools)
}

func describePool(c *call) error {
	return c.withPool(func(pool *mcas.Pool) error {
		info, err := pool.Info(c.ctx)
		if err != nil {
			return err
		}
		return printPools(c, []mcas.PoolInfo{info})
	}, mcas.ReadOnly())
}

func printPools(c *call, pools []mcas.PoolInfo) error {
	if c.json {
		return printPoolsJSON(c, pools)
	}
	table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "NAME\tSIZE\tUSED\tKEYS\tBACKEND\tMEDIUM\tSURVIVES\tEVICT\tPARTITIONS\tREPLICAS\tSTATE") // Flush reports any error.
	for _, pool := range pools {
		words := []string{
			pool.Backend, pool.Medium, pool.Survives, either(pool.Evict, "yes", "no"),
			countOrNone(pool.Partitions), replicasOf(pool), stateOf(pool),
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

func replicasOf(pool mcas.PoolInfo) string {
	if pool.MinReplicas > 1 {
		return fmt.Sprintf("%d,min=%d", pool.Replicas, pool.MinReplicas)
	}
	return countOrNone(pool.Replicas)
}

// stateOf says "ok", or all that is wrong with the pool.
func stateOf(pool mcas.PoolInfo) string {
	switch {
	case pool.Degraded == "":
		return cmp.Or(pool.Fault, "ok")
	case pool.Fault == "":
		return "degraded: " + pool.Degraded
	}
	return "degraded: " + pool.Degraded + "; " + pool.Fault
}

func countOrNone(count int) string { return either(count > 0, strconv.Itoa(count), "") }

func printPoolsJSON(c *call, pools []mcas.PoolInfo) error {
	for _, pool := range pools {
		fields := object{
			"size_bytes": pool.Size, "used_bytes": pool.Used, "keys": pool.Count,
			"backend": pool.Backend, "medium": pool.Medium, "survives": pool.Survives, "fault": pool.Fault,
			"evict": pool.Evict, "partitions": pool.Partitions, "replicas": pool.Replicas,
			"min_replicas": pool.MinReplicas, "degraded": pool.Degraded, "damaged_values": pool.Damaged,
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
