package host

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
)

// work implements ado.Work. One serves all calls in turn.
type work struct {
	host  *host
	arena arena

	flags     link.Flags
	key       []byte
	request   []byte
	layer     int
	responses []byte
	erase     bool
	failure   error // which no plugin can overlook

	first    value // saves the target an allocation
	target   *value
	detached *value
	others   map[string]*value // by key; nil until there is one
	order    []*value          // the others, as they were opened; may have some that were unlocked
	windows  []pmem.Run        // the values that were drafted there
}

func (w *work) Key() string     { return string(w.key) }
func (w *work) Request() []byte { return w.request }
func (w *work) NewRoot() bool   { return w.flags&link.NewRoot != 0 }

func (w *work) Value() ado.Value    { return live(w.target) }
func (w *work) Detached() ado.Value { return live(w.detached) }

func live(v *value) ado.Value {
	if v == nil || v.ended {
		return nil
	}
	return v
}

func (w *work) Signal() ado.Signal {
	switch {
	case w.flags&link.PostPut != 0:
		return ado.PostPut
	case w.flags&link.PostGet != 0:
		return ado.PostGet
	case w.flags&link.PostErase != 0:
		return ado.PostErase
	}
	return ado.NoSignal
}

func (w *work) Respond(data []byte) error {
	if total := len(w.responses) + wire.ResponseHeaderSize + len(data); total > wire.MaxADOResponses {
		return status.Errorf(status.TooLarge, "responses of %d bytes are over the limit of %d", total, wire.MaxADOResponses)
	}
	w.responses = wire.AppendResponse(w.responses, w.layer, data)
	return nil
}

func (w *work) EraseTarget() error {
	if w.target == nil {
		return status.Errorf(status.KeyNotFound, "this call has no value to erase")
	}
	err := w.target.checkWritable()
	w.erase = err == nil
	return err
}

// receive takes the value that the current message describes.
func (w *work) receive(v *value, size uint64) (err error) {
	c, m := &w.host.shard, &w.host.shard.message
	v.work, v.writable, v.exists = w, m.Flags&link.ReadOnly == 0, m.Flags&link.Zeros == 0
	if m.Flags&link.Located != 0 {
		v.place = pmem.Run{Offset: m.Offset, Size: m.Length}
		v.bytes = w.host.pool.base[m.Offset:][:m.Length]
		return nil
	}
	if v.bytes, err = w.arena.zeros(int(m.Length)); err != nil {
		c.skip(size)
	} else if v.whole = !v.exists; v.exists {
		c.read(v.bytes)
	}
	return err
}

func (w *work) takeDetached() {
	c := &w.host.shard
	w.detached = &value{key: slices.Clone(c.key)}
	w.failure = w.receive(w.detached, c.message.Size)
	w.detached.exists, w.detached.unsettled = false, true
	w.add(w.detached)
}

func (w *work) add(v *value) {
	if w.others == nil {
		w.others = map[string]*value{}
	}
	w.others[string(v.key)], w.order = v, append(w.order, v)
}

// take reads the rest of a Work message.
func (w *work) take() (err error) {
	c, m := &w.host.shard, &w.host.shard.message
	w.flags, w.key = m.Flags, append(w.key[:0], c.key...)
	if w.request, err = w.arena.zeros(int(m.Code)); err != nil {
		c.skip(m.Size)
		return err
	}
	c.read(w.request)
	if m.Flags&(link.Inline|link.Located|link.Zeros) == 0 {
		return nil
	}
	w.first, w.target = value{key: w.key}, &w.first
	return w.receive(w.target, m.Size-uint64(m.Code))
}

// run serves the call in the current message.
func (w *work) run() {
	c := &w.host.shard
	err := w.take()
	if err = cmp.Or(w.failure, err); err == nil && w.flags&link.Skip == 0 {
		err = w.callLayers()
	}
	if err == nil && w.erase {
		err = w.eraseTarget()
	}
	done, payload := link.Header{Kind: link.Done}, w.responses
	if err == nil {
		w.sendChanges()
	} else {
		done.Code, payload = int32(status.Of(err)), []byte(err.Error())
		payload = payload[:min(len(payload), link.MaxText)]
	}
	done.Size = uint64(len(payload))
	c.begin(done, nil)
	c.write(payload)
	c.flush() // now, so that the next call cannot take this result down with it
	w.end()
}

func (w *work) eraseTarget() error {
	if err := w.Erase(w.Key()); !errors.Is(err, status.KeyNotFound) {
		return err
	}
	return nil
}

func (w *work) callLayers() error {
	for i := range w.host.layers {
		l := &w.host.layers[i]
		w.layer = i
		if err := l.DoWork(w); err != nil || w.failure != nil {
			return fmt.Errorf("plugin %q: %w", l.name, cmp.Or(w.failure, err))
		}
	}
	return nil
}

// sendChanges puts new keys first and erased ones last. Then a call that is too large for one step never
// leaves a value that names memory which is not there.
func (w *work) sendChanges() {
	c := &w.host.shard
	if w.order == nil {
		if w.target != nil {
			w.target.send(c)
		}
		return
	}
	rank := func(v *value) int {
		switch {
		case v.erased:
			return 2
		case !v.exists && v != w.target:
			return 0
		}
		return 1
	}
	for r := range 3 {
		w.each(func(v *value) {
			if rank(v) == r {
				v.send(c)
			}
		})
	}
}

// each visits the values that the call has locked, the target last.
func (w *work) each(visit func(*value)) {
	w.order = slices.DeleteFunc(w.order, func(v *value) bool { return w.others[string(v.key)] != v })
	for _, v := range w.order {
		visit(v)
	}
	if w.target != nil {
		visit(w.target)
	}
}

func (w *work) Commit() error {
	if w.failure != nil {
		return w.failure
	}
	w.sendChanges()
	if w.failure = w.ask(link.Header{Kind: link.Commit}, nil, nil); w.failure != nil {
		return w.failure
	}
	w.each(func(v *value) {
		if w.failure = cmp.Or(w.failure, v.settle()); v.unlocking {
			w.release(v)
		}
	})
	return w.failure
}

// ask makes a callback. On success, the answer's payload is still to be read.
func (w *work) ask(header link.Header, key, payload []byte) error {
	c := &w.host.shard
	header.Size = uint64(len(payload))
	c.begin(header, key)
	c.write(payload)
	for c.flush(); c.next(); w.host.takeAside() {
		if c.message.Kind != link.Answer {
			continue
		}
		if c.message.Code == 0 {
			return nil
		}
		return status.Errorf(status.Code(c.message.Code), "%s", c.payload())
	}
	os.Exit(1) // See channel.
	return nil
}

func (w *work) end() {
	const keptResponses = 1 << 20
	for _, run := range w.windows {
		w.host.pool.forget(pagesAround(run))
	}
	w.arena.reset()
	if w.responses = w.responses[:0]; cap(w.responses) > keptResponses {
		w.responses = nil
	}
	w.erase, w.failure, w.target, w.detached, w.others, w.order, w.windows = false, nil, nil, nil, nil, nil, nil
}
