package load

import (
	"math"
	"math/bits"
	"time"
)

// Each doubling of latency has 1<<stepBits buckets, so a percentile is at most 3.2% too high.
const stepBits = 5

// Histogram counts latencies in a fixed amount of memory.
type Histogram struct {
	Count         int64
	Sum, Min, Max time.Duration
	buckets       [(64 - stepBits) << stepBits]int64
}

func bucketOf(latency time.Duration) int {
	shift := max(bits.Len64(uint64(latency))-stepBits-1, 0)
	return shift<<stepBits + int(latency>>shift)
}

// startOf returns the least latency in a bucket.
func startOf(bucket int) time.Duration {
	shift := max(bucket>>stepBits-1, 0)
	return time.Duration(bucket-shift<<stepBits) << shift
}

func (h *Histogram) add(latency time.Duration) {
	if h.Count == 0 || latency < h.Min {
		h.Min = latency
	}
	h.Count, h.Sum, h.Max = h.Count+1, h.Sum+latency, max(h.Max, latency)
	h.buckets[bucketOf(latency)]++
}

func (h *Histogram) merge(other *Histogram) {
	if other.Count > 0 && (h.Count == 0 || other.Min < h.Min) {
		h.Min = other.Min
	}
	h.Count, h.Sum, h.Max = h.Count+other.Count, h.Sum+other.Sum, max(h.Max, other.Max)
	for i, count := range &other.buckets {
		h.buckets[i] += count
	}
}

// Percentile returns a latency that percent of the calls did not exceed.
func (h *Histogram) Percentile(percent float64) time.Duration {
	left := int64(math.Ceil(float64(h.Count) * percent / 100))
	for i := bucketOf(h.Min); i < bucketOf(h.Max); i++ {
		if left -= h.buckets[i]; left <= 0 {
			return startOf(i+1) - 1
		}
	}
	return h.Max
}

// Bin counts the calls that took From or more, but less than To.
type Bin struct {
	From  time.Duration `json:"from_ns"`
	To    time.Duration `json:"to_ns"`
	Count int64         `json:"count"`
}

// Bins returns one bin for each doubling, from the fastest call to the slowest.
func (h *Histogram) Bins() (bins []Bin) {
	const steps = 1 << stepBits
	for first := bucketOf(h.Min) / steps * steps; h.Count > 0 && first <= bucketOf(h.Max); first += steps {
		bin := Bin{From: startOf(first), To: startOf(first + steps)}
		for _, count := range h.buckets[first : first+steps] {
			bin.Count += count
		}
		bins = append(bins, bin)
	}
	return bins
}
