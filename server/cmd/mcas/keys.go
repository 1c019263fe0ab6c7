package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newPutCommand() *cobra.Command {
	var dontStomp bool
	cmd := clientCommand(&cobra.Command{
		Use: "put POOL KEY [VALUE]", Args: arguments(2, 3),
		Short:   "Store VALUE, or else standard input, under a key",
		Example: "  mcas put notes greeting hello\n  mcas put models weights < model.safetensors",
	}, mcas.DefaultTimeout, func(c *call) error {
		var flags []mcas.WriteFlag
		if dontStomp {
			flags = append(flags, mcas.DontStomp)
		}
		return c.withPool(func(pool *mcas.Pool) error {
			value, err := valueToPut(c, pool)
			if err != nil {
				return err
			}
			return pool.Put(c.ctx, c.args[1], value, flags...)
		})
	})
	cmd.Flags().BoolVar(&dontStomp, "dont-stomp", false, "fail if the key has a value")
	return cmd
}

// valueToPut reads no more than the pool could hold, so that an endless input is an error.
func valueToPut(c *call, pool *mcas.Pool) ([]byte, error) {
	if len(c.args) > 2 {
		return []byte(c.args[2]), nil
	}
	info, err := pool.Info(c.ctx)
	if err != nil {
		return nil, err
	}
	value, err := io.ReadAll(io.LimitReader(c.InOrStdin(), info.Size))
	if err != nil {
		return nil, fmt.Errorf("cannot read the value: %w", err)
	}
	if int64(len(value)) == info.Size {
		return nil, fmt.Errorf("the value does not fit pool %q, which has %s in all; grow the pool", info.Name, formatSize(info.Size))
	}
	return value, nil
}

func newGetCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "get POOL KEY", Args: arguments(2, 2),
		Short: "Print a key's value: quoted on a terminal, and byte for byte elsewhere",
	}, mcas.DefaultTimeout, func(c *call) error {
		return c.withPool(func(pool *mcas.Pool) error {
			value, err := pool.Get(c.ctx, c.args[1])
			if err != nil {
				return err
			}
			if isTerminal(c.OutOrStdout()) {
				value = fmt.Appendf(nil, "%q\n", value)
			}
			_, err = c.OutOrStdout().Write(value)
			return err
		}, mcas.ReadOnly())
	})
}

func newEraseCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "erase POOL KEY...", Args: arguments(2, math.MaxInt),
		Short: "Remove keys",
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
		Short: "List keys in order: all, or those that match exact:KEY, prefix:PREFIX or regex:PATTERN",
	}, mcas.DefaultTimeout, func(c *call) error {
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
		if quote {
			key = strconv.Quote(key)
		}
		if _, err := out.WriteString(key + end); err != nil {
			return err
		}
	}
	return out.Flush()
}
