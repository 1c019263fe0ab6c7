package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newStatCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "stat POOL KEY...", Args: arguments(2, math.MaxInt),
		Short:   "Describe keys: length, checksum, time of writing, expiry and pin",
		Example: "  mcas stat notes greeting\n  mcas stat sessions alice bob --json",
	}, mcas.DefaultTimeout, statKeys)
}

func statKeys(c *call) error {
	table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
	heading := "KEY\tLENGTH\tCRC32\tWRITTEN\tEXPIRES\tPINNED\n"
	err := c.eachKey(func(pool *mcas.Pool, ctx context.Context, key string) error {
		info, err := pool.Stat(ctx, key)
		if err != nil {
			return err
		}
		expires := !info.Expires.IsZero()
		if c.json {
			fields := object{"length": info.Length, "crc32": info.CRC32, "written": info.Written, "expires": nil, "pinned": info.Pinned}
			if expires {
				fields["expires"] = info.Expires
			}
			return printJSON(c.OutOrStdout(), fields.with("key", key))
		}
		_, err = fmt.Fprintf(table, "%s%q\t%d\t%08x\t%s\t%s\t%s\n", heading, key, info.Length, info.CRC32, info.Written.Format(time.RFC3339),
			either(expires, info.Expires.Format(time.RFC3339), never), either(info.Pinned, "yes", "no"))
		heading = ""
		return err
	}, mcas.ReadOnly())
	return errors.Join(err, table.Flush())
}
