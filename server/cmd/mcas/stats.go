package main

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// gauges go up and down, so they have no rate.
var gauges = []string{"client_count", "connection_count", "pool_count"}

type statsOptions struct {
	watch    bool
	interval time.Duration
	count    int
}

func newStatsCommand() *cobra.Command {
	var o statsOptions
	cmd := clientCommand(&cobra.Command{
		Use: "stats", Args: arguments(0, 0),
		Short:   "Print the shard's counters, once or with their rates",
		Example: "  mcas stats\n  mcas stats --watch\n  mcas stats --watch --interval 10s --count 6 --json",
	}, mcas.DefaultTimeout, o.run)
	cmd.Flags().BoolVarP(&o.watch, "watch", "w", false, "keep printing, with rates, until Ctrl-C")
	cmd.Flags().DurationVar(&o.interval, "interval", time.Second, "with --watch: the `TIME` between reports")
	cmd.Flags().IntVar(&o.count, "count", 0, "with --watch: stop after `N` reports")
	return cmd
}

// sample is the shard's counters at one moment.
type sample struct {
	Time     time.Time          `json:"time"`
	Counters map[string]uint64  `json:"counters"`
	Rates    map[string]float64 `json:"rates,omitempty"`
}

func (o *statsOptions) run(c *call) error {
	switch {
	case !o.watch && (c.Flags().Changed("interval") || c.Flags().Changed("count")):
		return usageErrorf("--interval and --count need --watch")
	case o.interval < 10*time.Millisecond:
		return usageErrorf("--interval: expected 10ms or more")
	case c.Flags().Changed("count") && o.count < 1:
		return usageErrorf("--count: expected a number above 0")
	}
	if err := c.connect(); err != nil {
		return err
	}
	ctx, stop := untilSignal(c.ctx)
	defer stop()
	var previous sample
	for reports := 1; ; reports++ {
		counters, err := c.client.Statistics(ctx)
		if o.watch && ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		current := sample{Time: time.Now(), Counters: counters}
		current.Rates, previous = rates(previous, current), current
		if err := o.print(c, current); err != nil {
			return err
		}
		if !o.watch || reports == o.count || !pause(ctx, o.interval) {
			return nil
		}
	}
}

// rates returns each counter's growth in a second. There are none across a restart, which a falling counter shows.
func rates(before, after sample) map[string]float64 {
	found := map[string]float64{}
	for name, count := range after.Counters {
		switch earlier, known := before.Counters[name]; {
		case !known || slices.Contains(gauges, name):
		case count < earlier:
			return nil
		default:
			found[name] = float64(count-earlier) / after.Time.Sub(before.Time).Seconds()
		}
	}
	return found
}

func (o *statsOptions) print(c *call, s sample) error {
	if c.json {
		return printJSON(c.OutOrStdout(), s)
	}
	var text bytes.Buffer
	if o.watch {
		const clearScreen = "\x1b[H\x1b[2J"
		fmt.Fprintf(&text, "%s%s at %s\n", either(isTerminal(c.OutOrStdout()), clearScreen, "\n"), printable(c.address), s.Time.Format(time.TimeOnly))
	}
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, name := range slices.Sorted(maps.Keys(s.Counters)) {
		rate, known := s.Rates[name]
		shown := fmt.Sprintf("%.1f", rate)
		if strings.HasSuffix(name, "_bytes") {
			shown = formatSize(int64(rate))
		}
		_, _ = fmt.Fprintf(table, "%s\t%d%s\n", printable(name), s.Counters[name], either(known, "\t"+shown+"/s", either(len(s.Rates) > 0, "\t-", "")))
	}
	_ = table.Flush() // A buffer takes everything.
	_, err := text.WriteTo(c.OutOrStdout())
	return err
}
