package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/mcas-go/mcas/internal/spool"
)

// producer writes a command's output, and stops when its context ends.
type producer func(context.Context, io.Writer) error

// writeOutput sends what produce writes to path, or to standard output for "-". A regular file appears
// whole and synced, or not at all. Anything else, such as a pipe or a device, is written where it is.
func writeOutput(c *call, path string, produce producer) error {
	if path == "-" {
		return produce(c.ctx, c.OutOrStdout())
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return fileError("open", path, err)
		}
		defer file.Close()
		return blameFile(path, produce(c.ctx, file))
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	ctx, stop := untilSignal(c.ctx)
	defer stop()
	err := replaceFile(ctx, path, produce)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return blameFile(path, err)
}

// partialFile is a new, empty file that nobody else sees yet, so a producer may also map it.
type partialFile struct{ *os.File }

func replaceFile(ctx context.Context, path string, produce producer) error {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer folder.Close()
	file, err := os.CreateTemp(folder.Name(), ".mcas-partial-")
	if err != nil {
		return err
	}
	defer file.Close()
	if err = produce(ctx, partialFile{file}); err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name())
		return err
	}
	return folder.Sync()
}

// openInput opens path, or returns standard input for "-".
func openInput(c *call, path string) (io.Reader, error) {
	switch path {
	case "":
		return nil, usageErrorf("the file's name is empty")
	case "-":
		return c.InOrStdin(), nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, fileError("open", path, err)
	}
	return file, nil
}

func closeInput(c *call, in io.Reader) {
	if file, ok := in.(*os.File); ok && in != c.InOrStdin() {
		file.Close()
	}
}

// newSpool returns a temporary file that has no name, so that it goes with the process.
func newSpool() (*os.File, error) {
	file, err := spool.New()
	if err != nil {
		return nil, spoolError(err)
	}
	return file, nil
}

func spoolError(err error) error {
	return fmt.Errorf("%w; set TMPDIR to a folder with room", fileError("hold the value in", os.TempDir(), err))
}

// blameFile names path in the os package's errors, which would name the temporary file.
func blameFile(path string, err error) error {
	if errors.As(err, new(*fs.PathError)) || errors.As(err, new(*os.LinkError)) {
		return fileError("write", path, err)
	}
	return err
}
