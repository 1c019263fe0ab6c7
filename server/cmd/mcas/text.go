package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/term"

	"github.com/mcas-go/mcas/server/config"
)

const sizeUnits = "KMGT"

// parseSize reads a number of bytes, such as 4096, 64M or 1.5GiB. Every unit is a power of 1024.
func parseSize(text string) (int64, error) {
	if size, ok := config.ParseSize(text); ok {
		return size, nil
	}
	return 0, usageErrorf("expected a size above 0 and below 8388608T, such as 64M or 1.5G, found %q", text)
}

func formatSize(size int64) string {
	number, unit := float64(size), "B"
	for i := 0; number >= 1024 && i < len(sizeUnits); i++ {
		number, unit = number/1024, sizeUnits[i:i+1]+"iB"
	}
	return strings.TrimSuffix(strconv.FormatFloat(number, 'f', 1, 64), ".0") + " " + unit
}

func plural(count int64, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", count, noun)
}

// printable makes one line safe for a terminal.
func printable(line string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) || r == '\t' {
			return r
		}
		return unicode.ReplacementChar
	}, line)
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// fileError quotes the path, which the os package's errors hold raw.
func fileError(action, path string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	} else if cause, ok := errors.AsType[*os.LinkError](err); ok {
		err = cause.Err
	}
	return fmt.Errorf("cannot %s %q: %w", action, path, err)
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}
