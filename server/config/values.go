package config

import (
	"errors"
	"fmt"
	"math/big"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	maxPort        = 65535
	maxCore        = 1023 // the last one in the C library's affinity mask
	maxValueLength = 4096
	sizeUnits      = "KMGT"
)

var (
	variable  = regexp.MustCompile(`\$\{[A-Za-z_][A-Za-z0-9_]*\}`)
	hostName  = regexp.MustCompile(`^([a-z0-9_-]+\.)*[a-z0-9_-]*[a-z][a-z0-9_-]*\.?$`)
	byteSize  = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,20})?) ?(?:([` + sizeUnits + `])(?:I?B)?|B)?$`)
	coreRange = regexp.MustCompile(`^\s*([0-9]{1,9})\s*(?:([-:])\s*([0-9]{1,9})\s*)?$`)
)

// expand replaces each ${NAME} from the environment. An unset variable stays, and is named.
func expand(text string) (expanded, unset string, err error) {
	tooLong := fmt.Errorf("the value is longer than the limit of %d bytes", maxValueLength)
	if len(text) > maxValueLength {
		return "", "", tooLong
	}
	replace := func(reference string) string {
		name := reference[len("${") : len(reference)-len("}")]
		if value, ok := os.LookupEnv(name); ok {
			return value
		}
		unset = name
		return reference
	}
	expanded = variable.ReplaceAllStringFunc(text, replace)
	switch {
	case len(expanded) > maxValueLength:
		return "", "", tooLong
	case strings.ContainsRune(expanded, utf8.RuneError):
		return "", "", fmt.Errorf("%s is not valid Unicode", quote(expanded))
	case variable.ReplaceAllStringFunc(expanded, replace) != expanded:
		// Printed and loaded again, such a value would mean something else.
		return "", "", fmt.Errorf("%s holds a variable whose value names another variable", quote(text))
	}
	return expanded, unset, nil
}

// ParseSize reads a number of bytes above 0, such as 4096, 64M or 1.5GiB. Every unit is a power of 1024.
func ParseSize(text string) (size int64, ok bool) {
	parts := byteSize.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if parts == nil {
		return 0, false
	}
	number, _ := new(big.Rat).SetString(parts[1]) // the pattern lets only numbers through
	if parts[2] == "" && !number.IsInt() {        // 65.536 may be meant as thousands
		return 0, false
	}
	if parts[2] != "" {
		number.Mul(number, big.NewRat(1024<<(10*strings.Index(sizeUnits, parts[2])), 1))
	}
	whole := new(big.Int).Quo(number.Num(), number.Denom())
	return whole.Int64(), whole.IsInt64() && whole.Sign() > 0
}

func checkNoControls(text string) error {
	if strings.ContainsFunc(text, unicode.IsControl) {
		return fmt.Errorf("%s holds a control character", quote(text))
	}
	return nil
}

// parseHost returns an IP address or host name in its usual spelling.
func parseHost(text string) (string, error) {
	if addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]")); err == nil {
		if zone := addr.Zone(); zone == "" || hostName.MatchString(strings.ToLower(zone)+"x") {
			return addr.String(), nil
		}
	}
	if name := strings.ToLower(text); hostName.MatchString(name) && len(name) <= 253 {
		return name, nil
	}
	return "", fmt.Errorf("%s is not an IP address or a host name without a port", quote(text))
}

// parseStoragePath cleans a path, and takes ~ for the home directory as a shell would.
func parseStoragePath(path string) (string, error) {
	if path == "" {
		return "", errors.New("the path of a directory or a DAX device is required")
	}
	if path == "~" || strings.HasPrefix(path, "~/") {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("cannot replace ~: %w", err)
		}
		path = home + path[1:]
	}
	cleaned := filepath.Clean(path)
	// Cleaning must not expose a ~ or a space, which would be read differently the next time.
	if strings.HasPrefix(cleaned, "~") || strings.TrimSpace(cleaned) != cleaned {
		return path, checkNoControls(path)
	}
	return cleaned, checkNoControls(cleaned)
}

// coreMask marks the CPUs that are in a set.
type coreMask [maxCore + 1]bool

// add marks a comma list of cores ("2"), ranges ("4-7") and starts with a count ("4:2").
func (m *coreMask) add(list string) error {
	for item := range strings.SplitSeq(list, ",") {
		parts := coreRange.FindStringSubmatch(item)
		if parts == nil {
			return fmt.Errorf(`%s is not a list of cores such as "2", "4-7", "4:2" or "1,4-7"`, quote(list))
		}
		first, _ := strconv.Atoi(parts[1]) // the pattern lets only numbers through
		last, _ := strconv.Atoi(parts[3])
		switch parts[2] {
		case "":
			last = first
		case ":":
			last += first - 1
		}
		if last < first {
			return fmt.Errorf("the range %s holds no core", quote(item))
		}
		if last > maxCore {
			return fmt.Errorf("core %d is above the limit of %d", last, maxCore)
		}
		for core := first; core <= last; core++ {
			m[core] = true
		}
	}
	return nil
}

func (m *coreMask) cores() CoreSet {
	var set CoreSet
	for core, marked := range m {
		if marked {
			set = append(set, core)
		}
	}
	return set
}

// String writes the set with ranges, as in "0-3,8".
func (s CoreSet) String() string {
	var ranges []string
	for i := 0; i < len(s); i++ {
		first := s[i]
		for i+1 < len(s) && s[i+1] == s[i]+1 {
			i++
		}
		if s[i] == first {
			ranges = append(ranges, strconv.Itoa(first))
		} else {
			ranges = append(ranges, fmt.Sprintf("%d-%d", first, s[i]))
		}
	}
	return strings.Join(ranges, ",")
}
