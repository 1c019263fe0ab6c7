package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/mcas-go/mcas/internal/load"
)

var benchPercentiles = []float64{50, 90, 99, 99.9, 99.99}

// benchReport is one run of `mcas bench`, as JSON or as text.
type benchReport struct {
	Workload       load.Workload `json:"workload"`
	ValueBytes     int           `json:"value_bytes"`
	Shards         int           `json:"shards"`
	Keys           int           `json:"keys"`
	Seconds        float64       `json:"seconds"`
	Calls          int64         `json:"calls"`
	CallsPerSecond float64       `json:"calls_per_second"`
	BytesPerSecond float64       `json:"bytes_per_second"`
	Fairness       struct {
		Index   float64 `json:"index"`
		Slowest float64 `json:"slowest"`
		Fastest float64 `json:"fastest"`
	} `json:"fairness"`
	Clients   []load.Share             `json:"clients"`
	Latency   map[string]time.Duration `json:"latency_ns"`
	Histogram []load.Bin               `json:"histogram"`
}

func newBenchReport(plan load.Plan, result *load.Result) benchReport {
	latency := &result.Latency
	r := benchReport{
		Workload: plan.Workload, ValueBytes: plan.ValueBytes, Shards: len(plan.Servers), Keys: plan.KeysPerClient() * len(result.Clients),
		Seconds: result.Elapsed.Seconds(), Calls: latency.Count, Clients: result.Clients, Histogram: latency.Bins(),
		Latency: map[string]time.Duration{"min": latency.Min, "mean": latency.Sum / time.Duration(latency.Count), "max": latency.Max},
	}
	if r.CallsPerSecond = float64(r.Calls) / r.Seconds; !plan.Workload.Invokes() {
		r.BytesPerSecond = r.CallsPerSecond * float64(plan.ValueBytes)
	}
	r.Fairness.Index, r.Fairness.Slowest, r.Fairness.Fastest = result.Fairness()
	for _, percent := range benchPercentiles {
		r.Latency[fmt.Sprint("p", percent)] = latency.Percentile(percent)
	}
	return r
}

func (r benchReport) String() string {
	var transports []string
	for _, client := range r.Clients {
		transports = append(transports, client.Transport)
	}
	slices.Sort(transports)
	var text strings.Builder
	fmt.Fprintf(&text, "%s of %s: %s, %s over %s, %s\n", r.Workload, formatSize(int64(r.ValueBytes)), plural(int64(r.Shards), "shard"),
		plural(int64(len(r.Clients)), "client"), strings.Join(slices.Compact(transports), " and "), plural(int64(r.Keys), "key"))
	fmt.Fprintf(&text, "  throughput  %.0f calls/s%s (%s in %.2f s)\n", r.CallsPerSecond,
		either(r.Workload.Invokes(), "", ", "+formatSize(int64(r.BytesPerSecond))+"/s"), plural(r.Calls, "call"), r.Seconds)
	fmt.Fprintf(&text, "  fairness    %.3f; clients got from %.0f%% to %.0f%% of an equal share\n",
		r.Fairness.Index, 100*r.Fairness.Slowest, 100*r.Fairness.Fastest)
	fmt.Fprintf(&text, "  latency     mean %s", formatLatency(r.Latency["mean"]))
	for _, percent := range benchPercentiles {
		fmt.Fprintf(&text, ", p%v %s", percent, formatLatency(r.Latency[fmt.Sprint("p", percent)]))
	}
	fmt.Fprintf(&text, ", max %s\n", formatLatency(r.Latency["max"]))
	for _, bin := range r.Histogram {
		const width = 40 // The scale is logarithmic, or the tail would not show.
		length := math.Ceil(width * math.Log1p(float64(bin.Count)) / math.Log1p(float64(r.Calls)))
		line := fmt.Sprintf("  %9s to %-9s %10d  %s", formatLatency(bin.From), formatLatency(bin.To), bin.Count, strings.Repeat("#", int(length)))
		text.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return text.String()
}

// formatLatency keeps three digits.
func formatLatency(latency time.Duration) string {
	unit := time.Duration(1)
	for latency/unit >= 1000 {
		unit *= 10
	}
	return latency.Round(unit).String()
}
