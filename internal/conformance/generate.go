package conformance

import (
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/mcas-go/mcas/internal/tensor"
	"github.com/mcas-go/mcas/internal/wire"
)

// Step is an instruction, and the line that a runner must print for it.
type Step struct{ Instruction, Result string }

var (
	names = []string{"a", "../b é", strings.Repeat("n", longestName)}
	// A tensor's header is left whole, so these keys are apart from those that get range writes.
	tensorKeys  = []string{"t0", "t1"}
	plainKeys   = []string{"", "k", "k1", "k2", "k10", "\x00", "k\x00z", "\xff\xfe", "ключ", "a b\n", strings.Repeat("m", 300)}
	expressions = []string{"next:", "prefix:k", "prefix:", "prefix:q", "exact:k1", "exact:", "regex:k[0-9]+", "regex:t.|ключ", "regex:(", "nonsense"}
	// Around the sizes at which a value takes another way.
	smallSizes = []int{0, 0, 1, 7, 8, 9, 63, 64, 65, 255, 1000, 4095, 4096, 4097}
	edgeSizes  = []int{wire.InlineLimit - 1, wire.InlineLimit, wire.InlineLimit + 1, 65535, 65536, 65537}
	largeSizes = []int{256<<10 + 1, 1<<20 - 1, 1 << 20, 2<<20 + 1}
	shapes     = [][]int64{{}, {0}, {1}, {3, 0, 2}, {5}, {2, 3}, {3, 2}, {1, 1, 1, 1, 2}, {64, 65}}
)

type generator struct {
	*rand.Rand
	model model
	steps []Step
}

// Generate returns about length steps for a server that has no pools. They leave it with none.
func Generate(seed uint64, length int) []Step {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), model: model{pools: map[string]*pool{}}}
	g.emit("create", keyWord(names[0]), 1, 0, 0)
	g.emit("put_direct", keyWord("k"), 0, sizeStep+1, 0)
	for len(g.steps) < length {
		switch roll := g.IntN(100); {
		case g.model.open == nil:
			g.openPool()
		case roll < 1 || roll < 8 && g.model.readOnly:
			g.emit("close")
		case roll < 12:
			g.query()
		case roll < 38:
			g.write()
		case roll < 40 || roll < 56 && g.model.open.evict:
			g.cache()
		case roll < 72:
			g.read()
		case roll < 80:
			g.tensor()
		case roll < 88:
			g.invoke()
		default:
			g.batch()
		}
	}
	if g.model.open != nil {
		g.emit("close")
	}
	for _, name := range names {
		g.emit("delete", keyWord(name))
	}
	return g.steps
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func join(parts ...any) string { return strings.TrimSuffix(fmt.Sprintln(parts...), "\n") }

func (g *generator) emit(parts ...any) {
	line := join(parts...)
	g.steps = append(g.steps, Step{line, g.model.apply(line)})
}

// emitEither emits the plain or the asynchronous form.
func (g *generator) emitEither(name string, arguments ...any) {
	g.emit(append([]any{pick(g, "", "async ") + name}, arguments...)...)
}

func (g *generator) name() string {
	if g.IntN(8) == 0 {
		return keyWord(pick(g, "", strings.Repeat("n", longestName+1)))
	}
	return keyWord(pick(g, names...))
}

func (g *generator) key() string {
	if g.IntN(40) == 0 {
		return strings.Repeat("L", longestKey+g.IntN(2))
	}
	return pick(g, plainKeys...)
}

func (g *generator) size() int {
	switch roll := g.IntN(40); {
	case roll == 0:
		return pick(g, largeSizes...)
	case roll < 10:
		return pick(g, edgeSizes...)
	}
	return pick(g, smallSizes...)
}

func (g *generator) data(size int) string { return join(g.Uint32(), size) }

// near returns a number at or beside an edge of a value.
func (g *generator) near(length int) int {
	return max(0, pick(g, 0, length/2, length-1, length, length, length+1))
}

func (g *generator) lengthOf(key string) int { return len(g.model.open.values[key]) }

func (g *generator) openPool() {
	switch g.IntN(5) {
	case 0:
		g.emit("delete", g.name())
	case 1, 2:
		g.emit("open", g.name(), pick(g, 0, readOnly, verify))
	default:
		g.emit("create", g.name(), pick(g, 1, sizeStep, sizeStep+1), pick(g, 0, createOnly, evict, evict, verify), pick(g, 0, 0, 1, 2))
	}
}

func (g *generator) query() {
	switch name := pick(g, "pools", "size", "count", "evicts", "grow", "delete", "find", "find", "find", "scan", "scan"); name {
	case "grow":
		g.emit(name, pick(g, 1, sizeStep, sizeStep+1))
	case "delete":
		g.emit(name, g.name())
	case "find":
		g.emit(name, keyWord(pick(g, expressions...)), g.near(len(g.model.open.values)))
	case "scan":
		g.emit(name, keyWord(pick(g, expressions...)))
	default:
		g.emit(name)
	}
}

// span returns an offset and a length that end at or beside the end of key's value, or far past it.
func (g *generator) span(key string) (offset int64, length int) {
	start := g.near(g.lengthOf(key))
	if g.IntN(12) == 0 {
		return pick[int64](g, 1<<32, 1<<63-1), 1
	}
	return int64(start), g.near(g.lengthOf(key) - start)
}

// ttl returns milliseconds, among them more than 32 bits hold. Only a cache pool takes any but 0.
func (g *generator) ttl() int64 {
	if !g.model.open.evict && g.IntN(10) > 0 {
		return 0
	}
	return pick[int64](g, 0, 1, 2, 2000) * hourMS
}

func (g *generator) putFlags() int64 { return pick[int64](g, 0, 0, 0, dontStomp) | g.ttl()<<ttlShift }

func (g *generator) cache() {
	key := keyWord(g.key())
	switch name := pick(g, "set_ttl", "pin", "pin", "unpin", "count_leading", "retention"); name {
	case "set_ttl":
		g.emitEither(name, key, g.ttl())
	case "pin", "unpin":
		g.emitEither(name, key)
	case "count_leading":
		count := pick(g, 0, 1, 3, 9)
		arguments := []any{count}
		for range count {
			arguments = append(arguments, keyWord(pick(g, plainKeys...)))
		}
		g.emitEither(name, arguments...)
	}
	g.emit("retention", key)
}

// observe shows what a write has done to a key's expiry and pin.
func (g *generator) observe(key string) {
	if g.model.open.evict {
		g.emit("retention", keyWord(key))
	}
}

func (g *generator) write() {
	key, size, flags := g.key(), g.size(), g.putFlags()
	switch name := pick(g, "put", "put", "put_direct", "put_direct", "put_gather", "put_range", "put_range", "erase", "rename"); name {
	case "put_gather":
		g.emitEither(name, keyWord(key), g.data(size), min(size, g.near(size)), flags)
	case "put_range":
		offset, length := g.span(key)
		g.emitEither(name, keyWord(key), offset, g.data(length))
	case "erase":
		g.emitEither(name, keyWord(key))
	case "rename":
		to := g.key()
		g.emitEither(name, keyWord(key), keyWord(to), flags&dontStomp)
		g.observe(to)
	default:
		g.emitEither(name, keyWord(key), g.data(size), flags)
	}
	g.observe(key)
}

func (g *generator) read() {
	key := g.key()
	capacity := g.near(g.lengthOf(key))
	switch name := pick(g, "get", "get_direct", "get_scatter", "get_range", "view", "stat", "exists"); name {
	case "get":
		g.emitEither(name, keyWord(key))
	case "get_direct":
		g.emitEither(name, keyWord(key), capacity)
	case "get_scatter":
		g.emitEither(name, keyWord(key), capacity, min(capacity, g.near(capacity)))
	case "get_range":
		offset, length := g.span(key)
		g.emitEither(name, keyWord(key), offset, length)
	default:
		g.emit(name, keyWord(key))
	}
}

func (g *generator) tensor() {
	key, readKey := pick(g, tensorKeys...), pick(g, tensorKeys[0], tensorKeys[1], "k")
	info := tensor.Info{DType: pick(g, "uint8", "int16", "float32", "int64"), Shape: pick(g, shapes...)}
	switch g.IntN(5) {
	case 0, 1:
		g.emitEither("put_tensor", keyWord(key), g.data(int(must(info.Size()))), tensorWords(info), g.putFlags())
		g.observe(key)
	case 2:
		g.emit("stat_tensor", keyWord(readKey))
	default:
		if stored, err := tensor.Parse(g.model.open.values[readKey]); err == nil && g.IntN(4) > 0 {
			info = stored
		}
		g.emitEither("get_tensor", keyWord(readKey), must(info.Size()), tensorWords(info))
	}
}

func (g *generator) invokeFlags() int {
	return pick(g, 0, 0, adoCreateOnDemand, adoCreateOnly, adoReadOnly)
}

func (g *generator) invoke() {
	key, request := keyWord(g.key()), g.data(g.size())
	switch g.IntN(6) {
	case 0:
		g.emitEither("invoke_put", key, request, g.data(pick(g, smallSizes...)), 1+g.size(), adoDetached)
	case 1, 2:
		g.emitEither("invoke_put", key, request, g.data(g.size()), 0, pick(g, 0, adoNoOverwrite))
	default:
		g.emitEither("invoke", key, request, pick(g, 0, g.size()), g.invokeFlags())
	}
}

func (g *generator) batch() {
	name, count := pick(g, "put", "put", "get", "get_direct", "exists", "erase", "invoke"), pick(g, 1, 2, 3, 5, 9)
	var arguments []any
	switch name {
	case "put":
		arguments = append(arguments, g.putFlags())
	case "invoke":
		arguments = append(arguments, g.invokeFlags())
	}
	arguments = append(arguments, count)
	for range count {
		key := pick(g, plainKeys...)
		switch arguments = append(arguments, keyWord(key)); name {
		case "put":
			arguments = append(arguments, g.data(g.size()))
		case "get_direct":
			arguments = append(arguments, g.near(g.lengthOf(key)))
		case "invoke":
			arguments = append(arguments, g.data(g.size()), pick(g, smallSizes...))
		}
	}
	g.emitEither(name+"_many", arguments...)
}
