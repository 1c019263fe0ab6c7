package replication

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

const simKeys = 16

// image is the file of a copy at one moment. Its keys are single bytes.
type image struct {
	label    shard.ReplicaLabel
	values   [simKeys]simValue
	progress shard.Progress
	memo     []byte
}

// simValue is a number that only one write has. Zero is a missing key.
type simValue struct {
	number uint32
	crc    uint32
	time   int64
}

func (v simValue) bytes() []byte { return binary.LittleEndian.AppendUint32(nil, v.number) }

func (v simValue) isIntact() bool { return v.number == 0 || crc32.ChecksumIEEE(v.bytes()) == v.crc }

func (v simValue) stamp(key byte) shard.Stamp {
	return shard.Stamp{Key: []byte{key}, Length: 4, CRC32: v.crc, UnixNano: v.time}
}

func (v simValue) record(key byte) backlog.Record {
	if v.number == 0 {
		return backlog.Record{Kind: backlog.Erase, Key: []byte{key}}
	}
	return backlog.Record{Kind: backlog.Set, Key: []byte{key}, Value: v.bytes(), UnixNano: v.time, CRC32: v.crc}
}

// simReplica stands in for a shard with one copy. Its commits reach the disk in order, each after a delay, and a
// crash takes the rest. All of it is under the world's lock.
type simReplica struct {
	*process
	label   shard.ReplicaLabel
	newest  image
	commits []commit
	peers   shard.Peers

	backlog   *backlog.Backlog // nil unless it is the primary
	lastWrite [simKeys]uint64
}

type commit struct {
	image
	durableAt time.Time
}

func (p *process) port() uint16 { return 1 }

func (p *process) replicas() []replica {
	if p.disk == nil {
		return nil
	}
	p.copy = &simReplica{process: p, label: p.disk.label, newest: *p.disk}
	return []replica{p.copy}
}

func (p *process) create(_ context.Context, label pmem.Label, _, _ uint64) (replica, error) {
	p.world.sleep(p.name+"create", 10*time.Millisecond)
	p.world.lock.Lock()
	defer p.world.lock.Unlock()
	switch {
	case p.isDead():
		return nil, errReset
	case p.disk != nil:
		return nil, status.PoolExists
	}
	p.disk = &image{label: shard.ReplicaLabel{Name: label.Name, Part: label.Part, Identity: p.random() | 1}}
	return p.replicas()[0], nil
}

// commit starts to make the newest image durable, and returns when it will be.
func (r *simReplica) commit() time.Time {
	at := time.Now()
	if len(r.commits) > 0 {
		at = r.commits[len(r.commits)-1].durableAt
	}
	if at.Before(r.stalledUntil) {
		at = r.stalledUntil
	}
	at = at.Add(r.world.latency(r.name+"commit", 4*time.Millisecond))
	r.commits = append(r.commits, commit{r.newest, at})
	return at
}

// settle brings the disk up to date. The receiver may be nil.
func (r *simReplica) settle() {
	for r != nil && len(r.commits) > 0 && !r.commits[0].durableAt.After(time.Now()) {
		r.disk, r.commits = &r.commits[0].image, r.commits[1:]
	}
}

// run does work as a shard's thread would.
func (r *simReplica) run(ctx context.Context, name string, work func()) error {
	r.world.sleep(r.name+name, 100*time.Microsecond)
	r.world.lock.Lock()
	defer r.world.lock.Unlock()
	if r.isDead() || r.copy != r {
		return errReset
	}
	r.settle()
	work()
	return ctx.Err()
}

// sync waits until all that the copy has taken is durable.
func (r *simReplica) sync(ctx context.Context) error {
	var wait time.Duration
	err := r.run(ctx, "sync", func() {
		if len(r.commits) > 0 {
			wait = time.Until(r.commits[len(r.commits)-1].durableAt)
		}
	})
	if err == nil && wait > 0 {
		pause(ctx, wait, nil)
		err = r.run(ctx, "synced", func() {})
	}
	return err
}

func (r *simReplica) Label() shard.ReplicaLabel  { return r.label }
func (r *simReplica) SetPeers(peers shard.Peers) { r.peers = peers }

func (r *simReplica) Status(ctx context.Context) (s shard.ReplicaStatus, _ error) {
	err := r.run(ctx, "status", func() {
		s = shard.ReplicaStatus{Progress: r.disk.progress, Memo: r.disk.memo, Size: 1}
		for _, v := range r.disk.values {
			s.Keys += uint64(min(v.number, 1))
		}
	})
	return s, err
}

func (r *simReplica) Fault(ctx context.Context, patience time.Duration) (fault error) {
	err := r.run(ctx, "fault", func() {
		if len(r.commits) > 0 && time.Since(r.stalledSince) > patience && time.Now().Before(r.stalledUntil) {
			fault = errors.New("its storage does not answer")
		}
	})
	return errors.Join(err, fault)
}

func (r *simReplica) WriteMemo(ctx context.Context, memo []byte) error {
	return r.run(ctx, "memo", func() {
		r.newest.memo = memo
		r.commit()
	})
}

func (r *simReplica) Inventory(ctx context.Context, visit func([]shard.Stamp) error) error {
	err := r.sync(ctx)
	for first := byte(0); first < simKeys && err == nil; first += simKeys / 2 {
		var stamps []shard.Stamp
		err = r.run(ctx, "inventory", func() {
			for key := first; key < first+simKeys/2; key++ {
				if v := r.newest.values[key]; v.number != 0 {
					stamps = append(stamps, v.stamp(key))
				}
			}
		})
		if err == nil {
			err = visit(stamps)
		}
	}
	return err
}

func (r *simReplica) Drop(ctx context.Context) error {
	return r.run(ctx, "drop", func() { r.disk, r.copy = nil, nil })
}

func (r *simReplica) Lead(ctx context.Context, term backlog.Term) (*backlog.Backlog, error) {
	b := backlog.New(term, func() {})
	return b, r.run(ctx, "lead", func() { r.backlog, r.lastWrite = b, [simKeys]uint64{} })
}

func (r *simReplica) Resend(ctx context.Context, stamps []shard.Stamp, reader *backlog.Reader) (err error) {
	for i := 0; i < len(stamps) && err == nil; i++ {
		theirs, key := stamps[i], stamps[i].Key[0]
		err = r.run(ctx, "resend", func() {
			if v := r.newest.values[key]; v.number == 0 || theirs.Length < 0 || v.crc != theirs.CRC32 || v.time != theirs.UnixNano {
				record := v.record(key)
				record.Resent = true
				r.lastWrite[key] = r.backlog.Append(record.For(reader))
			}
		})
	}
	return err
}

func (r *simReplica) Drain(ctx context.Context) error {
	for drained := false; !drained; pause(ctx, time.Millisecond, nil) {
		err := r.run(ctx, "drain", func() { drained = len(r.commits) == 0 && r.backlog.Committed() == r.backlog.Newest() })
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *simReplica) Resign() { _ = r.run(context.Background(), "resign", func() { r.backlog = nil }) }

// Apply commits each record by itself, so that a crash can fall between any two.
func (r *simReplica) Apply(ctx context.Context, records []backlog.Record, progress *shard.Progress) (done int, failure error) {
	err := r.run(ctx, "apply", func() {
		for _, record := range records {
			own, v := &r.newest.values[record.Key[0]], simValue{}
			if record.Kind == backlog.Set {
				v = simValue{binary.LittleEndian.Uint32(record.Value), record.CRC32, record.UnixNano}
			}
			if !v.isIntact() && !record.Resent {
				failure = status.Corrupt
				return
			}
			if v.isIntact() || own.crc != v.crc {
				*own = v
			}
			r.commit()
			done++
		}
		if progress != nil && *progress != r.newest.progress {
			r.newest.progress = *progress
			r.commit()
		}
	})
	return done, errors.Join(err, failure, r.sync(ctx))
}

func (r *simReplica) Receive(context.Context, *backlog.Record, io.Reader) (bool, error) {
	panic("the simulation's values are too short to be streamed")
}

func (r *simReplica) Grow(ctx context.Context, _ uint64) error { return r.run(ctx, "grow", func() {}) }

func (r *simReplica) Reserve(context.Context, uint64) (func(), error) {
	panic("the simulation's pools do not grow")
}

func (r *simReplica) Lend(ctx context.Context, key []byte, use func(shard.Stamp, []byte) error) error {
	var v simValue
	if err := r.run(ctx, "lend", func() { v = r.newest.values[key[0]] }); err != nil {
		return err
	}
	return use(v.stamp(key[0]), v.bytes())
}

func (r *simReplica) Restore(ctx context.Context, damaged, theirs shard.Stamp, from io.Reader) error {
	good := simValue{crc: theirs.CRC32, time: theirs.UnixNano}
	if err := binary.Read(from, binary.LittleEndian, &good.number); err != nil {
		return err
	}
	if !good.isIntact() {
		return status.Corrupt
	}
	return r.run(ctx, "restore", func() {
		if own := &r.newest.values[damaged.Key[0]]; own.crc == damaged.CRC32 && own.time == damaged.UnixNano {
			*own = good
			r.commit()
		}
	})
}

// scrub mends what it can.
func (r *simReplica) scrub() {
	var values [simKeys]simValue
	_ = r.run(context.Background(), "scrub", func() { values = r.newest.values })
	for key, v := range values {
		if !v.isIntact() {
			_ = r.peers.Mend(v.stamp(byte(key))) // The end of the run finds what is left.
		}
	}
}
