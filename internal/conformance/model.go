package conformance

import (
	"bytes"
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
)

const (
	sizeStep    = 32 << 20
	longestKey  = 65535
	longestName = 1024
)

// model is the documented behaviour of a shard, on maps. It takes a pool for full only if one value is larger
// than all of it, so the generator stays far from that edge. So nothing is evicted, and since every time to live is
// whole hours, nothing expires.
type model struct {
	pools    map[string]*pool
	open     *pool
	readOnly bool
}

type pool struct {
	size   int64
	values map[string][]byte
	evict  bool
	kept   map[string]retention
}

type retention struct {
	ttlMS  int64
	pinned bool
}

func only(code status.Code) result { return result{status: code} }

// apply carries out an instruction, and returns the line that a runner must print.
func (m *model) apply(line string) string {
	name, _, w := parse(line)
	single, isBatch := strings.CutSuffix(name, "_many")
	if !isBatch {
		return format(m.one(name, w, w.number))
	}
	var flags int64
	if single == "put" || single == "invoke" {
		flags = w.number()
	}
	results := make([]result, w.number())
	for i := range results {
		results[i] = m.one(single, w, func() int64 { return flags })
	}
	return format(results...)
}

func (m *model) one(name string, w *words, flags func() int64) result {
	switch name {
	case "create":
		name, size, options, minReplicas := w.key(), w.number(), flags(), w.number()
		if checkName(name) == status.OK && minReplicas > 1 {
			return only(status.Invalid)
		}
		return only(m.openPool(name, size, options))
	case "open":
		return only(m.openPool(w.key(), 0, flags()))
	case "close":
		m.open = nil
		return result{}
	case "delete":
		return only(m.deletePool(w.key()))
	case "grow":
		return only(m.grow(w.number()))
	case "pools":
		return listResult(slices.Sorted(maps.Keys(m.pools)))
	case "size":
		return result{number: int(m.open.size)}
	case "count":
		return result{number: len(m.open.values)}
	case "evicts":
		return truthResult(m.open.evict)
	case "count_leading":
		return m.countLeading(w.keys())
	case "find":
		return m.find(w.key(), int(w.number()))
	case "scan":
		return m.scan(w.key())
	}
	key := w.key()
	if len(key) > longestKey { // A batch has no such key, so the other words can stay unread.
		return only(status.TooLarge)
	}
	if code, isWrite := m.write(name, key, w, flags); isWrite {
		return only(code)
	}
	return m.read(name, key, w)
}

func roundUp(size int64) int64 { return (size + sizeStep - 1) / sizeStep * sizeStep }

func checkName(name string) status.Code {
	return cmp.Or(when(name == "", status.Invalid), when(len(name) > longestName, status.TooLarge))
}

func when(holds bool, code status.Code) status.Code {
	if holds {
		return code
	}
	return status.OK
}

// openPool creates the pool if size is above 0.
func (m *model) openPool(name string, size, flags int64) status.Code {
	p := m.pools[name]
	refusal := cmp.Or(checkName(name), when(p == nil && size == 0, status.PoolNotFound), when(p != nil && flags&createOnly != 0, status.PoolExists),
		when(p != nil && flags&evict != 0 && !p.evict, status.Invalid))
	if refusal == status.OK {
		m.pools[name] = cmp.Or(p, &pool{size: roundUp(size), values: map[string][]byte{}, evict: flags&evict != 0, kept: map[string]retention{}})
		m.open, m.readOnly = m.pools[name], flags&readOnly != 0
	}
	return refusal
}

func (m *model) deletePool(name string) status.Code {
	p := m.pools[name]
	refusal := cmp.Or(checkName(name), when(p == nil, status.PoolNotFound), when(p == m.open, status.PoolInUse))
	if refusal == status.OK {
		delete(m.pools, name)
	}
	return refusal
}

func (m *model) grow(size int64) status.Code {
	refusal := cmp.Or(when(m.readOnly, status.ReadOnly), when(roundUp(size) < m.open.size, status.Invalid))
	if refusal == status.OK {
		m.open.size = roundUp(size)
	}
	return refusal
}

func (m *model) write(name, key string, w *words, flags func() int64) (_ status.Code, isWrite bool) {
	switch name {
	case "put", "put_direct":
		return m.put(key, w.data(), flags()), true
	case "put_gather":
		value, _ := w.data(), w.number()
		return m.put(key, value, flags()), true
	case "put_tensor":
		elements := w.data()
		return m.put(key, append(w.tensor().Header(), elements...), flags()), true
	case "put_range":
		return m.putRange(key, w.number(), w.data()), true
	case "erase":
		refusal := m.refuseChange(key)
		if refusal == status.OK {
			delete(m.open.values, key)
			delete(m.open.kept, key)
		}
		return refusal, true
	case "set_ttl":
		return m.retain(key, retention{w.number(), m.open.kept[key].pinned}), true
	case "pin", "unpin":
		return m.retain(key, retention{m.open.kept[key].ttlMS, name == "pin"}), true
	case "rename":
		return m.rename(key, w.key(), flags()), true
	case "invoke":
		w.data()
		return m.invoke(key, w.number(), flags()), true
	case "invoke_put":
		w.data()
		return m.invokePut(key, w.data(), w.number(), flags()), true
	}
	return status.OK, false
}

func (m *model) has(key string) bool {
	_, found := m.open.values[key]
	return found
}

func (m *model) refuseChange(key string) status.Code {
	return cmp.Or(when(m.readOnly, status.ReadOnly), when(!m.has(key), status.KeyNotFound))
}

func (m *model) put(key string, value []byte, flags int64) status.Code {
	refusal := cmp.Or(when(m.readOnly, status.ReadOnly), when(flags>>ttlShift != 0 && !m.open.evict, status.NotSupported),
		when(flags&dontStomp != 0 && m.has(key), status.KeyExists), when(int64(len(value)) > m.open.size, status.PoolFull))
	if refusal == status.OK {
		m.open.values[key], m.open.kept[key] = value, retention{flags >> ttlShift, m.open.kept[key].pinned}
	}
	return refusal
}

func (m *model) retain(key string, kept retention) status.Code {
	refusal := cmp.Or(when(m.readOnly, status.ReadOnly), when(!m.open.evict, status.NotSupported), m.refuseChange(key))
	if refusal == status.OK {
		m.open.kept[key] = kept
	}
	return refusal
}

func (m *model) countLeading(keys []string) (r result) {
	for r.number < len(keys) && m.has(keys[r.number]) {
		r.number++
	}
	return r
}

func outside(value []byte, offset, length int64) bool { return offset > int64(len(value))-length }

func (m *model) putRange(key string, offset int64, data []byte) status.Code {
	value := m.open.values[key]
	refusal := cmp.Or(m.refuseChange(key), when(outside(value, offset, int64(len(data))), status.OutOfBounds))
	if refusal == status.OK {
		copy(value[offset:], data)
	}
	return refusal
}

func (m *model) rename(from, to string, flags int64) status.Code {
	refusal := cmp.Or(when(len(to) > longestKey, status.TooLarge), m.refuseChange(from), when(flags&dontStomp != 0 && m.has(to), status.KeyExists))
	if refusal == status.OK {
		value, kept := m.open.values[from], m.open.kept[from]
		kept.pinned = kept.pinned || m.open.kept[to].pinned
		delete(m.open.values, from)
		delete(m.open.kept, from)
		m.open.values[to], m.open.kept[to] = value, kept
	}
	return refusal
}

// invoke calls passthru, which changes nothing and has no response.
func (m *model) invoke(key string, valueSize, flags int64) status.Code {
	switch {
	case key == "" && flags&adoCreateOnly != 0:
		return status.Invalid
	case m.readOnly && flags&adoReadOnly == 0:
		return status.ReadOnly
	case key == "" || m.has(key):
		return when(flags&adoCreateOnly != 0, status.KeyExists)
	case flags&adoReadOnly != 0 || valueSize == 0 && flags&(adoCreateOnDemand|adoCreateOnly) == 0:
		return status.KeyNotFound
	}
	return m.put(key, make([]byte, valueSize), 0)
}

func (m *model) invokePut(key string, value []byte, rootLength, flags int64) status.Code {
	switch {
	case flags&adoDetached != 0:
		return m.invoke(key, rootLength, flags)
	case key == "":
		return status.Invalid
	case flags&adoNoOverwrite != 0 && m.has(key):
		return m.invoke(key, 0, flags)
	}
	return m.put(key, value, 0)
}

func (m *model) read(name, key string, w *words) result {
	value, found := m.open.values[key]
	r := valueResult(value)
	switch name {
	case "exists":
		return truthResult(found)
	case "get", "view", "stat":
	case "retention":
		r = retentionResult(int(m.open.kept[key].ttlMS/hourMS), m.open.kept[key].pinned)
	case "get_direct", "get_scatter":
		if w.number() < int64(len(value)) {
			r = result{status: status.InsufficientBuffer, number: len(value)}
		}
	case "get_range":
		r = only(status.OutOfBounds)
		if offset, length := w.number(), w.number(); !outside(value, offset, length) {
			r = valueResult(value[offset : offset+length])
		}
	case "get_tensor":
		r = only(status.TensorMismatch)
		length := w.number()
		if elements, same := bytes.CutPrefix(value, w.tensor().Header()); same && int64(len(elements)) == length {
			r = valueResult(elements)
		}
	case "stat_tensor":
		r = only(status.TensorMismatch)
		if info, err := tensor.Parse(value); err == nil {
			r = textResult(len(info.Shape), tensorWords(info))
		}
	default:
		panic("unknown instruction " + name)
	}
	if !found {
		return only(status.KeyNotFound)
	}
	return r
}

// matcher returns nil for a bad expression.
func matcher(expression string) func(key string) bool {
	switch kind, text, _ := strings.Cut(expression, ":"); kind {
	case "next":
		return func(string) bool { return true }
	case "exact":
		return func(key string) bool { return key == text }
	case "prefix":
		return func(key string) bool { return strings.HasPrefix(key, text) }
	case "regex":
		if pattern, err := regexp.Compile("^(?:" + text + ")$"); err == nil {
			return pattern.MatchString
		}
	}
	return nil
}

func (m *model) find(expression string, position int) result {
	matches := matcher(expression)
	if matches == nil {
		return only(status.Invalid)
	}
	for i, key := range slices.Sorted(maps.Keys(m.open.values)) {
		if i >= position && matches(key) {
			return textResult(i, key)
		}
	}
	return only(status.KeyNotFound)
}

func (m *model) scan(expression string) result {
	matches := matcher(expression)
	if matches == nil {
		return only(status.Invalid)
	}
	return listResult(slices.DeleteFunc(slices.Sorted(maps.Keys(m.open.values)), func(key string) bool { return !matches(key) }))
}
