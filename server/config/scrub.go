package config

import (
	"fmt"
	"strings"
	"time"

	"github.com/mcas-go/mcas/server/shard"
)

// Each shard reads this much by default: about 700 GiB a day, for well under 1% of a core.
const (
	defaultScrubRate     = 8 << 20
	defaultScrubInterval = 24 * 60 * 60

	longestScrubInterval = 366 * 24 * 60 * 60
)

// Scrub describes each shard's scrub in the background.
type Scrub struct {
	BytesPerSecond  int64 `json:"bytes_per_second"` // 0 turns it off
	IntervalSeconds int   `json:"interval_seconds"`
}

var defaultScrub = Scrub{BytesPerSecond: defaultScrubRate, IntervalSeconds: defaultScrubInterval}

// ShardScrub returns how every shard scrubs.
func (c *Config) ShardScrub() shard.Scrub {
	scrub := c.scrubOrDefault()
	return shard.Scrub{BytesPerSecond: scrub.BytesPerSecond, Interval: time.Duration(scrub.IntervalSeconds) * time.Second}
}

func (c *Config) scrubOrDefault() Scrub {
	if c.Scrub == nil {
		return defaultScrub
	}
	return *c.Scrub
}

// SetScrubRate takes the text of --scrub-rate, which overrides the configuration.
func (c *Config) SetScrubRate(text string) (err error) {
	scrub := c.scrubOrDefault()
	scrub.BytesPerSecond, err = parseScrubRate(text)
	if err != nil {
		return fmt.Errorf("--scrub-rate: %w", err)
	}
	c.Scrub = &scrub
	return nil
}

const aScrubRate = `a size from 1 KiB, such as "8MiB", or 0 for no scrub`

func parseScrubRate(text string) (int64, error) {
	if strings.TrimSpace(text) == "0" {
		return 0, nil
	}
	rate, ok := ParseSize(text)
	if !ok || rate < 1<<10 { // A bare 8 is more likely meant as mebibytes than as a scrub that never ends.
		return 0, fmt.Errorf("expected %s, found %s", aScrubRate, quote(text))
	}
	return rate, nil
}

func readScrub(n node) *Scrub {
	if !n.present() {
		return nil
	}
	keys := n.object("bytes_per_second", "interval_seconds")
	scrub := defaultScrub
	scrub.IntervalSeconds = keys["interval_seconds"].integer(1, longestScrubInterval, defaultScrubInterval)
	if rate := keys["bytes_per_second"]; rate.present() {
		var err error
		scrub.BytesPerSecond, err = parseScrubRate(rate.word(aScrubRate))
		rate.check(err)
	}
	return &scrub
}
