package cluster

import (
	"log/slog"
	"strings"
	"sync"
	"time"
	"unicode"
)

const (
	warningsEachMinute = 10
	maxLineBytes       = 400
)

// rareLog is for warnings that anybody who reaches the port can cause. Past a few a minute they are debugging lines.
type rareLog struct {
	log *slog.Logger

	lock   sync.Mutex
	minute time.Time
	count  int
	muted  bool
}

func (r *rareLog) warn(message string, attributes ...any) {
	r.lock.Lock()
	if now := time.Now(); now.Sub(r.minute) >= time.Minute {
		r.minute, r.count = now, 0
	}
	r.count++
	shown := r.count <= warningsEachMinute && !r.muted
	r.lock.Unlock()
	if shown {
		r.log.Warn(message, attributes...)
	} else {
		r.log.Debug(message, attributes...)
	}
}

// mute is for the errors that closing the sockets causes.
func (r *rareLog) mute() {
	r.lock.Lock()
	defer r.lock.Unlock()
	r.muted = true
}

// Write takes one line of memberlist's, such as "[WARN] memberlist: text".
func (r *rareLog) Write(line []byte) (int, error) {
	level, text, _ := strings.Cut(string(line), " ")
	text = oneLine(strings.TrimPrefix(text, "memberlist: "))
	// A node that has restarted or been slow refutes what is said of it, as a matter of course.
	if level == "[DEBUG]" || level == "[INFO]" || strings.HasPrefix(text, "Refuting") {
		r.log.Debug("gossip", "report", text)
	} else {
		r.warn("gossip", "report", text)
	}
	return len(line), nil
}

// oneLine makes text that may come from another machine short, and safe for a terminal.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, strings.TrimSpace(text[:min(len(text), maxLineBytes)]))
}
