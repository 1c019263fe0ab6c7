package shard

import (
	"bytes"
	"context"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

// Progress says how much of its partition's history a copy has. It is the first line of the pool's annex, and is
// committed with the writes that it counts, so that it stays true in any copy of the files.
type Progress struct {
	// Position is that of the copy's last write.
	Position backlog.Position
	// Partial is set while the copy catches up, when it has some of the later writes too.
	Partial bool
	// Diverged is set once it has been found to have writes that the primary lacks.
	Diverged bool
}

// The fields of that line.
const (
	timelineAt    = 0
	epochAt       = 8
	countAt       = 16
	partialAt     = 24
	divergedAt    = 25
	progressSumAt = 56
)

// MemoSize is the length of the rest of the annex, whose contents are up to the caller of Replica.WriteMemo.
const MemoSize = store.AnnexSize - pmem.LineSize

// readProgress takes a damaged line for that of a copy which is not whole.
func readProgress(annex []byte) Progress {
	line := (*pmem.Line)(annex)
	if line.Word(progressSumAt) != xxh3.Hash(line[:progressSumAt]) {
		return Progress{Partial: *line != pmem.Line{}}
	}
	return Progress{
		Position: backlog.Position{Timeline: line.Word(timelineAt), Epoch: line.Word(epochAt), Count: line.Word(countAt)},
		Partial:  line[partialAt] != 0,
		Diverged: line[divergedAt] != 0,
	}
}

// setProgress makes progress part of the open transaction.
func (p *pool) setProgress(progress Progress) {
	r := p.replica
	if progress == r.progress {
		return
	}
	r.progress = progress
	line := &r.progressLine
	clear(line[:])
	line.SetWord(timelineAt, progress.Position.Timeline)
	line.SetWord(epochAt, progress.Position.Epoch)
	line.SetWord(countAt, progress.Position.Count)
	if progress.Partial {
		line[partialAt] = 1
	}
	if progress.Diverged {
		line[divergedAt] = 1
	}
	line.SetWord(progressSumAt, xxh3.Hash(line[:progressSumAt]))
	_ = p.store.WriteAnnex(0, line[:]) // It fails only in a pool that commits nothing more.
}

// ReplicaStatus is what a copy holds durably.
type ReplicaStatus struct {
	Progress
	Memo []byte
	Keys uint64
	// Size is the newest, which may not be durable yet.
	Size uint64
}

// Status describes the copy, unless it takes no more writes.
func (r *Replica) Status(ctx context.Context) (status ReplicaStatus, _ error) {
	err := r.run(ctx, func(p *pool) error {
		annex := p.store.Annex()
		status = ReplicaStatus{Progress: readProgress(annex), Memo: bytes.Clone(annex[pmem.LineSize:]), Keys: p.store.Info().Count, Size: p.size}
		return nil
	})
	return status, err
}

// WriteMemo stores MemoSize bytes. They are durable before any later write, and after the next Apply.
func (r *Replica) WriteMemo(ctx context.Context, memo []byte) error {
	return r.run(ctx, func(p *pool) error { return p.store.WriteAnnex(pmem.LineSize, memo) })
}
