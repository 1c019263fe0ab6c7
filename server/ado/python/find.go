// Package python runs plugins that are Python classes, in an interpreter that it loads into the host.
package python

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/mcas-go/mcas/internal/status"
)

// Interpreter is what a host needs to know to load a Python. It travels as JSON.
type Interpreter struct {
	Executable string   `json:"executable"`
	Library    string   `json:"library"` // the shared libpython
	Home       string   `json:"home"`    // PYTHONHOME, if it is set
	Path       []string `json:"path"`    // sys.path
	Others     []string `json:"others"`  // further files and folders that it reads
}

const (
	variable     = "MCAS_PYTHON"
	probeTimeout = time.Minute
)

//go:embed probe.py
var probe string

// Find asks the interpreter that MCAS_PYTHON names, or python3, about itself. It runs no plugin code.
func Find() (Interpreter, error) {
	name := os.Getenv(variable)
	if name == "" {
		name = "python3"
	}
	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, name, "-c", probe)
	cmd.Stderr, cmd.WaitDelay = &complaints, time.Second
	output, err := cmd.Output()
	if err != nil {
		if text := lastLine(complaints.Bytes()); len(text) > 0 {
			return Interpreter{}, fmt.Errorf("%q cannot run Python plugins: %s; or set %s to another Python, 3.11 or later",
				name, status.Printable(text), variable)
		}
		return Interpreter{}, fmt.Errorf("cannot run %q for Python plugins: %w; set %s to a Python that has the mcas package", name, err, variable)
	}
	var found Interpreter
	if err := json.Unmarshal(lastLine(output), &found); err != nil || found.Library == "" {
		return Interpreter{}, fmt.Errorf("%q does not answer like a Python; set %s to a Python that has the mcas package", name, variable)
	}
	return found, nil
}

// lastLine skips what a site's start-up files may print.
func lastLine(text []byte) []byte {
	text = bytes.TrimSpace(text)
	return text[bytes.LastIndexByte(text, '\n')+1:]
}

// Readable returns the files and folders that the interpreter reads, apart from the system's libraries and
// the plugin's own file. Each exists.
func (i Interpreter) Readable() []string {
	paths := slices.DeleteFunc(slices.Concat([]string{i.Library}, i.Path, i.Others), func(path string) bool {
		_, err := os.Stat(path)
		return err != nil || !strings.HasPrefix(path, "/")
	})
	slices.Sort(paths)
	return slices.Compact(paths)
}
