package main

import (
	"context"
	"errors"
	"io"
	"strconv"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/spool"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newGetCommand() *cobra.Command {
	var path string
	var verify bool
	cmd := clientCommand(&cobra.Command{
		Use: "get POOL KEY", Args: arguments(2, 2),
		Short: "Print a key's value, or save it in a file",
		Long:  "Print a key's value: quoted on a terminal, and byte for byte elsewhere. With --output the file appears whole or not at all.",
		Example: "  mcas get notes greeting\n  mcas get models weights --output model.safetensors\n" +
			"  mcas get backups src.tar | tar x",
	}, longTimeout, func(c *call) error {
		if path == "" {
			return usageErrorf("the file's name is empty")
		}
		options := []mcas.PoolOption{mcas.ReadOnly()}
		if verify {
			options = append(options, mcas.Verify())
		}
		return c.withPool(func(pool *mcas.Pool) error {
			return writeOutput(c, path, func(ctx context.Context, out io.Writer) error {
				return getter{c, pool, c.args[1], out}.run(ctx)
			})
		}, options...)
	})
	cmd.Flags().StringVarP(&path, "output", "o", "-", "write to `FILE`; - is standard output")
	cmd.Flags().BoolVar(&verify, "verify", false, "have the server check the value against its checksum, even if it has done so before")
	return cmd
}

// getter takes a value in one call, because several could mix two writers' bytes.
type getter struct {
	*call
	pool *mcas.Pool
	key  string
	out  io.Writer
}

func (g getter) run(ctx context.Context) (err error) {
	const firstGuess = 64 << 10
	for room, attempt := firstGuess, 0; ; attempt++ {
		if attempt > 1 {
			room += room / 4 // To overtake a value that keeps growing.
		}
		switch {
		case room <= heapBytes:
			value := make([]byte, room)
			if room, err = g.pool.GetInto(ctx, g.key, value); err == nil {
				return g.print(ctx, value[:room])
			}
		case g.poolIsMapped(ctx):
			return g.printView(ctx)
		default:
			room, err = g.throughFile(ctx, room)
		}
		if !errors.Is(err, mcas.ErrInsufficientBuffer) {
			return err
		}
	}
}

func (g getter) poolIsMapped(ctx context.Context) bool {
	info, err := g.pool.Info(ctx)
	return err == nil && g.client.Transport() == "shm" && info.Medium != "devdax"
}

func (g getter) printView(ctx context.Context) error {
	view, err := g.pool.View(ctx, g.key)
	if err != nil {
		return err
	}
	// Only a clean close shows that the bytes held still.
	return errors.Join(g.print(ctx, view.Bytes()), view.Close(g.ctx))
}

// throughFile receives the value into a mapping of the output if it can, and else of a temporary file.
// It returns the value's length.
func (g getter) throughFile(ctx context.Context, room int) (int, error) {
	if partial, ok := g.out.(partialFile); ok && !g.json {
		if memory, err := spool.Map(partial.File, room); err == nil {
			length, err := g.receive(ctx, memory)
			if _ = unix.Munmap(memory); err != nil {
				return length, errors.Join(err, partial.Truncate(0))
			}
			return length, partial.Truncate(int64(length))
		}
		if err := partial.Truncate(0); err != nil {
			return 0, err
		}
	}
	file, err := newSpool()
	if err != nil {
		return 0, err
	}
	defer file.Close()
	memory, err := spool.Map(file, room)
	if err != nil {
		return 0, spoolError(err)
	}
	defer func() { _ = unix.Munmap(memory) }()
	length, err := g.receive(ctx, memory)
	if err != nil {
		return length, err
	}
	return length, g.print(ctx, memory[:length])
}

func (g getter) receive(ctx context.Context, memory []byte) (int, error) {
	defer followMapping(g.ErrOrStderr(), "receiving", memory)()
	return g.pool.GetDirect(ctx, g.key, memory)
}

func (g getter) print(ctx context.Context, value []byte) error {
	if g.json {
		return printValueJSON(g.out, object{"length": len(value)}.with("key", g.key), value)
	}
	if isTerminal(g.out) {
		return printQuoted(g.out, value)
	}
	var progress bar
	if len(value) > heapBytes {
		progress = newByteBar(g.ErrOrStderr(), "writing", int64(len(value)))
		defer progress.remove()
	}
	out := io.MultiWriter(g.out, progress)
	for piece := range pieces(value) {
		if _, err := out.Write(piece); err != nil || ctx.Err() != nil {
			return errors.Join(err, context.Cause(ctx))
		}
	}
	return nil
}

func printQuoted(out io.Writer, value []byte) error {
	text := []byte{'"'}
	for piece := range pieces(value) {
		quoted := strconv.Quote(string(piece))
		if _, err := out.Write(append(text, quoted[1:len(quoted)-1]...)); err != nil {
			return err
		}
		text = nil
	}
	_, err := out.Write(append(text, '"', '\n'))
	return err
}
