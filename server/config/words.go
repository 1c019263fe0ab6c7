package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxShown is how many characters of a user's value a message repeats.
const maxShown = 120

// fold removes what may differ between spellings of one name: letter case and word separators.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '-' || unicode.IsSpace(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, name)
}

// match finds the option that name spells.
func match[T ~string](name string, options []T) (T, bool) {
	name = fold(name)
	for _, option := range options {
		if fold(string(option)) == name {
			return option, true
		}
	}
	return "", false
}

// choose is match with an error that lists the options.
func choose[T ~string](name string, options []T) (T, error) {
	if option, ok := match(name, options); ok {
		return option, nil
	}
	names := make([]string, len(options))
	for i, option := range options {
		names[i] = string(option)
	}
	return "", fmt.Errorf("%s is not one of %s", quote(name), strings.Join(names, ", "))
}

// nearest returns the option most like name, and whether a slip of the hand explains the difference.
func nearest(name string, options []string) (option string, near bool) {
	// The original's files still carry ado_core_number, which is closer in letters to ado_cores.
	name = strings.Replace(shorten(fold(name)), "number", "count", 1)
	// Relative to length, or every long unknown name would be nearest to some short option.
	unlikeness := func(option string) int {
		option = fold(option)
		return 1000 * editDistance(name, option) / max(len(name), len(option))
	}
	best := unlikeness(options[0])
	option = options[0]
	for _, other := range options[1:] {
		if score := unlikeness(other); score < best {
			option, best = other, score
		}
	}
	return option, editDistance(name, fold(option)) <= 3
}

// editDistance counts the insertions, deletions and substitutions that turn a into b.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

func shorten(text string) string {
	if utf8.RuneCountInString(text) <= maxShown {
		return text
	}
	return string([]rune(text)[:maxShown]) + "..."
}

func quote(text string) string {
	return strconv.Quote(shorten(text))
}

// printable quotes text only if it could not be read, or could act on a terminal, as it is.
func printable(text string) string {
	if text == "" || !utf8.ValidString(text) || slices.ContainsFunc([]rune(text), func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}
