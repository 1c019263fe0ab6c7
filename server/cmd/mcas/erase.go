package main

import (
	"errors"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newEraseCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "erase POOL KEY...", Args: arguments(2, math.MaxInt),
		Short:   "Remove keys",
		Long:    "Remove the keys that exist, and fail if any does not.",
		Example: "  mcas erase notes greeting licence\n  mcas find notes prefix:old. -0 | xargs -0 -r mcas erase notes --",
	}, mcas.DefaultTimeout, func(c *call) error {
		return c.withPool(func(pool *mcas.Pool) error {
			items := make([]mcas.Item, len(c.args)-1)
			for i := range items {
				items[i].Key = c.args[i+1]
			}
			if err := pool.EraseMany(c.ctx, items); err != nil {
				return err
			}
			var errs []error
			for _, item := range items {
				if c.json && (item.Err == nil || errors.Is(item.Err, mcas.ErrKeyNotFound)) { // After another failure, nobody knows.
					errs = append(errs, printJSON(c.OutOrStdout(), object{"erased": item.Err == nil}.with("key", item.Key)))
				}
				if item.Err != nil {
					errs = append(errs, fmt.Errorf("%s: %w", status.Quote(item.Key), item.Err))
				}
			}
			return errors.Join(errs...)
		})
	})
}
