package main

import (
	"bufio"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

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
	var ambiguous string // Its pieces would be taken for other keys, which a script might then erase.
	var leftOut int64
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
		case strings.Contains(key, end):
			ambiguous, leftOut = key, leftOut+1
		default:
			_, err = out.WriteString(key + end)
		}
		if err != nil {
			return err
		}
	}
	if err := out.Flush(); err != nil || leftOut == 0 {
		return err
	}
	return fmt.Errorf("left out %s, such as %s, since %s would read as its end; --json prints any key",
		plural(leftOut, "key"), status.Quote(ambiguous), either(null, "a zero byte in a key", "a newline in a key"))
}
