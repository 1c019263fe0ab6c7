package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/spool"
)

// producer writes a command's output, and stops when its context ends.
type producer func(context.Context, io.Writer) error

// writeOutput sends what produce writes to path, or to standard output for "-". A regular file appears
// whole and synced, or not at all. Anything else, such as a pipe, a device or /dev/stdout, is written where it is.
func writeOutput(c *call, path string, produce producer) error {
	if path == "-" {
		return produce(c.ctx, c.OutOrStdout())
	}
	if fd, named := descriptorNamed(path); named {
		file, err := inherit(fd, path)
		if err != nil {
			return fileError("open", path, err)
		}
		defer file.Close()
		return blameFile(path, produce(c.ctx, file))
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

// descriptorNamed knows /dev/stdout and its like. To replace the file behind one would lose what `>>` meant to keep.
func descriptorNamed(path string) (fd int, named bool) {
	path = filepath.Clean(path)
	if fd = slices.Index([]string{"/dev/stdin", "/dev/stdout", "/dev/stderr"}, path); fd >= 0 {
		return fd, true
	}
	folder, number := filepath.Split(path)
	fd, err := strconv.Atoi(number)
	return fd, err == nil && (folder == "/dev/fd/" || folder == "/proc/self/fd/")
}

// inherit refuses a descriptor that the process has opened itself, such as its connection.
func inherit(fd int, name string) (*os.File, error) {
	if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC != 0 {
		return nil, unix.EBADF
	}
	duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(duplicate), name), nil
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
