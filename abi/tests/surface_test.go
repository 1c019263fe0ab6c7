package tests

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const header = include + "/mcas.h"

func TestHeaderIsStrictCAndCPlusPlus(t *testing.T) {
	for _, language := range [][]string{{"cc", "c", "c99"}, {"cc", "c", "c17"}, {"c++", "c++", "c++11"}, {"c++", "c++", "c++20"}} {
		output(t, exec.Command(language[0], "-x", language[1], "-std="+language[2],
			"-Wall", "-Wextra", "-Werror", "-pedantic", "-Wpadded", "-fsyntax-only", header))
	}
}

func TestCPlusPlusLinks(t *testing.T) {
	program := filepath.Join(t.TempDir(), "program")
	cmd := exec.Command("c++", "-x", "c++", "-", "-I", include, "-o", program, "-L", filepath.Dir(library(t)), "-lmcasclient")
	cmd.Stdin = strings.NewReader("#include <mcas.h>\nint main() { return mcas_close_pool(0) != MCAS_E_INVALID; }")
	output(t, cmd)
	output(t, command(t, program))
}

func sameLines(t *testing.T, what string, got, want []string) {
	t.Helper()
	for _, line := range got {
		if !slices.Contains(want, line) {
			t.Errorf("%s: unexpected %q", what, line)
		}
	}
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("%s: missing %q", what, line)
		}
	}
}

func lines(text string) []string { return strings.Split(strings.TrimSpace(text), "\n") }

// matches returns the first group of each match.
func matches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestExportedSymbols(t *testing.T) {
	file, err := elf.Open(library(t))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if names, err := file.DynString(elf.DT_SONAME); err != nil || !slices.Equal(names, []string{soname}) {
		t.Errorf("the soname is %q (%v)", names, err)
	}
	symbols, err := file.DynamicSymbols()
	if err != nil {
		t.Fatal(err)
	}
	var names, versioned []string
	for _, symbol := range symbols {
		if symbol.Section != elf.SHN_UNDEF && symbol.Section != elf.SHN_ABS {
			names, versioned = append(names, symbol.Name), append(versioned, symbol.Name+" "+symbol.Version)
		}
	}
	sameLines(t, "exports against symbols.txt", versioned, lines(read(t, "../symbols.txt")))
	sameLines(t, "exports against the header", names, matches(`(?m)^\w[^(\n]*\b(mcas_\w+)\(`, read(t, header)))
}

// evaluate runs C statements, and returns the lines that they print.
func evaluate(t *testing.T, statements []string) []string {
	t.Helper()
	source := filepath.Join(t.TempDir(), "print.c")
	text := "#include <mcas.h>\n#include <stddef.h>\n#include <stdio.h>\nint main(void) {\n" + strings.Join(statements, "\n") + "\n}\n"
	if err := os.WriteFile(source, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return lines(output(t, command(t, compile(t, source))))
}

func printNumber(label, expression string) string {
	return fmt.Sprintf(`printf("%s %%lld\n", (long long)(%s));`, label, expression)
}

func printConstants(t *testing.T) (statements []string) {
	for _, name := range matches(`(?m)^#define (MCAS_\w+) `, read(t, header)) {
		statements = append(statements, printNumber(name, name))
	}
	return statements
}

func withoutComments(source string) string {
	return regexp.MustCompile(`(?s)/\*.*?\*/`).ReplaceAllString(source, "")
}

// structsOf returns the text of each struct's fields, by the struct's name.
func structsOf(source string) map[string]string {
	bodies := map[string]string{}
	for _, match := range regexp.MustCompile(`typedef struct \w+ \{([^}]*)\} (\w+);`).FindAllStringSubmatch(withoutComments(source), -1) {
		bodies[match[2]] = squeeze(match[1])
	}
	return bodies
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestConstantsAndLayoutsArePinned(t *testing.T) {
	statements := printConstants(t)
	for name, body := range structsOf(read(t, header)) {
		statements = append(statements, printNumber(name, "sizeof("+name+")"))
		for _, field := range matches(`(\w+)(?:\[\w+\])?;`, body) {
			statements = append(statements, printNumber(name+"."+field, "offsetof("+name+", "+field+")"))
		}
	}
	sameLines(t, "the header against numbers.txt", evaluate(t, statements), lines(read(t, "../numbers.txt")))
}

var goConstants = map[string]any{
	"OK": status.OK, "E_FAIL": mcas.ErrFail, "E_INVALID": mcas.ErrInvalid, "E_INSUFFICIENT_BUFFER": mcas.ErrInsufficientBuffer,
	"E_NOT_SUPPORTED": mcas.ErrNotSupported, "E_OUT_OF_BOUNDS": mcas.ErrOutOfBounds, "E_POOL_FULL": mcas.ErrPoolFull,
	"E_POOL_EXISTS": mcas.ErrPoolExists, "E_TIMEOUT": mcas.ErrTimeout, "E_MAX_REACHED": mcas.ErrMaxReached,
	"E_KEY_EXISTS": mcas.ErrKeyExists, "E_KEY_NOT_FOUND": mcas.ErrKeyNotFound, "E_POOL_NOT_FOUND": mcas.ErrPoolNotFound,
	"E_TOO_LARGE": mcas.ErrTooLarge, "E_POOL_IN_USE": mcas.ErrPoolInUse, "E_UNREACHABLE": mcas.ErrUnreachable,
	"E_DISCONNECTED": mcas.ErrDisconnected, "E_PROTOCOL": mcas.ErrProtocol, "E_VERSION_MISMATCH": mcas.ErrVersionMismatch,
	"E_CANCELED": mcas.ErrCanceled, "E_DISK_FULL": mcas.ErrDiskFull, "E_IO": mcas.ErrIO, "E_CORRUPT": mcas.ErrCorrupt,
	"E_READ_ONLY": mcas.ErrReadOnly, "E_TENSOR_MISMATCH": mcas.ErrTensorMismatch, "E_FORKED": status.Forked,
	"E_PLUGIN_FAILED": mcas.ErrPluginFailed, "E_PLUGIN_CRASHED": mcas.ErrPluginCrashed,
	"E_UNAUTHENTICATED": mcas.ErrUnauthenticated, "E_PERMISSION_DENIED": mcas.ErrPermissionDenied, "E_QUOTA_EXCEEDED": mcas.ErrQuotaExceeded,

	"MAX_KEY_LENGTH": mcas.MaxKeyLength, "MAX_POOL_NAME_LENGTH": mcas.MaxPoolNameLength,
	"MAX_BATCH_ITEMS": mcas.MaxBatchItems, "MAX_TENSOR_RANK": mcas.MaxTensorRank,
	"DEFAULT_TIMEOUT_MS": mcas.DefaultTimeout.Milliseconds(), "DONT_STOMP": mcas.DontStomp,
	"MAX_ADO_REQUEST_LENGTH": mcas.MaxADORequestLength, "MAX_ADO_RESPONSE_LENGTH": mcas.MaxADOResponseLength,
	"MAX_OPERATIONS": mcas.MaxOperations, "MAX_TTL_MS": mcas.MaxTTL.Milliseconds(),
	"MAX_PARTITIONS": mcas.MaxPartitions, "MAX_REPLICAS": mcas.MaxReplicas,

	"ADO_ASYNC": mcas.ADOAsync, "ADO_CREATE_ON_DEMAND": mcas.ADOCreateOnDemand, "ADO_CREATE_ONLY": mcas.ADOCreateOnly,
	"ADO_NO_OVERWRITE": mcas.ADONoOverwrite, "ADO_DETACHED": mcas.ADODetached, "ADO_READ_ONLY": mcas.ADOReadOnly,
	"ADO_ZERO_NEW_VALUE": mcas.ADOZeroNewValue,

	"ATTRIBUTE_VALUE_LEN": mcas.AttributeValueLen, "ATTRIBUTE_COUNT": mcas.AttributeCount, "ATTRIBUTE_CRC32": mcas.AttributeCRC32,
	"ATTRIBUTE_AUTO_HASHTABLE_EXPANSION": mcas.AttributeAutoHashtableExpansion, "ATTRIBUTE_PERCENT_USED": mcas.AttributePercentUsed,
	"ATTRIBUTE_WRITE_EPOCH_TIME": mcas.AttributeWriteEpochTime, "ATTRIBUTE_MEMORY_TYPE": mcas.AttributeMemoryType,
	"ATTRIBUTE_MEMORY_SIZE": mcas.AttributeMemorySize,
}

func TestConstantsMatchGo(t *testing.T) {
	var want []string
	for name, value := range goConstants {
		want = append(want, fmt.Sprintf("MCAS_%s %d", name, value))
	}
	onlyInC := regexp.MustCompile(`^MCAS_(ABI_\w+|READ_ONLY|CREATE_ONLY|EVICT|VERIFY|REQUIRE_DIRECT|E_BUSY|WAIT_FOREVER) `)
	sameLines(t, "the header against Go", slices.DeleteFunc(evaluate(t, printConstants(t)), onlyInC.MatchString), want)
}

func TestTextsMatchGo(t *testing.T) {
	statements := []string{`puts(mcas_version());`, printNumber("same ABI", "mcas_abi_version() == MCAS_ABI_VERSION")}
	want := []string{mcas.Version(), "same ABI 1"}
	for code := status.Code(-300); code < 10; code++ {
		text := code.Error()
		if code == -9 { // Go has no need of MCAS_E_BUSY.
			text = "operation is not done yet"
		} else if text == fmt.Sprintf("status %d", code) {
			text = "unknown status"
		}
		statements = append(statements, fmt.Sprintf(`printf("%d %%s\n", mcas_status_text(%[1]d));`, code))
		want = append(want, fmt.Sprintf("%d %s", code, text))
	}
	sameLines(t, "the library against Go", evaluate(t, statements), want)
}
