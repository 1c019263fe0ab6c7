// Package conformance makes a list of instructions that every SDK must carry out with the same results, and
// works those results out with a model. README.md describes the format.
package conformance

import (
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
)

// The flags, as the format numbers them.
const (
	readOnly   = 1
	createOnly = 4
	dontStomp  = 8
	evict      = 32
	verify     = 64
	ttlShift   = 16
	hourMS     = 3600 * 1000

	adoCreateOnDemand = 2
	adoCreateOnly     = 4
	adoNoOverwrite    = 8
	adoDetached       = 16
	adoReadOnly       = 32
)

// words is the rest of an instruction. Only the generator writes those, so a bad one panics.
type words []string

func parse(line string) (name string, async bool, arguments *words) {
	line, async = strings.CutPrefix(line, "async ")
	w := words(strings.Split(line, " "))
	return w.word(), async, &w
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *words) word() string {
	first := (*w)[0]
	*w = (*w)[1:]
	return first
}

func (w *words) number() int64 { return must(strconv.ParseInt(w.word(), 10, 64)) }
func (w *words) key() string   { return string(must(hex.DecodeString(w.word()[1:]))) }

func (w *words) keys() []string {
	keys := make([]string, w.number())
	for i := range keys {
		keys[i] = w.key()
	}
	return keys
}

func (w *words) data() []byte {
	seed := uint32(w.number())
	data := make([]byte, w.number())
	for i := range data {
		data[i] = byte((seed + uint32(i)) * 2654435761 >> 24)
	}
	return data
}

func (w *words) tensor() tensor.Info {
	info := tensor.Info{DType: w.word(), Shape: make([]int64, w.number())}
	for i := range info.Shape {
		info.Shape[i] = w.number()
	}
	return info
}

func keyWord(key string) string { return "x" + hex.EncodeToString([]byte(key)) }

func tensorWords(info tensor.Info) string {
	text := fmt.Sprint(info.DType, " ", len(info.Shape))
	for _, extent := range info.Shape {
		text += fmt.Sprint(" ", extent)
	}
	return text
}

type result struct {
	status status.Code
	number int
	crc    uint32
}

func valueResult(value []byte) result {
	return result{status.OK, len(value), crc32.ChecksumIEEE(value)}
}

func textResult(number int, text string) result {
	return result{status.OK, number, crc32.ChecksumIEEE([]byte(text))}
}

func listResult(names []string) result {
	var text strings.Builder
	for _, name := range names {
		text.WriteString(name + "\n")
	}
	return textResult(len(names), text.String())
}

func truthResult(holds bool) result {
	if holds {
		return result{number: 1}
	}
	return result{}
}

// retentionResult has the pin in its lowest bit, and the hours that are left above that.
func retentionResult(hours int, pinned bool) result {
	return result{number: 2*hours + truthResult(pinned).number}
}

func format(results ...result) string {
	texts := make([]string, len(results))
	for i, r := range results {
		texts[i] = fmt.Sprintf("%d %d %d", r.status, r.number, r.crc)
	}
	return strings.Join(texts, " ")
}
