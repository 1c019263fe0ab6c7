package load

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestPercentilesAgreeWithSorting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		latencies := rapid.SliceOfN(rapid.Int64Range(0, int64(time.Hour)), 1, 200).Draw(t, "latencies")
		var halves [2]Histogram
		for i, latency := range latencies {
			halves[i%2].add(time.Duration(latency))
		}
		var all Histogram
		all.merge(&halves[0])
		all.merge(&halves[1])
		slices.Sort(latencies)
		for _, percent := range []float64{1, 50, 99, 100} {
			want := latencies[int(math.Ceil(float64(len(latencies))*percent/100))-1]
			if got := int64(all.Percentile(percent)); got < want || got > want+want/32 {
				t.Fatalf("p%v is %d, want %d", percent, got, want)
			}
		}
		left := latencies
		for _, bin := range all.Bins() {
			if in := left[:bin.Count]; len(in) > 0 && (in[0] < int64(bin.From) || in[len(in)-1] >= int64(bin.To)) {
				t.Fatalf("%+v holds %v", bin, in)
			}
			left = left[bin.Count:]
		}
		if len(left) > 0 || int64(all.Min) != latencies[0] {
			t.Fatalf("%v are in no bin, or the least is not %v", left, all.Min)
		}
	})
}

func TestFairness(t *testing.T) {
	result := Result{Latency: Histogram{Count: 400}, Clients: []Share{{Calls: 100}, {Calls: 300}}}
	if index, least, most := result.Fairness(); index != 0.8 || least != 0.5 || most != 1.5 {
		t.Errorf("got %v, %v and %v", index, least, most)
	}
}
