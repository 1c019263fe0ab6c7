package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

type invokeOptions struct {
	value                            string
	readOnly, detached, keep, noWait bool
}

func newInvokeCommand() *cobra.Command {
	var o invokeOptions
	cmd := clientCommand(&cobra.Command{
		Use: "invoke POOL KEY [REQUEST]", Args: arguments(2, 3),
		Short: "Give REQUEST, or else standard input, to the plugins, and print their responses",
		Long: "Give REQUEST, or else standard input, to the shard's plugins. Their responses are printed quoted and\n" +
			"with their layer on a terminal, and byte for byte elsewhere.",
		Example: "  mcas invoke counters visits add --size 8\n  mcas invoke documents report --read-only --json < request.bin",
	}, mcas.DefaultTimeout, o.run)
	flags := cmd.Flags()
	flags.String("size", "", "create a missing key with `SIZE` zero bytes, such as 64 or 1M")
	flags.StringVar(&o.value, "put", "", "put `VALUE` under the key first")
	flags.BoolVar(&o.keep, "no-overwrite", false, "with --put: keep a value that exists")
	flags.BoolVar(&o.detached, "detached", false, "with --put: give the plugins the value as pool memory instead")
	flags.BoolVar(&o.readOnly, "read-only", false, "let the plugins only read the key")
	flags.BoolVar(&o.noWait, "async", false, "do not wait for the plugins")
	return cmd
}

func (o *invokeOptions) flags() (flags mcas.ADOFlag) {
	for flag, set := range map[mcas.ADOFlag]bool{
		mcas.ADOReadOnly: o.readOnly, mcas.ADODetached: o.detached, mcas.ADONoOverwrite: o.keep, mcas.ADOAsync: o.noWait,
	} {
		if set {
			flags |= flag
		}
	}
	return flags
}

func (o *invokeOptions) run(c *call) (err error) {
	size, err := c.sizeFlag("size")
	if err != nil {
		return err
	}
	puts := c.Flags().Changed("put")
	if !puts && (o.keep || o.detached) {
		return usageErrorf("--no-overwrite and --detached need --put")
	}
	var request []byte
	if len(c.args) > 2 {
		request = []byte(c.args[2])
	} else if request, err = io.ReadAll(io.LimitReader(c.InOrStdin(), mcas.MaxADORequestLength+1)); err != nil {
		return fmt.Errorf("cannot read the request: %w", err)
	}
	return c.withPool(func(pool *mcas.Pool) (err error) {
		var responses []mcas.Response
		if puts {
			responses, err = pool.InvokePutADO(c.ctx, c.args[1], request, []byte(o.value), size, o.flags())
		} else {
			responses, err = pool.InvokeADO(c.ctx, c.args[1], request, size, o.flags())
		}
		for _, response := range responses {
			if err := printResponse(c, response); err != nil {
				return err
			}
		}
		return err
	})
}

func printResponse(c *call, response mcas.Response) (err error) {
	switch out := c.OutOrStdout(); {
	case c.json:
		err = printJSON(out, object{"layer": response.Layer}.with("data", string(response.Data)))
	case isTerminal(out):
		_, err = fmt.Fprintf(out, "%d: %q\n", response.Layer, response.Data)
	default:
		_, err = out.Write(response.Data)
	}
	return err
}
