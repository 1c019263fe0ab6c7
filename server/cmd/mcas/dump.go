package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/dump"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// longTimeout is for commands in which one request may move or wipe many gigabytes.
const longTimeout = 10 * time.Minute

func newDumpCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "dump POOL FILE", Args: arguments(2, 2),
		Short: "Copy a pool to a checksummed file",
		Long: "Copy a pool, which may be in use, to a checksummed file, or with - to standard output.\n" +
			"Each value is whole, but the dump is not a snapshot of one moment.",
		Example: "  mcas dump weights weights.dump\n  mcas dump weights - | mcas restore - --server other:11911",
	}, longTimeout, dumpPool)
}

func dumpPool(c *call) error {
	name, path := c.args[0], c.args[1]
	if path == "" {
		return usageErrorf("the file's name is empty")
	}
	if err := c.connect(); err != nil {
		return err
	}
	var totals dump.Totals
	bar := newKeyBar(c.ErrOrStderr(), "dumping")
	err := writeOutput(c, path, func(ctx context.Context, out io.Writer) (err error) {
		if isTerminal(out) {
			return usageErrorf("a dump is binary, so it is not written to a terminal; name a file")
		}
		totals, err = dump.Save(ctx, c.client, name, out, bar.show)
		return err
	})
	if bar.remove(); err == nil {
		c.PrintErrf("dumped pool %q: %s\n", name, describeTotals(totals))
	}
	return err
}

func newRestoreCommand() *cobra.Command {
	var sizeText string
	cmd := clientCommand(&cobra.Command{
		Use: "restore FILE [POOL]", Args: arguments(1, 2),
		Short: "Create a pool from a dump",
		Long: "Create a pool from a dump in a file, or with - on standard input. The pool gets the name in the\n" +
			"dump unless POOL is given, and must not exist. After a failure it is deleted.",
	}, longTimeout, func(c *call) (err error) {
		var size int64
		if c.Flags().Changed("size") {
			if size, err = parseSize(sizeText); err != nil {
				return fmt.Errorf("--size: %w", err)
			}
		}
		return restorePool(c, size)
	})
	cmd.Flags().StringVar(&sizeText, "size", "", "the pool's `SIZE`, such as 2G (default: as in the dump, or more if needed)")
	return cmd
}

func restorePool(c *call, size int64) error {
	in := c.InOrStdin()
	if path := c.args[0]; path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return fileError("open", path, err)
		}
		defer file.Close()
		in = file
	}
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
	totals, err := dump.Restore(ctx, c.client, reader, name, size, bar.show)
	switch bar.remove(); {
	case err == nil:
		c.PrintErrf("restored pool %q: %s\n", name, describeTotals(totals))
	case errors.Is(err, mcas.ErrPoolExists):
		err = fmt.Errorf("%w\ndelete that pool first, or give another name after the file's", err)
	case errors.Is(err, mcas.ErrPoolFull) && size != 0:
		err = fmt.Errorf("%w\nthe dump needs a larger --size; it came from a pool of %s", err, formatSize(reader.Size))
	}
	return err
}

func describeTotals(totals dump.Totals) string {
	return plural(totals.Keys, "key") + ", " + formatSize(totals.ValueBytes) + " of values"
}

// untilSignal gives a command the chance to clean up. A second signal ends the process at once.
func untilSignal(parent context.Context) (context.Context, context.CancelFunc) {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // It is, under nohup.
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(parent, signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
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

// keyBar shows progress, but only on a terminal.
type keyBar struct{ bar *progressbar.ProgressBar }

func newKeyBar(out io.Writer, action string) keyBar {
	if !isTerminal(out) {
		return keyBar{}
	}
	return keyBar{progressbar.NewOptions64(1,
		progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(action), progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(30), progressbar.OptionThrottle(100*time.Millisecond))}
}

// The bar's errors are ignored, because they must not end a copy.
func (b keyBar) show(done, expected int64) {
	if b.bar == nil || done == 0 {
		return
	}
	if total := max(expected, done); total != b.bar.GetMax64() {
		b.bar.ChangeMax64(total)
	}
	_ = b.bar.Set64(done)
}

func (b keyBar) remove() {
	if b.bar != nil {
		_ = b.bar.Clear()
	}
}
