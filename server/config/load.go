package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// MaxSize is the length in bytes of the longest configuration.
const MaxSize = 1 << 20

// Load reads a configuration file as Parse does, and puts the file's name before each message.
func Load(path string) (cfg *Config, warnings []string, err error) {
	name := printable(path)
	data, err := readBounded(path)
	if err != nil {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		return nil, nil, fmt.Errorf("cannot read the configuration file %s: %w", name, err)
	}
	cfg, warnings, err = Parse(data)
	for i, warning := range warnings {
		warnings[i] = name + ": " + warning
	}
	if err != nil {
		return nil, warnings, fmt.Errorf("%s: %w", name, err)
	}
	cfg.File = path
	return cfg, warnings, nil
}

// readBounded reads one byte past MaxSize at most, which is enough for Parse to refuse the file.
func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, MaxSize+1))
}

// Parse checks a configuration and fills in its defaults. The error names the line, key and cause
// of the first fault. Warnings come with an error too, because a misspelt key often explains it.
func Parse(data []byte) (cfg *Config, warnings []string, err error) {
	if len(data) > MaxSize {
		return nil, nil, fmt.Errorf("the configuration is larger than the limit of %d MiB", MaxSize>>20)
	}
	root, err := parseDocument(data)
	if err != nil {
		return nil, nil, err
	}
	cfg = readConfig(root)
	if root.doc.err != nil {
		return nil, root.doc.warnings, root.doc.err
	}
	return cfg, root.doc.warnings, nil
}
