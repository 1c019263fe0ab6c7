package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/dump"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newDumpCommand() *cobra.Command {
	cmd := clientCommand(&cobra.Command{
		Use: "dump POOL FILE", Args: arguments(2, 2),
		Short: "Copy a pool to a checksummed file",
		Long: "Copy a pool, which may be in use, to a checksummed file, or with - to standard output.\n" +
			"Each value is whole, but the dump is not a snapshot of one moment.\n" +
			"Each is compared with its checksum. If any is damaged, the command names them all and fails.",
		Example: "  mcas dump weights weights.dump\n  mcas dump weights - | mcas restore - --server other:11911",
	}, longTimeout, dumpPool)
	cmd.Flags().Bool("skip-damaged", false, "leave out the damaged values, name them, and save the rest")
	return cmd
}

func dumpPool(c *call) error {
	name, path := c.args[0], c.args[1]
	if path == "" {
		return usageErrorf("the file's name is empty")
	}
	if fd, named := descriptorNamed(path); c.json && (path == "-" || named && fd == 1) {
		return usageErrorf("--json needs standard output, so name a file for the dump")
	}
	if err := c.connect(); err != nil {
		return err
	}
	var totals dump.Totals
	var skipped dump.Damage
	bar := newKeyBar(c.ErrOrStderr(), "dumping")
	err := writeOutput(c, path, func(ctx context.Context, out io.Writer) (err error) {
		if isTerminal(out) {
			return usageErrorf("a dump is binary, so it is not written to a terminal; name a file")
		}
		if skip, _ := c.Flags().GetBool("skip-damaged"); skip {
			totals, skipped, err = dump.Salvage(ctx, c.client, name, out, bar.show)
		} else {
			totals, err = dump.Save(ctx, c.client, name, out, bar.show)
		}
		return err
	})
	bar.remove()
	if damage, found := errors.AsType[*dump.DamageError](err); found {
		cause := either(damage.Table, "a damaged table", plural(int64(len(damage.Keys)), "damaged value"))
		return fmt.Errorf("%w\npool %q was not dumped, since it has %s; --skip-damaged saves the rest", err, name, cause)
	}
	if err != nil {
		return err
	}
	if !c.json {
		warnOfSkipped(c, skipped)
	}
	fields := object{}
	if len(skipped.Keys) > 0 {
		fields["damaged_keys"] = keyObjects(skipped.Keys)
	}
	if skipped.Table {
		fields["damaged_table"] = true
	}
	return printTotals(c, "dumped", name, totals, fields)
}

func warnOfSkipped(c *call, skipped dump.Damage) {
	for _, key := range skipped.Keys {
		c.PrintErrf("mcas: warning: left out key %q, whose value is damaged\n", key)
	}
	if skipped.Table {
		c.PrintErrln("mcas: warning: the pool's table is damaged, so the dump lacks keys that cannot be named")
	}
}

func newRestoreCommand() *cobra.Command {
	cmd := clientCommand(&cobra.Command{
		Use: "restore FILE [POOL]", Args: arguments(1, 2),
		Short: "Create a pool from a dump",
		Long: "Create a pool from a dump in a file, or with - on standard input. The pool gets the name in the\n" +
			"dump unless POOL is given, and must not exist. After a failure it is deleted.",
		Example: "  mcas restore weights.dump\n  mcas restore weights.dump weights-copy --size 4GiB",
	}, longTimeout, restorePool)
	cmd.Flags().String("size", "", "the pool's `SIZE`, such as 2G (default: as in the dump, or more if needed)")
	addLayoutFlags(cmd, "as in the dump")
	return cmd
}

func restorePool(c *call) error {
	size, err := c.sizeFlag("size")
	if err != nil {
		return err
	}
	partitions, replicas, minReplicas, err := c.layout()
	if err != nil {
		return err
	}
	in, err := openInput(c, c.args[0])
	if err != nil {
		return err
	}
	defer closeInput(c, in)
	if isTerminal(in) {
		return usageErrorf("a dump is binary, so it is not read from a terminal; name a file")
	}
	ctx, stop := untilSignal(c.ctx)
	defer stop()
	reader, err := dump.NewReader(interruptible(ctx, in, c.args[0]))
	if err != nil {
		return err
	}
	name := reader.Name
	if len(c.args) > 1 {
		name = c.args[1]
	}
	if err := c.connect(); err != nil {
		return err
	}
	bar := newKeyBar(c.ErrOrStderr(), "restoring")
	target := dump.Target{Name: name, Size: size, Partitions: partitions, Replicas: replicas, MinReplicas: minReplicas}
	restored, err := dump.Restore(ctx, c.client, reader, target, bar.show)
	switch bar.remove(); {
	case err == nil:
		return printRestored(c, name, restored, reader.Evict)
	case errors.Is(err, mcas.ErrPoolExists):
		err = fmt.Errorf("%w\ndelete that pool first, or give another name after the file's", err)
	case errors.Is(err, mcas.ErrPoolFull) && size != 0:
		err = fmt.Errorf("%w\nthe dump needs a larger --size; it came from a pool of %s", err, formatSize(reader.Size))
	case errors.Is(err, mcas.ErrNotSupported) && replicas == 0 && minReplicas <= 1 && reader.Replicas > 1:
		err = fmt.Errorf("%w\nthe dump came from a pool with %d replicas; --replicas 1 restores it without them", err, reader.Replicas)
	}
	return err
}

func printRestored(c *call, pool string, restored dump.Restored, isCache bool) error {
	fields := object{}
	if isCache {
		fields["dropped_keys"] = restored.Dropped
	}
	err := printTotals(c, "restored", pool, restored.Totals, fields)
	if restored.Dropped > 0 && !c.json {
		c.PrintErrf("mcas: warning: the cache lacks %s of the dump, which expired or had no room\n", plural(restored.Dropped, "key"))
	}
	return err
}

func printTotals(c *call, action, pool string, totals dump.Totals, fields object) error {
	if c.json {
		fields["keys"], fields["value_bytes"] = totals.Keys, totals.ValueBytes
		return printJSON(c.OutOrStdout(), fields.with("pool", pool))
	}
	c.PrintErrf("%s pool %q: %s, %s of values\n", action, pool, plural(totals.Keys, "key"), formatSize(totals.ValueBytes))
	return nil
}

// interruptible returns in as a reader that gives up when ctx ends, even while a pipe is silent.
func interruptible(ctx context.Context, in io.Reader, path string) io.Reader {
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { writer.CloseWithError(context.Cause(ctx)) })
	go func() {
		// The wrapper hides a file's WriteTo, which would copy in small pieces.
		_, err := io.CopyBuffer(writer, struct{ io.Reader }{in}, make([]byte, 1<<20))
		if err != nil {
			err = fileError("read", path, err)
		}
		writer.CloseWithError(err)
	}()
	return reader
}
