//go:build cluster

package clustertest

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// The sizes take each path of a value: in the table, in a frame, in the log, and streamed.
var (
	allSizes   = []int{16, 16, 16, 1000, 1000, 20 * kib, 100 * kib, 300 * kib}
	smallSizes = []int{16, 16, 16, 16, 1000, 1000}

	readKinds  = []callKind{callGet, callGet, callGetDirect, callView}
	writeKinds = []callKind{
		callGet, callPut, callPut, callPut, callPutIfAbsent, callPutHalf, callPutHalf, callErase, callRename, callRenameIfAbsent,
	}
)

// workload is clients that keep calling, and remember what they were told. The only failure that it accepts is a
// write with an unknown outcome.
type workload struct {
	*cluster
	began     time.Time
	histories []*history
	ledger    *ledger
	marks     atomic.Uint32
	stopped   atomic.Bool
	callers   sync.WaitGroup
}

// history has the calls on one pair of keys.
type history struct {
	keys  [2]string
	size  int
	lock  sync.Mutex
	calls []porcupine.Operation
}

// startWorkload gives each pair of keys two writers and a reader. The reader is never held up by a write, so
// it would go on reading from a deposed primary.
func (c *cluster) startWorkload(sizes []int) *workload {
	c.Helper()
	pools := []*mcas.Pool{c.open(c.nodes...), c.open(c.nodes[1]), c.open(c.nodes[2])}
	w := &workload{cluster: c, began: time.Now(), ledger: newLedger(c.T, "running")}
	c.Cleanup(w.stop)
	for i, size := range sizes {
		h := &history{keys: [2]string{fmt.Sprintf("{%d}a", i), fmt.Sprintf("{%d}b", i)}, size: size}
		w.histories = append(w.histories, h)
		for client, kinds := range [][]callKind{writeKinds, writeKinds, readKinds} {
			random := rand.New(rand.NewPCG(uint64(i), uint64(client)))
			pool := pools[(i+client)%len(pools)]
			w.repeat(random, 30*time.Millisecond+time.Duration(size)*300, func() error {
				return w.call(h, pool, client, request{
					kind: kinds[random.IntN(len(kinds))], key: random.IntN(2), half: random.IntN(2), mark: w.marks.Add(1),
				})
			})
		}
	}
	w.repeat(rand.New(rand.NewPCG(0, 0)), 100*time.Millisecond, func() error { return w.ledger.add(pools[0], 16, 100) })
	w.progress()
	return w
}

// repeat pauses between calls, which keeps histories short and leaves the cores to the servers.
func (w *workload) repeat(random *rand.Rand, longestPause time.Duration, call func() error) {
	w.callers.Go(func() {
		for !w.stopped.Load() {
			if err := call(); err != nil {
				w.Errorf("%s: %v", now(), err)
				return
			}
			time.Sleep(time.Duration(random.Int64N(int64(longestPause))))
		}
	})
}

func (w *workload) clock() int64 { return int64(time.Since(w.began)) }

func (w *workload) call(h *history, pool *mcas.Pool, client int, in request) error {
	began := w.clock()
	out, err := perform(pool, h.keys, h.size, in)
	ended := w.clock()
	if err != nil {
		return fmt.Errorf("%s of %s (%d bytes), after %v: %w", in.kind, h.keys[in.key], h.size, time.Duration(ended-began), err)
	}
	if !out.unknown || !in.kind.reads() {
		h.lock.Lock()
		defer h.lock.Unlock()
		h.calls = append(h.calls, operation(client, in, out, began, ended))
	}
	return nil
}

// progress waits until every caller has had answers to calls that it began from now on.
func (w *workload) progress() {
	w.Helper()
	since, entries := w.clock(), w.ledger.size()
	await(w.T, "all clients have made progress", func() error {
		for _, h := range w.histories {
			if answers := h.answersSince(since); slices.Min(answers[:]) < 3 {
				return fmt.Errorf("the callers of %v have had %v answers", h.keys, answers)
			}
		}
		if added := w.ledger.size() - entries; added < 48 {
			return fmt.Errorf("only %d new keys were acknowledged", added)
		}
		return nil
	})
}

func (h *history) answersSince(since int64) (answers [3]int) {
	h.lock.Lock()
	defer h.lock.Unlock()
	for _, call := range h.calls {
		if call.Call > since && call.Return != never {
			answers[call.ClientId]++
		}
	}
	return answers
}

func (w *workload) stop() {
	w.stopped.Store(true)
	w.callers.Wait()
}

// verify ends the workload, reads everything through a new client of those nodes, and judges the histories.
func (w *workload) verify(nodes ...*node) {
	w.Helper()
	w.stop()
	pool := w.open(nodes...)
	w.ledger.verify(pool)
	calls, unknown := 0, 0
	for _, h := range w.histories {
		for key := range h.keys {
			check(w.T, w.call(h, pool, 0, request{kind: callGet, key: key}))
		}
		if result, info := porcupine.CheckOperationsVerbose(model, h.calls, patience); result != porcupine.Ok {
			w.Errorf("the history of %v (%d bytes) is %s:\n%s", h.keys, h.size, result, w.whereStuck(h, info))
		}
		for _, call := range h.calls {
			if calls++; call.Return == never {
				unknown++
			}
		}
	}
	w.Logf("checked %d calls, %d of them with an unknown outcome, and %d further keys", calls, unknown, w.ledger.size())
}

// whereStuck lists the calls around the first one that the longest legal order leaves out.
func (w *workload) whereStuck(h *history, info porcupine.LinearizationInfo) string {
	longest := slices.MaxFunc(append(info.PartialLinearizations()[0], nil), func(a, b []int) int { return len(a) - len(b) })
	stuck := int64(never)
	for i, call := range h.calls {
		if !slices.Contains(longest, i) {
			stuck = min(stuck, call.Return)
		}
	}
	calls := slices.SortedFunc(slices.Values(h.calls), func(a, b porcupine.Operation) int { return cmp.Compare(a.Call, b.Call) })
	after, _ := slices.BinarySearchFunc(calls, stuck, func(call porcupine.Operation, at int64) int { return cmp.Compare(call.Call, at) })
	var text strings.Builder
	for i, call := range calls[:min(after+5, len(calls))] {
		if i > after-25 || call.Return >= stuck {
			fmt.Fprintf(&text, "%s +%v client %d: %+v: %+v\n", w.began.Add(time.Duration(call.Call)).Format("15:04:05.0000"),
				time.Duration(call.Return-call.Call), call.ClientId, call.Input, call.Output)
		}
	}
	return text.String()
}
