//go:build cluster

package clustertest

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"testing"

	"github.com/anishathalye/porcupine"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// halves stands for a value whose two halves each repeat a mark. The zero value is a missing key.
type halves [2]uint32

// pair is the state of two keys of one partition, between which values are renamed.
type pair [2]halves

type callKind string

const (
	callGet            callKind = "get"
	callGetDirect      callKind = "get direct"
	callView           callKind = "view"
	callPut            callKind = "put"
	callPutIfAbsent    callKind = "put if absent"
	callPutHalf        callKind = "put half"
	callErase          callKind = "erase"
	callRename         callKind = "rename"
	callRenameIfAbsent callKind = "rename if absent"
)

func (k callKind) reads() bool { return k == callGet || k == callGetDirect || k == callView }

type request struct {
	kind      callKind
	key, half int
	mark      uint32
}

type answer struct {
	refusal mcas.Status
	value   halves
	// unknown marks a write that may apply at any time after its call, or never.
	unknown bool
}

const never = math.MaxInt64

func (p pair) after(in request) (pair, answer) {
	own, other := &p[in.key], &p[1-in.key]
	switch missing := *own == (halves{}); {
	case in.kind == callPut || in.kind == callPutIfAbsent && missing:
		*own = halves{in.mark, in.mark}
	case missing:
		return p, answer{refusal: mcas.ErrKeyNotFound}
	case in.kind.reads():
		return p, answer{value: *own}
	case in.kind == callPutIfAbsent || in.kind == callRenameIfAbsent && *other != halves{}:
		return p, answer{refusal: mcas.ErrKeyExists}
	case in.kind == callPutHalf:
		own[in.half] = in.mark
	case in.kind == callErase:
		*own = halves{}
	default:
		*own, *other = halves{}, *own
	}
	return p, answer{}
}

var model = porcupine.Model{
	Init: func() any { return pair{} },
	Step: func(state, input, output any) (bool, any) {
		next, want := state.(pair).after(input.(request))
		return output.(answer).unknown || output == want, next
	},
}

func marked(size int, mark uint32) []byte {
	return bytes.Repeat([]byte{byte(mark), byte(mark >> 8), byte(mark >> 16), byte(mark >> 24)}, size/4)
}

func readHalves(value []byte, size int) (h halves, err error) {
	if len(value) != size {
		return h, fmt.Errorf("a value has %d bytes, not %d", len(value), size)
	}
	for i, half := range [][]byte{value[:size/2], value[size/2:]} {
		h[i] = uint32(half[0]) | uint32(half[1])<<8 | uint32(half[2])<<16 | uint32(half[3])<<24
		if h[i] == 0 || !bytes.Equal(half[4:], half[:len(half)-4]) {
			return h, errors.New("half of a value is torn")
		}
	}
	return h, nil
}

func perform(pool *mcas.Pool, keys [2]string, size int, in request) (out answer, err error) {
	key, other := keys[in.key], keys[1-in.key]
	var value []byte
	switch in.kind {
	case callGet:
		value, err = pool.Get(ctx, key)
	case callGetDirect:
		var length int
		value = make([]byte, size)
		if length, err = pool.GetDirect(ctx, key, value); err == nil {
			value = value[:length]
		}
	case callView:
		var view *mcas.View
		if view, err = pool.View(ctx, key); err == nil {
			if value = bytes.Clone(view.Bytes()); view.Close(ctx) != nil {
				return answer{unknown: true}, nil // The server was lost, so the bytes mean nothing.
			}
		}
	case callPut:
		err = pool.Put(ctx, key, marked(size, in.mark))
	case callPutIfAbsent:
		err = pool.PutDirect(ctx, key, marked(size, in.mark), mcas.DontStomp)
	case callPutHalf:
		err = pool.PutDirectOffset(ctx, key, int64(in.half*size/2), marked(size/2, in.mark))
	case callErase:
		err = pool.Erase(ctx, key)
	case callRename:
		err = pool.Rename(ctx, key, other)
	case callRenameIfAbsent:
		err = pool.Rename(ctx, key, other, mcas.DontStomp)
	}
	switch {
	case outcomeUnknown(err) && !in.kind.reads():
		return answer{unknown: true}, nil
	case errors.Is(err, mcas.ErrKeyNotFound):
		return answer{refusal: mcas.ErrKeyNotFound}, nil
	case errors.Is(err, mcas.ErrKeyExists):
		return answer{refusal: mcas.ErrKeyExists}, nil
	case err == nil && in.kind.reads():
		out.value, err = readHalves(value, size)
	}
	return out, err
}

func TestTheModelJudgesHistories(t *testing.T) {
	type call struct {
		in  request
		out answer
	}
	put := func(mark uint32) call { return call{in: request{kind: callPut, mark: mark}} }
	get := func(mark uint32) call { return call{request{kind: callGet}, answer{value: halves{mark, mark}}} }
	miss := call{request{kind: callGet}, answer{refusal: mcas.ErrKeyNotFound}}
	unsure := call{put(2).in, answer{unknown: true}}
	for name, c := range map[string]struct {
		calls []call
		legal bool
	}{
		"an unknown write never applies":   {[]call{put(1), unsure, get(1)}, true},
		"an unknown write applies late":    {[]call{put(1), unsure, get(1), get(2)}, true},
		"an unknown write is taken back":   {[]call{put(1), unsure, get(2), get(1)}, false},
		"an unknown write applies twice":   {[]call{unsure, get(2), put(3), get(2)}, false},
		"a read is stale":                  {[]call{put(1), put(2), get(1)}, false},
		"a write is lost":                  {[]call{put(1), miss}, false},
		"a range write is lost":            {[]call{put(1), {in: request{kind: callPutHalf, mark: 2}}, get(1)}, false},
		"a rename leaves its source":       {[]call{put(1), {in: request{kind: callRename}}, get(1)}, false},
		"a put if absent replaces a value": {[]call{put(1), {in: request{kind: callPutIfAbsent, mark: 2}}}, false},
		"an erased value comes back":       {[]call{put(1), {in: request{kind: callErase}}, get(1)}, false},
	} {
		var history []porcupine.Operation
		for i, call := range c.calls {
			history = append(history, operation(0, call.in, call.out, int64(2*i), int64(2*i+1)))
		}
		if porcupine.CheckOperations(model, history) != c.legal {
			t.Errorf("the model misjudges a history in which %s", name)
		}
	}
}

func operation(client int, in request, out answer, began, ended int64) porcupine.Operation {
	if out.unknown {
		ended = never
	}
	return porcupine.Operation{ClientId: client, Input: in, Output: out, Call: began, Return: ended}
}
