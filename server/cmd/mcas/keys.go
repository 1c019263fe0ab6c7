package main

import (
	"bufio"
	"errors"
	"fmt"
	"math"
	"strconv"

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
				if c.json {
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

func newFindCommand() *cobra.Command {
	var null bool
	cmd := clientCommand(&cobra.Command{
		Use: "find POOL [EXPRESSION]", Args: arguments(1, 2),
		Short:   "List keys in order: all, or those that match exact:KEY, prefix:PREFIX or regex:PATTERN",
		Example: "  mcas find notes\n  mcas find weights prefix:layer. --json\n  mcas find weights 'regex:.*\\.bias'",
	}, mcas.DefaultTimeout, func(c *call) error {
		if null && c.json {
			return usageErrorf("expected --null or --json, found both")
		}
		return c.withPool(func(pool *mcas.Pool) error { return printKeys(c, pool, null) }, mcas.ReadOnly())
	})
	cmd.Flags().BoolVarP(&null, "null", "0", false, "end each key with a zero byte instead of a newline")
	return cmd
}

func printKeys(c *call, pool *mcas.Pool, null bool) error {
	expression, end, quote := "next:", "\n", isTerminal(c.OutOrStdout())
	if len(c.args) > 1 {
		expression = c.args[1]
	}
	if null && !quote {
		end = "\x00"
	}
	out := bufio.NewWriter(c.OutOrStdout())
	for key, err := range pool.Keys(c.ctx, expression) {
		if err != nil {
			return errors.Join(err, out.Flush())
		}
		switch {
		case c.json:
			err = printJSON(out, object{}.with("key", key))
		case quote:
			_, err = out.WriteString(strconv.Quote(key) + end)
		default:
			_, err = out.WriteString(key + end)
		}
		if err != nil {
			return err
		}
	}
	return out.Flush()
}
