package supervisor

import (
	"bytes"
	"log/slog"
	"regexp"
	"time"

	"github.com/mcas-go/mcas/internal/status"
)

// A plugin cannot fill the log faster than this.
const (
	longestLine    = 2048
	linesPerPeriod = 200
	period         = 10 * time.Second
)

// fatal matches how a runtime starts to say why it is ending.
var fatal = regexp.MustCompile(`^(SIG[A-Z]+: |panic: |fatal error: |Fatal Python error|thread '.*panicked|mcas: )|Assertion `)

// output logs what a host prints.
type output struct {
	log     *slog.Logger
	partial []byte
	cause   string
	since   time.Time
	lines   int
}

func (o *output) Write(p []byte) (int, error) {
	for piece := range bytes.Lines(p) {
		o.partial = append(o.partial, piece[:min(len(piece), longestLine-len(o.partial))]...)
		if bytes.HasSuffix(piece, []byte("\n")) {
			o.take(status.Printable(bytes.TrimSpace(o.partial)))
			o.partial = o.partial[:0]
		}
	}
	return len(p), nil
}

func (o *output) take(line string) {
	if line == "" {
		return
	}
	if time.Since(o.since) > period {
		o.since, o.lines, o.cause = time.Now(), 0, ""
	}
	if o.cause == "" && fatal.MatchString(line) {
		o.cause = line
	}
	if o.lines++; o.lines <= linesPerPeriod {
		o.log.Info("plugin output", "line", line)
	} else if o.lines == linesPerPeriod+1 {
		o.log.Warn("a plugin prints too much, so its output is dropped for a while")
	}
}

// lastWords returns the end of a message about the host's death. Nothing may be writing.
func (o *output) lastWords() string {
	if o.take(status.Printable(o.partial)); o.cause == "" {
		return ""
	}
	return ": " + o.cause
}
