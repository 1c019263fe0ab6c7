package index

import (
	"regexp"
	"regexp/syntax"
	"strings"

	"github.com/mcas-go/mcas/internal/status"
)

const (
	// A regular expression takes time in proportion to its compiled size and the key's length.
	maxPattern = 1024

	// One step of a search does about this much work, counted in bytes of key times instructions.
	stepBudget = 1 << 17
	costPerKey = 64
	// A page ends when its keys have this many bytes.
	maxPageBytes = 1 << 20
)

// DefaultCost is the usual limit on the instructions of a pattern.
const DefaultCost = 2048

// Expression is what a key must match.
type Expression struct {
	prefix       string // of every match
	exact        bool
	pattern      *regexp.Regexp
	instructions int
}

// Parse reads "next:", "exact:KEY", "prefix:PREFIX" or "regex:PATTERN".
func Parse(text string, maxInstructions int) (Expression, error) {
	switch kind, argument, found := strings.Cut(text, ":"); {
	case !found:
	case kind == "next" && argument == "":
		return Expression{}, nil
	case kind == "exact" || kind == "prefix":
		return Expression{prefix: argument, exact: kind == "exact"}, nil
	case kind == "regex":
		return parsePattern(argument, maxInstructions)
	}
	return Expression{}, status.Errorf(status.Invalid, "%s is not an expression; use next:, exact:KEY, prefix:PREFIX or regex:PATTERN", status.Quote(text))
}

func parsePattern(pattern string, maxInstructions int) (Expression, error) {
	if len(pattern) > maxPattern {
		return Expression{}, status.Errorf(status.TooLarge, "a pattern of %d bytes is over the limit of %d", len(pattern), maxPattern)
	}
	parsed, err := syntax.Parse(pattern, syntax.Perl|syntax.DotNL)
	if err != nil {
		return Expression{}, status.Errorf(status.Invalid, "%s", status.Printable([]byte(err.Error())))
	}
	if instructions := estimate(parsed); instructions > maxInstructions {
		return Expression{}, status.Errorf(status.TooLarge, "the pattern expands to %d instructions, over the limit of %d", instructions, maxInstructions)
	}
	program, err := syntax.Compile(parsed.Simplify())
	var whole *regexp.Regexp
	if err == nil {
		whole, err = regexp.Compile(`\A(?:` + parsed.String() + `)\z`)
	}
	if err != nil {
		return Expression{}, status.Errorf(status.Invalid, "%s", status.Printable([]byte(err.Error())))
	}
	prefix, _ := program.Prefix()
	return Expression{prefix: prefix, pattern: whole, instructions: len(program.Inst)}, nil
}

// estimate sizes a pattern without expanding its repeats.
func estimate(pattern *syntax.Regexp) int {
	size := 1
	if pattern.Op == syntax.OpLiteral {
		size = len(pattern.Rune)
	}
	for _, part := range pattern.Sub {
		size += estimate(part)
	}
	if pattern.Op == syntax.OpRepeat {
		size *= max(pattern.Min, pattern.Max, 1)
	}
	return size
}

// Search is one page of a search, made in steps between which the index may change.
type Search struct {
	Keys []string
	More bool   // once it is done: further keys may match
	Next string // where to go on

	expression   Expression
	limit, bytes int
	slowKey      string
	slowResult   chan bool // not nil while slowKey is being matched on another thread
}

// NewSearch starts a search for up to limit keys that are not below from.
func NewSearch(expression Expression, from string, limit int) *Search {
	return &Search{expression: expression, Next: max(from, expression.prefix), limit: limit}
}

// Step does a bounded amount of the work, and reports whether the page is done.
func (s *Search) Step(index Index) bool {
	if s.slowResult != nil && !s.collect() {
		return false
	}
	e, budget := &s.expression, stepBudget
	s.More = false
	index.Ascend(s.Next, func(key string) bool {
		if !strings.HasPrefix(key, e.prefix) || e.exact && key != e.prefix {
			return false
		}
		cost := costPerKey + len(key)*e.instructions
		if s.full() || budget < 0 {
			s.More, s.Next = true, key
		} else if budget -= cost; cost > stepBudget {
			s.matchElsewhere(key)
		} else if e.pattern == nil || e.pattern.MatchString(key) {
			s.add(key)
		}
		return !s.More
	})
	if !s.More {
		s.Next = ""
	}
	return !s.More || s.full()
}

// matchElsewhere is for a key that is too much for one step: a match cannot be paused, and the longest
// key against the largest pattern takes seconds.
func (s *Search) matchElsewhere(key string) {
	result, pattern := make(chan bool, 1), s.expression.pattern
	s.slowKey, s.slowResult = key, result
	s.More, s.Next = true, key+"\x00"
	go func() { result <- pattern.MatchString(key) }()
}

// collect takes the result of matchElsewhere, and reports whether there was one yet.
func (s *Search) collect() bool {
	select {
	case matched := <-s.slowResult:
		if s.slowResult = nil; matched {
			s.add(s.slowKey)
		}
		return true
	default:
		return false
	}
}

func (s *Search) add(key string) { s.Keys, s.bytes = append(s.Keys, key), s.bytes+len(key) }

func (s *Search) full() bool { return len(s.Keys) >= s.limit || s.bytes >= maxPageBytes }
