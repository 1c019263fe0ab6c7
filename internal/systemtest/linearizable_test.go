//go:build slow

package systemtest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// halves stands for a value whose two halves each repeat a mark. The zero value is a missing key.
type halves [2]uint16

type callKind int

const (
	callGet callKind = iota
	callView
	callPut
	callPutIfAbsent
	callErase
	callPutHalf
	callKinds
)

type request struct {
	kind callKind
	half int
	mark uint16
}

type answer struct {
	refused bool
	value   halves
}

var register = porcupine.Model{
	Init: func() any { return halves{} },
	Step: func(state, input, output any) (bool, any) {
		value, in, out := state.(halves), input.(request), output.(answer)
		missing := value == halves{}
		switch {
		case in.kind == callGet || in.kind == callView:
			return out.value == value, value
		case in.kind == callPut || in.kind == callPutIfAbsent && missing:
			return !out.refused, halves{in.mark, in.mark}
		case in.kind == callPutIfAbsent || missing:
			return out.refused, value
		case in.kind == callErase:
			return !out.refused, halves{}
		}
		value[in.half] = in.mark
		return !out.refused, value
	},
}

func marked(size int, mark uint16) []byte {
	return bytes.Repeat([]byte{byte(mark), byte(mark >> 8)}, size/2)
}

func readHalves(value []byte, size int) (h halves, err error) {
	if len(value) != size {
		return h, fmt.Errorf("a value has %d bytes, not %d", len(value), size)
	}
	for i, half := range [][]byte{value[:size/2], value[size/2:]} {
		if h[i] = uint16(half[0]) | uint16(half[1])<<8; !bytes.Equal(half, marked(size/2, h[i])) {
			return h, errors.New("half of a value is torn")
		}
	}
	return h, nil
}

func perform(pool *mcas.Pool, key string, size int, in request) (out answer, err error) {
	switch in.kind {
	case callGet:
		var value []byte
		if value, err = pool.Get(ctx, key); err == nil {
			out.value, err = readHalves(value, size)
		}
	case callView:
		var view *mcas.View
		if view, err = pool.View(ctx, key); err == nil {
			out.value, err = readHalves(view.Bytes(), size)
			err = errors.Join(err, view.Close(ctx))
		}
	case callPut:
		err = pool.Put(ctx, key, marked(size, in.mark))
	case callPutIfAbsent:
		err = pool.Put(ctx, key, marked(size, in.mark), mcas.DontStomp)
	case callErase:
		err = pool.Erase(ctx, key)
	default:
		err = pool.PutDirectOffset(ctx, key, int64(in.half*size/2), marked(size/2, in.mark))
	}
	if errors.Is(err, mcas.ErrKeyNotFound) || errors.Is(err, mcas.ErrKeyExists) {
		return answer{refused: true}, nil
	}
	return out, err
}

// record has each pool's client make calls on one key, all at once.
func record(t *testing.T, pools []*mcas.Pool, size, calls int) []porcupine.Operation {
	histories, start := make([][]porcupine.Operation, len(pools)), time.Now()
	var group sync.WaitGroup
	for client, pool := range pools {
		group.Go(func() {
			random := rand.New(rand.NewPCG(uint64(size), uint64(client)))
			for i := range calls {
				in := request{kind: callKind(random.IntN(int(callKinds))), half: random.IntN(2), mark: uint16(1 + client*calls + i)}
				began := time.Since(start)
				out, err := perform(pool, fmt.Sprint(size), size, in)
				if err != nil {
					t.Errorf("%+v on %d bytes: %v", in, size, err)
					return
				}
				histories[client] = append(histories[client], porcupine.Operation{
					ClientId: client, Input: in, Output: out, Call: int64(began), Return: int64(time.Since(start)),
				})
			}
		})
	}
	group.Wait()
	return slices.Concat(histories...)
}

func testLinearizable(t *testing.T, server *testserver.Server) {
	pools := make([]*mcas.Pool, 6)
	for i := range pools {
		pools[i] = createPool(t, transport(i), server.Address(), "pool", 64*mib)
	}
	for size, calls := range map[int]int{16: 1000, 2 * kib: 1000, 40 * kib: 400, 100 * kib: 400, 600 * kib: 150} {
		if !porcupine.CheckOperations(register, record(t, pools, size, effort(calls/3, calls))) {
			t.Errorf("the history of a value of %d bytes is not linearizable", size)
		}
	}
}

func TestHistoriesAreLinearizable(t *testing.T) {
	onEachStorage(t, testLinearizable)
	t.Run("mapstore", func(t *testing.T) { testLinearizable(t, testserver.Start(t, testserver.Options{Backend: "mapstore"})) })
}

func TestModelRefusesAStaleRead(t *testing.T) {
	if porcupine.CheckOperations(register, []porcupine.Operation{
		{Input: request{kind: callPut, mark: 1}, Output: answer{}, Call: 0, Return: 1},
		{Input: request{kind: callPutHalf, mark: 2}, Output: answer{}, Call: 2, Return: 3},
		{Input: request{kind: callGet}, Output: answer{value: halves{1, 1}}, Call: 4, Return: 5},
	}) {
		t.Fatal("a read that missed an earlier write passed")
	}
}
