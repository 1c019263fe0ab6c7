package replication

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"
)

// etcdData is all that the simulated etcd has, and so what a backup of it is.
type etcdData struct {
	keys   map[string]keyValue
	events [][]keyValue // by revision, from 2
}

func (d *etcdData) revision() int64 { return int64(len(d.events)) + 1 }

func (d *etcdData) clone() *etcdData { return &etcdData{maps.Clone(d.keys), slices.Clone(d.events)} }

func (w *world) writeEtcd(changes ...keyValue) {
	d := w.etcd
	var events []keyValue
	for _, change := range changes {
		change.revision = d.revision() + 1
		if !change.deleted {
			d.keys[change.key], events = change, append(events, change)
			w.note("etcd: %s = %s", change.key, change.value)
			continue
		}
		for _, key := range slices.Sorted(maps.Keys(d.keys)) {
			if key == change.key || strings.HasSuffix(change.key, "/") && strings.HasPrefix(key, change.key) {
				delete(d.keys, key)
				events = append(events, keyValue{key: key, revision: change.revision, deleted: true})
			}
		}
	}
	if len(events) > 0 {
		d.events = append(d.events, events)
		w.wakeAll()
	}
	if bytes.Contains(changes[0].value, []byte(stageCreating)) {
		w.etcdOfCreation = d.clone()
	}
}

// simEtcd is one process's connection to it.
type simEtcd struct{ *process }

// call may lose a request or its answer.
func (e simEtcd) call(ctx context.Context, name string, request func(*etcdData)) error {
	w := e.world
	for _, leg := range []func(*etcdData){request, func(*etcdData) {}} {
		w.sleep(e.name+name, 3*time.Millisecond)
		w.lock.Lock()
		reached := e.reachesEtcd()
		if reached {
			leg(w.etcd)
		}
		w.lock.Unlock()
		if !reached {
			pause(ctx, etcdTimeout, nil)
			return errors.New("no answer")
		}
	}
	return ctx.Err()
}

func (e simEtcd) reachesEtcd() bool {
	return !e.isDead() && e.world.connected(e.machine, e.world.etcdMachine)
}

func (e simEtcd) logIn(context.Context) error { return nil }

func (e simEtcd) close() {}

func (e simEtcd) register(ctx context.Context, name, keyMark string, record []byte) (bool, error) {
	err := e.call(ctx, "register", func(*etcdData) {
		e.world.writeEtcd(keyValue{key: nodeKeys + name, value: record}, keyValue{key: aliveKeys + name, value: []byte(keyMark)})
		e.registered, e.world.renewedAt[name] = true, time.Now()
	})
	return err == nil, err
}

// expireLeases removes the marks of the nodes that have not renewed them.
func (w *world) expireLeases() {
	for _, m := range w.machines {
		if p := m.process; p != nil && p.registered && (simEtcd{p}).reachesEtcd() {
			w.renewedAt[m.node] = time.Now()
		}
	}
	for _, m := range w.machines {
		if time.Since(w.renewedAt[m.node]) > 4*simFailover && !w.etcdMachine.off {
			w.writeEtcd(keyValue{key: aliveKeys + m.node, deleted: true})
		}
	}
}

func (e simEtcd) read(ctx context.Context, key string) (found []keyValue, revision int64, _ error) {
	err := e.call(ctx, "read"+key, func(d *etcdData) {
		revision = d.revision()
		if kv, exists := d.keys[key]; exists {
			found = []keyValue{kv}
		} else if key == "" {
			found = slices.Collect(maps.Values(d.keys))
		}
	})
	return found, revision, err
}

func (e simEtcd) newest(ctx context.Context) (revision int64, _ error) {
	err := e.call(ctx, "newest", func(d *etcdData) { revision = d.revision() })
	return revision, err
}

func (e simEtcd) write(ctx context.Context, expected []keyValue, changes ...keyValue) (done bool, revision int64, _ error) {
	err := e.call(ctx, "write"+changes[0].key, func(d *etcdData) {
		done = !slices.ContainsFunc(expected, func(kv keyValue) bool {
			return d.keys[kv.key].revision != kv.revision || !bytes.Equal(d.keys[kv.key].value, kv.value)
		})
		if done {
			e.world.writeEtcd(changes...)
		}
		revision = d.revision()
	})
	return done && err == nil, revision, err
}

// watch goes on by the number of the revision after a restore, as the real client does.
func (e simEtcd) watch(ctx context.Context, after int64, take func([]keyValue)) {
	var events []keyValue
	hasNews := func() bool {
		news := e.reachesEtcd() && e.world.etcd.revision() > after
		if news {
			events = e.world.etcd.events[after-1]
		}
		return news
	}
	for ; e.world.await(ctx, hasNews); after++ {
		e.world.sleep(e.name+"watch", 5*time.Millisecond)
		take(events)
	}
}
