package config

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/tailscale/hujson"
)

const maxWarnings = 100

// document is the text being read and what has been found wrong with it. Only the first error is
// kept, so the code that reads values need not stop after each one.
type document struct {
	text     []byte
	warnings []string
	err      error
}

func (d *document) line(offset int) int {
	return 1 + bytes.Count(d.text[:offset], []byte("\n"))
}

// node is a value and its place in the document. An absent key has the offset of its object.
type node struct {
	doc    *document
	path   string // such as shards[0].port
	offset int
	value  hujson.ValueTrimmed
}

// present reports whether there is a value. A null counts as none.
func (n node) present() bool {
	return n.value != nil && n.value.Kind() != 'n'
}

func (n node) message(format string, args ...any) string {
	place := fmt.Sprintf("line %d: ", n.doc.line(n.offset))
	if n.path != "" {
		place += n.path + ": "
	}
	return place + fmt.Sprintf(format, args...)
}

func (n node) failf(format string, args ...any) {
	if n.doc.err == nil {
		n.doc.err = errors.New(n.message(format, args...))
	}
}

func (n node) check(err error) {
	if err != nil {
		n.failf("%v", err)
	}
}

func (n node) warnf(format string, args ...any) {
	switch count := len(n.doc.warnings); {
	case n.doc.err != nil: // it might only follow from the error
	case count < maxWarnings:
		n.doc.warnings = append(n.doc.warnings, n.message(format, args...))
	case count == maxWarnings:
		n.doc.warnings = append(n.doc.warnings, "further warnings are not shown")
	}
}

// expected reports that the value is not what the key takes.
func (n node) expected(what string) {
	found := "an object"
	switch value := n.value.(type) {
	case nil:
		found = "nothing"
	case *hujson.Array:
		found = "a list"
	case hujson.Literal:
		found = shorten(value.String())
		if value.Kind() == '"' {
			found = quote(value.String())
		}
	}
	n.failf("expected %s, found %s", what, found)
}

func (n node) child(key string, offset int, value hujson.ValueTrimmed) node {
	path := printable(shorten(key))
	if n.path != "" {
		path = n.path + "." + path
	}
	return node{n.doc, path, offset, value}
}

// list returns the items of a list, or none if the key is absent.
func (n node) list() []node {
	array, ok := n.value.(*hujson.Array)
	if !ok {
		if n.present() {
			n.expected("a list in [ ]")
		}
		return nil
	}
	items := make([]node, len(array.Elements))
	for i, element := range array.Elements {
		items[i] = node{n.doc, fmt.Sprintf("%s[%d]", n.path, i), element.StartOffset, element.Value}
	}
	return items
}

type member struct {
	node
	key string
}

// members returns what an object holds. Keys that identity maps to one string are duplicates.
func (n node) members(identity func(string) string) []member {
	object, ok := n.value.(*hujson.Object)
	if !ok {
		n.expected("an object in { }")
		return nil
	}
	var members []member
	seen := map[string]int{}
	for _, m := range object.Members {
		key := m.Name.Value.(hujson.Literal).String()
		child := n.child(key, m.Name.StartOffset, m.Value.Value)
		if first, duplicate := seen[identity(key)]; duplicate {
			child.failf("duplicate key, first given on line %d; keep one", n.doc.line(first))
			return nil
		}
		seen[identity(key)] = child.offset
		members = append(members, member{child, key})
	}
	return members
}

// object returns a node for each known key, present or not, and reports the other keys.
func (n node) object(known ...string) map[string]node {
	fields := make(map[string]node, len(known))
	for _, key := range known {
		fields[key] = n.child(key, n.offset, nil)
	}
	for _, m := range n.members(fold) {
		if key, ok := match(m.key, known); ok {
			fields[key] = n.child(key, m.offset, m.value)
			continue
		}
		// To ignore a misspelt or misplaced security key would leave the server open.
		guess, near := nearest(m.key, known)
		near = near || n.path == "cluster" // Its "key" is too short for a count of slips to mean much.
		if securityWord.MatchString(m.path) || near && securityWord.MatchString(guess) {
			m.failf("unknown key, which is refused in security settings; the nearest known key is %q", guess)
		} else {
			m.warnf("unknown key, ignored; the nearest known key is %q", guess)
		}
	}
	return fields
}

var securityWord = regexp.MustCompile(`(?i)^cluster\.(etcd\.|.*key)|^key$|secret|passw|encrypt|` +
	`secur|key.?(path|file)|identit|token|client.?ca($|[^a-z]|path)|(^|[^a-z])auth($|[^o]|ori[sz])|(^|[^a-z])(tls|ssl|cert)|(tls|ssl)$`)

// literal returns a string or number as it was written, without quotes.
func (n node) literal() string { return n.value.(hujson.Literal).String() }

// scalar returns a string or number as text, with its variables replaced. It is empty if the key
// is absent. unset names a variable that has no value, and so was left as written.
func (n node) scalar(what string) (text, unset string) {
	if !n.present() {
		return "", ""
	}
	if kind := n.value.Kind(); kind != '"' && kind != '0' {
		n.expected(what)
		return "", ""
	}
	text, unset, err := expand(n.literal())
	n.check(err)
	return text, unset
}

// word returns a value that the server acts on, so each of its variables must be set.
func (n node) word(what string) string {
	text, unset := n.scalar(what)
	if unset != "" {
		n.failf("the environment variable %s is not set; set it, or write the value here", unset)
	}
	return n.oneLine(text)
}

// looseText returns a value in which an unset variable is only a warning: the original's files
// name their install prefix that way.
func (n node) looseText() string {
	text, unset := n.scalar("text")
	if unset != "" {
		n.warnf("the environment variable %s is not set, so it is left as written", unset)
	}
	return text
}

func (n node) text() string     { return n.word("text") }
func (n node) fileName() string { return n.oneLine(n.looseText()) }

func (n node) oneLine(text string) string {
	text = strings.TrimSpace(text)
	n.check(checkNoControls(text))
	return text
}

// required returns text, which was read from n, and reports if it is empty.
func (n node) required(text string) string {
	if text == "" {
		n.failf("a value is required")
	}
	return text
}

var decimal = regexp.MustCompile(`^[-+]?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?$`)

// number reads a number, quoted or not, and reports it unless valid accepts it.
func (n node) number(what string, valid func(float64) bool) float64 {
	text := n.word(what)
	value, err := strconv.ParseFloat(text, 64)
	if err == nil && decimal.MatchString(text) && valid(value) {
		return value
	}
	if n.value.Kind() == '"' {
		n.failf("expected %s, found %s", what, quote(text)) // with its variables replaced
	} else {
		n.expected(what)
	}
	return 0
}

// integer reads a whole number from low to high, or returns fallback if the key is absent.
func (n node) integer(low, high, fallback int) int {
	if !n.present() {
		return fallback
	}
	return int(n.number(fmt.Sprintf("a whole number from %d to %d", low, high), func(value float64) bool {
		return value == math.Trunc(value) && float64(low) <= value && value <= float64(high)
	}))
}

// boolean reads true or false, quoted or not, or returns fallback if the key is absent.
func (n node) boolean(fallback bool) bool {
	if !n.present() {
		return fallback
	}
	if kind := n.value.Kind(); kind == 't' || kind == 'f' {
		return kind == 't'
	}
	value, err := choose(n.word("true or false"), []string{"true", "false"})
	n.check(err)
	return value == "true"
}

// size reads a number of bytes from 1 to high, or returns fallback if the key is absent.
func (n node) size(high, fallback int64) int64 {
	if !n.present() {
		return fallback
	}
	what := fmt.Sprintf(`a size from 1 to %d bytes, such as 4096 or "64KiB"`, high)
	text := n.word(what)
	size, ok := ParseSize(text)
	if !ok || size > high {
		n.failf("expected %s, found %s", what, quote(text))
	}
	return size
}

// choice reads one of the options, or returns fallback if the key is absent.
func choice[T ~string](n node, options []T, fallback T) T {
	if !n.present() {
		return fallback
	}
	value, err := choose(n.text(), options)
	n.check(err)
	return value
}
