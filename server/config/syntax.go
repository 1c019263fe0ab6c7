package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/tailscale/hujson"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxDepth bounds the recursion of the JSON parser. Known keys go five levels deep.
const maxDepth = 32

// An unclosed string matches too. Otherwise each quote in it would start another scan to its end.
const stringPattern = `"(?:[^"\\\n]|\\.)*"?`

var (
	// Strings are matched only so that nothing inside them is taken for a comment or a bracket.
	stringOrBlank   = regexp.MustCompile(stringPattern + `|(?://|#).*|/\*(?s:.*?)(?:\*/|$)|[\x{A0}\x{FEFF}\x{200B}\x1A]`)
	stringOrBracket = regexp.MustCompile(stringPattern + `|[][{}]`)
	stringOrKey     = regexp.MustCompile(`(` + stringPattern + `)(\s*:)?`)
	// No message repeats what follows such a key.
	secretKey = regexp.MustCompile(`(?i)key\s*$|secret|passw|token`)
)

// parseDocument turns the bytes of a file into its top-level value.
func parseDocument(data []byte) (node, error) {
	text, err := toUTF8(data)
	if err != nil {
		return node{}, fmt.Errorf("cannot decode the text: %w; save the file as UTF-8", err)
	}
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	doc := &document{text: blankComments(text)}
	if err := doc.checkText(); err != nil {
		return node{}, err
	}
	value, err := hujson.Parse(doc.text)
	if err != nil {
		return node{}, doc.explain(err)
	}
	return node{doc: doc, offset: value.StartOffset, value: value.Value}, nil
}

// toUTF8 finds a wide encoding by its byte-order mark or, since a configuration starts with an
// ASCII character, by where the zero bytes are.
func toUTF8(data []byte) ([]byte, error) {
	marked := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	zeros := func(at int, run string) bool { return len(data) >= 4 && string(data[at:at+len(run)]) == run }
	var wide encoding.Encoding
	switch {
	case marked("\xff\xfe\x00\x00"), zeros(1, "\x00\x00\x00"):
		wide = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case zeros(0, "\x00\x00"):
		wide = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case marked("\xff\xfe"), zeros(1, "\x00"):
		wide = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case marked("\xfe\xff"), zeros(0, "\x00"):
		wide = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	default:
		return data, nil
	}
	return wide.NewDecoder().Bytes(data)
}

// blankComments turns comments and invisible characters between values into spaces, and keeps
// every line where it is. A comment may then be in any encoding.
func blankComments(text []byte) []byte {
	return stringOrBlank.ReplaceAllFunc(text, func(match []byte) []byte {
		unclosed := bytes.HasPrefix(match, []byte("/*")) && !bytes.HasSuffix(match[2:], []byte("*/"))
		if match[0] == '"' || unclosed {
			return match
		}
		return bytes.Map(func(r rune) rune {
			if r == '\n' {
				return r
			}
			return ' '
		}, match)
	})
}

// checkText finds the faults that the JSON parser would miss or explain badly.
func (d *document) checkText() error {
	if len(bytes.TrimSpace(d.text)) == 0 {
		return errors.New(`line 1: the configuration is empty; it needs a list of "shards"`)
	}
	if at := bytes.IndexRune(d.text, utf8.RuneError); at >= 0 {
		return d.syntaxError(at, "the text is neither UTF-8 nor UTF-16; save the file as UTF-8")
	}
	depth := 0
	for _, match := range stringOrBracket.FindAllIndex(d.text, -1) {
		switch d.text[match[0]] {
		case '[', '{':
			depth++
		case ']', '}':
			depth--
		}
		if depth > maxDepth {
			return d.syntaxError(match[0], fmt.Sprintf("brackets nest deeper than the limit of %d", maxDepth))
		}
	}
	return nil
}

// explain rewords an error of the JSON parser, which gives its position only as text.
func (d *document) explain(err error) error {
	var line, column int
	cause := errors.Unwrap(err)
	if _, scanErr := fmt.Sscanf(err.Error(), "hujson: line %d, column %d:", &line, &column); scanErr != nil || cause == nil {
		return errors.New(printable(err.Error()))
	}
	offset := column - 1
	for _, earlier := range bytes.SplitAfterN(d.text, []byte("\n"), line)[:line-1] {
		offset += len(earlier)
	}
	reason := cause.Error()
	literal, badLiteral := strings.CutPrefix(reason, "invalid literal: ")
	switch {
	case errors.Is(cause, io.ErrUnexpectedEOF):
		reason = "the text ends too early; a bracket, quote or comment is not closed"
	case badLiteral && strings.HasPrefix(literal, `"`):
		reason = "a string has no closing quote on its line, or holds a tab or a backslash that is not escaped"
	case badLiteral && secretKey.MatchString(d.keyBefore(offset)):
		reason = "the value is not JSON; put text in double quotes"
	case badLiteral:
		reason = quote(literal) + " is not a JSON value; put text in double quotes"
	case strings.ContainsAny(reason, "“”„‘’") || strings.Contains(reason, `'\''`):
		reason += `; use plain double quotes (")`
	}
	return d.syntaxError(offset, reason)
}

// syntaxError names the line and column of offset, and the last key before it.
func (d *document) syntaxError(offset int, reason string) error {
	before := d.text[:offset]
	column := 1 + utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:])
	after := ""
	if key := d.keyBefore(offset); key != "" {
		after = ", after key " + quote(key)
	}
	return fmt.Errorf("line %d, column %d%s: %s", d.line(offset), column, after, reason)
}

func (d *document) keyBefore(offset int) (key string) {
	for _, match := range stringOrKey.FindAllSubmatch(d.text[:offset], -1) {
		if len(match[2]) > 0 {
			key = hujson.Literal(match[1]).String()
		}
	}
	return key
}
