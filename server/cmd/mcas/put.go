package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// heapBytes is the largest value that put and get hold in their own memory. Larger ones are mapped files.
const heapBytes = 16 << 20

func newPutCommand() *cobra.Command {
	var path, lifetime string
	var dontStomp bool
	cmd := clientCommand(&cobra.Command{
		Use: "put POOL KEY [VALUE]", Args: arguments(2, 3),
		Short: "Store VALUE, a file or standard input under a key",
		Long:  "Store VALUE, a file, or else standard input. Whatever happens, the key has its old value or all of the new one.",
		Example: "  mcas put notes greeting hello\n  mcas put models weights --file model.safetensors\n" +
			"  tar c src | mcas put backups src.tar --dont-stomp\n  mcas put sessions alice token --ttl 30m",
	}, longTimeout, func(c *call) error {
		p := putter{call: c, path: path}
		if dontStomp {
			p.flags = append(p.flags, mcas.DontStomp)
		}
		ttl, err := parseTTL(lifetime)
		if err != nil {
			return fmt.Errorf("--ttl: %w", err)
		}
		if ttl > 0 {
			p.flags = append(p.flags, mcas.TTL(ttl))
		}
		return p.run()
	})
	cmd.Flags().StringVarP(&path, "file", "f", "-", "store the contents of `FILE`; - is standard input")
	cmd.Flags().BoolVar(&dontStomp, "dont-stomp", false, "fail if the key has a value")
	cmd.Flags().StringVar(&lifetime, "ttl", never, "in a cache pool: let the key expire after `TIME`, such as 90s or 12h")
	return cmd
}

type putter struct {
	*call
	path  string
	flags []mcas.WriteFlag
	pool  *mcas.Pool
}

func (p *putter) run() error {
	if len(p.args) > 2 && p.Flags().Changed("file") {
		return usageErrorf("expected VALUE or --file, found both")
	}
	in, err := openInput(p.call, p.path)
	if err != nil {
		return err
	}
	defer closeInput(p.call, in)
	return p.withPool(func(pool *mcas.Pool) error {
		if p.pool = pool; len(p.args) > 2 {
			return p.put([]byte(p.args[2]))
		}
		if file, ok := in.(*os.File); ok {
			if mapped, err := p.putFile(file); mapped {
				return err
			}
		}
		return p.putStream(in)
	})
}

func (p *putter) put(value []byte) error { return p.pool.Put(p.ctx, p.args[1], value, p.flags...) }

// putFile stores the rest of a large file from a mapping. It does nothing with a file that cannot be mapped.
func (p *putter) putFile(file *os.File) (mapped bool, _ error) {
	before, err := file.Stat()
	if err != nil || !before.Mode().IsRegular() {
		return false, nil
	}
	offset, err := file.Seek(0, io.SeekCurrent)
	if err != nil || before.Size()-offset <= heapBytes {
		return false, nil
	}
	memory, err := unix.Mmap(int(file.Fd()), 0, int(before.Size()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return false, nil
	}
	defer func() { _ = unix.Munmap(memory) }()
	_ = unix.Madvise(memory, unix.MADV_SEQUENTIAL) // Only a hint.
	_, _ = file.Seek(0, io.SeekEnd)                // A shell that shares the file expects it to be used up.
	err = p.putMapped(memory[offset:])
	if after, _ := file.Stat(); after == nil || after.Size() == before.Size() && after.ModTime().Equal(before.ModTime()) {
		return true, err
	}
	if err == nil {
		return true, fmt.Errorf("%q changed while it was read, so the stored value may mix old and new bytes; put it again", p.path)
	}
	return true, fmt.Errorf("%q changed while it was read: %w", p.path, err)
}

// putMapped turns the fault that a truncated or unreadable file causes into an error.
func (p *putter) putMapped(memory []byte) (err error) {
	defer followMapping(p.ErrOrStderr(), "storing", memory)()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if _, isFault := cause.(interface{ Addr() uintptr }); isFault {
			p.client = nil // It stopped in mid-call, so only the end of the process can close it.
			err = errors.New("part of the file cannot be read, so nothing was stored")
		} else if cause != nil {
			panic(cause)
		}
	}()
	return p.put(memory)
}

// putStream reads no more than the pool could hold, so that an endless input is an error.
func (p *putter) putStream(in io.Reader) error {
	var head bytes.Buffer
	if _, err := head.ReadFrom(io.LimitReader(in, heapBytes+1)); err != nil {
		return fileError("read", p.path, err)
	}
	if head.Len() <= heapBytes {
		return p.put(head.Bytes())
	}
	info, err := p.pool.Info(p.ctx)
	if err != nil {
		return err
	}
	spool, err := newSpool()
	if err != nil {
		return err
	}
	defer spool.Close()
	progress := newByteBar(p.ErrOrStderr(), "reading", -1)
	size, err := io.Copy(io.MultiWriter(spool, progress), io.LimitReader(io.MultiReader(&head, in), info.Size))
	progress.remove()
	if failure, ok := errors.AsType[*os.PathError](err); ok && failure.Path == spool.Name() {
		return spoolError(err)
	} else if err != nil {
		return fileError("read", p.path, err)
	}
	if size == info.Size {
		return fmt.Errorf("%w: the value does not fit pool %q, which has %s in all; grow the pool", mcas.ErrPoolFull, info.Name, formatSize(info.Size))
	}
	memory, err := unix.Mmap(int(spool.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return spoolError(err)
	}
	defer func() { _ = unix.Munmap(memory) }()
	return p.putMapped(memory)
}
