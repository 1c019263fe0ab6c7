package main

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

func addJSONFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print results, and any failure, as JSON: one object a line")
	return cmd
}

func wantsJSON(cmd *cobra.Command) bool {
	wanted, _ := cmd.Flags().GetBool("json") // False for a command without the flag.
	return wanted
}

type object map[string]any

// with adds a field that may hold any bytes. JSON strings cannot, so other text than UTF-8 gets a field of its own.
func (o object) with(name, text string) object {
	if utf8.ValidString(text) {
		o[name] = text
	} else {
		o[name+"_base64"] = []byte(text)
	}
	return o
}

// keyObjects makes a list of keys that may hold any bytes.
func keyObjects(keys []string) []object {
	objects := make([]object, len(keys))
	for i, key := range keys {
		objects[i] = object{}.with("key", key)
	}
	return objects
}

// printJSON prints one line.
func printJSON(out io.Writer, value any) error {
	text, err := marshal(value)
	if err == nil {
		_, err = out.Write(append(text, '\n'))
	}
	return err
}

func printIndented(out io.Writer, value any) error {
	var indented bytes.Buffer
	text, err := marshal(value)
	if err == nil {
		err = json.Indent(&indented, text, "", "  ")
	}
	if err == nil {
		_, err = fmt.Fprintln(out, &indented)
	}
	return err
}

// marshal also escapes what JSON allows but a terminal would obey, such as C1 controls and changes of direction.
func marshal(value any) ([]byte, error) {
	var plain bytes.Buffer
	encoder := json.NewEncoder(&plain)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return nil, err
	}
	safe := make([]byte, 0, plain.Len())
	for _, r := range string(plain.Bytes()[:plain.Len()-1]) {
		if unicode.IsPrint(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	return safe, nil
}

// printValueJSON prints fields with a "value", as object.with would, but never holds all of its text.
func printValueJSON(w io.Writer, fields object, value []byte) error {
	head, err := marshal(fields)
	if err != nil {
		return err
	}
	out := bufio.NewWriter(w) // It keeps the first error for Flush.
	_, _ = out.Write(head[:len(head)-1])
	if utf8.Valid(value) {
		_, _ = out.WriteString(`,"value":"`)
		for piece := range pieces(value) {
			quoted, err := marshal(string(piece))
			if err != nil {
				return err
			}
			if _, err := out.Write(quoted[1 : len(quoted)-1]); err != nil {
				return err
			}
		}
	} else {
		_, _ = out.WriteString(`,"value_base64":"`)
		encoder := base64.NewEncoder(base64.StdEncoding, out)
		_, _ = encoder.Write(value)
		_ = encoder.Close()
	}
	_, _ = out.WriteString("\"}\n")
	return out.Flush()
}

const pieceBytes = 1 << 20

// pieces cuts value up, but not within a character.
func pieces(value []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for len(value) > 0 {
			end := min(len(value), pieceBytes)
			for end < len(value) && end > pieceBytes-utf8.UTFMax && !utf8.RuneStart(value[end]) {
				end--
			}
			if !yield(value[:end]) {
				return
			}
			value = value[end:]
		}
	}
}
