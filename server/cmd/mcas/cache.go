package main

import (
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const never = "never"

// parseTTL returns 0 for never. It refuses a time of 0, which other stores take to mean at once.
func parseTTL(text string) (time.Duration, error) {
	if text == never {
		return 0, nil
	}
	ttl, err := time.ParseDuration(text)
	if err != nil || ttl <= 0 {
		return 0, usageErrorf("expected a time above 0, such as 90s or 12h, or %s, found %s", never, status.Quote(text))
	}
	return ttl, nil
}

func newSetTTLCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "set-ttl POOL KEY TIME", Args: arguments(3, 3),
		Short:   "Make a cache pool's key expire after TIME, such as 90s or 12h, or never",
		Example: "  mcas set-ttl sessions alice 30m\n  mcas set-ttl sessions alice never",
	}, mcas.DefaultTimeout, func(c *call) error {
		ttl, err := parseTTL(c.args[2])
		if err != nil {
			return err
		}
		return c.withPool(func(pool *mcas.Pool) error { return pool.SetTTL(c.ctx, c.args[1], ttl) })
	})
}

func newPinCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "pin POOL KEY...", Args: arguments(2, math.MaxInt),
		Short:   "Keep a cache pool from evicting keys",
		Long:    "Pin the keys that exist, and fail if any does not. A pinned key can still expire or be erased.",
		Example: "  mcas pin blocks system-prompt",
	}, mcas.DefaultTimeout, func(c *call) error { return c.eachKey((*mcas.Pool).Pin) })
}

func newUnpinCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "unpin POOL KEY...", Args: arguments(2, math.MaxInt),
		Short:   "Let a cache pool evict keys again",
		Long:    "Unpin the keys that exist, and fail if any does not.",
		Example: "  mcas unpin blocks system-prompt",
	}, mcas.DefaultTimeout, func(c *call) error { return c.eachKey((*mcas.Pool).Unpin) })
}
