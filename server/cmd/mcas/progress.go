package main

import (
	"context"
	"io"
	"os"
	"reflect"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
)

const redrawInterval = 100 * time.Millisecond

// bar shows progress, but only on a terminal. Its errors are ignored, because they must not end a copy.
type bar struct{ drawn *progressbar.ProgressBar }

func newBar(out io.Writer, action string, total int64, options ...progressbar.Option) bar {
	if !isTerminal(out) {
		return bar{}
	}
	return bar{progressbar.NewOptions64(total, append(options,
		progressbar.OptionSetWriter(out), progressbar.OptionSetDescription(action),
		progressbar.OptionSetWidth(20), progressbar.OptionThrottle(redrawInterval), progressbar.OptionSetSpinnerChangeInterval(0))...)}
}

func newKeyBar(out io.Writer, action string) bar {
	return newBar(out, action, 1, progressbar.OptionShowCount())
}

// A share is shown in this many steps.
const shareSteps = 1000

// newShareBar is for work that has no count to show.
func newShareBar(out io.Writer, action string) bar {
	return newBar(out, action, shareSteps, progressbar.OptionSetRenderBlankState(true))
}

func (b bar) showShare(done float64) { b.show(int64(done*shareSteps), shareSteps) }

// newByteBar takes -1 for a total that is not known.
func newByteBar(out io.Writer, action string, total int64) bar {
	return newBar(out, action, total,
		progressbar.OptionShowCount(), progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionSetRenderBlankState(true))
}

func (b bar) show(done, expected int64) {
	if b.drawn == nil || done == 0 {
		return
	}
	if total := max(expected, done); total != b.drawn.GetMax64() {
		b.drawn.ChangeMax64(total)
	}
	_ = b.drawn.Set64(done)
}

// Write counts bytes as done.
func (b bar) Write(done []byte) (int, error) {
	if b.drawn != nil {
		_ = b.drawn.Add(len(done))
	}
	return len(done), nil
}

func (b bar) remove() {
	if b.drawn != nil {
		_ = b.drawn.Clear()
	}
}

// followMapping shows how far a call has got through memory, a mapping that nothing has touched yet. A value
// moves in one call so that it stays whole, and that call reports no progress; but the page table does.
func followMapping(out io.Writer, action string, memory []byte) (stop func()) {
	b := newByteBar(out, action, int64(len(memory)))
	if b.drawn == nil {
		return func() {}
	}
	pages, err := os.Open("/proc/self/pagemap")
	if err != nil {
		return b.remove
	}
	ctx, cancel := context.WithCancel(context.Background())
	var follower sync.WaitGroup
	follower.Go(func() {
		for reached := 0; pause(ctx, redrawInterval); {
			reached = max(reached, touchedUpTo(pages, memory))
			b.show(int64(reached), int64(len(memory)))
		}
	})
	return func() {
		cancel()
		follower.Wait()
		pages.Close()
		b.remove()
	}
}

// touchedUpTo returns the offset of the last of 100 samples of memory whose page is present.
func touchedUpTo(pages io.ReaderAt, memory []byte) int {
	const samples, present = 100, 0x80 // the top bit of a little-endian entry
	start := int64(reflect.ValueOf(memory).Pointer())
	var entry [8]byte
	for sample := samples - 1; sample > 0; sample-- {
		offset := len(memory) / samples * sample
		page := (start + int64(offset)) / int64(os.Getpagesize())
		if _, err := pages.ReadAt(entry[:], page*int64(len(entry))); err == nil && entry[7]&present != 0 {
			return offset
		}
	}
	return 0
}
