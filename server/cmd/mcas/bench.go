package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/load"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const (
	maxBenchClients  = 1024
	maxBenchDuration = time.Hour
	maxBenchValue    = 1 << 30
)

type benchOptions struct {
	workloads, sizes []string
	poolSize         string
	plan             load.Plan
}

func newBenchCommand() *cobra.Command {
	var o benchOptions
	cmd := clientCommand(&cobra.Command{
		Use: "bench", Args: arguments(0, 0),
		Short: "Measure the throughput, fairness and latency of running servers",
		Long: "Load running shards with synchronous clients: one run for each workload and size, with replies checked.\n" +
			"Each run creates a pool on every shard and deletes it, also after Ctrl-C. Invocations expect the plugin passthru.",
		Example: "  mcas bench\n  mcas bench --workload get --size 16..128KiB --duration 2s\n" +
			"  mcas bench --workload put-direct,get-direct --size 128KiB --server a:11911,a:11912\n" +
			"  mcas bench --workload invoke,invoke-same --clients 1 --json",
	}, mcas.DefaultTimeout, o.run)
	flags := cmd.Flags()
	flags.StringSliceVar(&o.workloads, "workload", []string{"put", "get"}, "a `LIST` of "+strings.Join(workloadNames(), ", "))
	flags.StringSliceVar(&o.sizes, "size", []string{"16"}, "a `LIST` of value sizes; 16..128KiB doubles from one to the other")
	flags.IntVar(&o.plan.Clients, "clients", 5, "`N` clients for each shard")
	flags.IntVar(&o.plan.Keys, "keys", 100_000, "`N` keys on each shard, or as many as fill half the pool")
	flags.DurationVar(&o.plan.Duration, "duration", 5*time.Second, "the `TIME` that each run measures")
	flags.StringVar(&o.poolSize, "pool-size", "256MiB", "the `SIZE` of the pool on each shard")
	flags.StringVar(&o.plan.PoolPrefix, "pool-prefix", "mcas-bench-", "the `TEXT` that the pools' random names start with")
	server := flags.Lookup("server")
	server.Value, server.Usage = &listFlag{flagValue: server.Value}, "a `LIST` of shards, each as HOST:PORT (or set "+serverVariable+")"
	_ = cmd.RegisterFlagCompletionFunc("workload", cobra.FixedCompletions(workloadNames(), cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

type flagValue interface {
	fmt.Stringer
	Set(string) error
	Type() string
}

// listFlag joins the values of a repeated flag with commas.
type listFlag struct {
	flagValue
	given []string
}

func (l *listFlag) Set(value string) error {
	l.given = append(l.given, value)
	return l.flagValue.Set(strings.Join(l.given, ","))
}

func workloadNames() (names []string) {
	for _, workload := range load.Workloads {
		names = append(names, string(workload))
	}
	return names
}

func (o *benchOptions) run(c *call) error {
	plans, err := o.plans(c)
	if err != nil {
		return err
	}
	ctx, stop := untilSignal(c.ctx)
	defer stop()
	for _, plan := range plans {
		result, err := load.Run(ctx, plan)
		if err != nil {
			return err
		}
		if report := newBenchReport(plan, result); c.json {
			err = printJSON(c.OutOrStdout(), report)
		} else {
			_, err = fmt.Fprintln(c.OutOrStdout(), report)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// plans checks the whole command line, so that no run fails for it after others have taken their time.
func (o *benchOptions) plans(c *call) (plans []load.Plan, err error) {
	plan := o.plan
	plan.Servers, plan.Connect, plan.Setup = strings.Split(c.address, ","), c.dial, c.timeout
	switch {
	case slices.Contains(plan.Servers, ""):
		return nil, usageErrorf("--server: an address is empty")
	case plan.Clients < 1 || plan.Clients > maxBenchClients:
		return nil, usageErrorf("--clients: expected from 1 to %d", maxBenchClients)
	case plan.Keys < 1 || plan.Keys > load.MaxKeys:
		return nil, usageErrorf("--keys: expected from 1 to %d", load.MaxKeys)
	case plan.Duration <= 0 || plan.Duration > maxBenchDuration:
		return nil, usageErrorf("--duration: expected a time above 0 and up to 1h")
	case len(o.workloads) == 0 || len(o.sizes) == 0:
		return nil, usageErrorf("--workload and --size cannot be empty")
	}
	if plan.PoolBytes, err = parseSize(o.poolSize); err != nil {
		return nil, fmt.Errorf("--pool-size: %w", err)
	}
	sizes, err := parseValueSizes(o.sizes)
	if err != nil {
		return nil, fmt.Errorf("--size: %w", err)
	}
	for _, name := range o.workloads {
		if plan.Workload = load.Workload(name); !slices.Contains(load.Workloads, plan.Workload) {
			return nil, usageErrorf("--workload: expected one of %s, found %q", strings.Join(workloadNames(), ", "), name)
		}
		for _, size := range sizes {
			if plan.ValueBytes = int(size); plan.KeysPerClient() == 0 {
				return nil, usageErrorf("--pool-size: half of %s cannot hold a value of %s for each client", formatSize(plan.PoolBytes), formatSize(size))
			}
			plans = append(plans, plan)
		}
	}
	return plans, nil
}

// parseValueSizes reads sizes, and ranges such as 16..128K that double from their start.
func parseValueSizes(list []string) (sizes []int64, _ error) {
	for _, text := range list {
		from, to, isRange := strings.Cut(text, "..")
		least, err := parseSize(from)
		if err != nil {
			return nil, err
		}
		most, err := parseSize(either(isRange, to, from))
		if err != nil {
			return nil, err
		}
		if least > most || most > maxBenchValue {
			return nil, usageErrorf("expected rising sizes up to %s, found %q", formatSize(maxBenchValue), text)
		}
		for size := least; size < most; size *= 2 {
			sizes = append(sizes, size)
		}
		sizes = append(sizes, most)
	}
	return sizes, nil
}
