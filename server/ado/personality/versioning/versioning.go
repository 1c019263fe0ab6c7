// Package versioning is the plugin that keeps a key's last versions. Each lies in pool memory of its own, and the
// key's value lists them.
package versioning

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/versioning"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

const (
	depthParam   = "versioning_depth"
	defaultDepth = 8
	maxDepth     = 1024
	// A commit is atomic only up to 128 keys, and each version counts as one.
	freesPerCommit = 100
)

type plugin struct{ depth int }

// Launch makes the plugin, with the depth in the parameter versioning_depth.
func Launch(launch ado.Launch) (ado.Plugin, error) {
	text, given := launch.Params[depthParam]
	if !given {
		return plugin{defaultDepth}, nil
	}
	depth, err := strconv.Atoi(text)
	if err != nil || depth < 1 || depth > maxDepth {
		return nil, status.Errorf(status.Invalid, "%s in ado_params must be a whole number from 1 to %d, not %s", depthParam, maxDepth, status.Quote(text))
	}
	return plugin{depth}, nil
}

func (p plugin) DoWork(work ado.Work) error {
	if work.Signal() != ado.NoSignal || !personality.Versioning.Owns(work.Request()) {
		return nil
	}
	var request personality.VersioningRequest
	if err := request.Unmarshal(work.Request()); err != nil {
		return err
	}
	if work.Detached() != nil && request.Operation != schema.OperationPut {
		return status.Errorf(status.Invalid, "only a put can bring a detached value, which would be lost otherwise")
	}
	if request.Operation == schema.OperationProbe {
		return respond(work, nil)
	}
	versions, err := load(work, request.Operation == schema.OperationPut)
	if err != nil {
		return err
	}
	switch request.Operation {
	case schema.OperationPut:
		return p.put(work, versions)
	case schema.OperationGet:
		return get(work, versions, request.Version)
	case schema.OperationCount:
		return respond(work, versions)
	case schema.OperationErase:
		return erase(work, versions)
	}
	return status.Errorf(status.NotSupported, "the versioning plugin has no operation %d; the server may be older than the client", request.Operation)
}

func respond(work ado.Work, versions []version) error {
	return work.Respond(personality.VersioningReply{Count: uint32(len(versions))}.Marshal())
}

func (p plugin) put(work ado.Work, versions []version) error {
	value := work.Detached()
	if value == nil {
		return status.Errorf(status.Invalid, "a version must be put with the flag DETACHED")
	}
	if value.Len() > personality.MaxPayload {
		return status.Errorf(status.TooLarge, "a version of %d bytes is over the limit of %d", value.Len(), personality.MaxPayload)
	}
	if len(versions) == 0 || versions[0].memory != value.ID() { // The plugin may be listed twice.
		versions = slices.Insert(versions, 0, version{value.ID(), time.Now().UnixNano()})
	}
	versions, err := keep(work, versions, p.depth)
	if err != nil {
		return err
	}
	return respond(work, versions)
}

func get(work ado.Work, versions []version, index int64) error {
	if index > 0 {
		return status.Errorf(status.Invalid, "there is no version %d: 0 is the newest, and -1 the one before", index)
	}
	if index <= -int64(len(versions)) {
		return status.Errorf(status.OutOfBounds, "key %s has no version %d; the oldest is %d", status.Quote(work.Key()), index, 1-len(versions))
	}
	wanted := versions[-index]
	value, err := work.OpenMemory(wanted.memory, ado.ReadOnly)
	if errors.Is(err, ado.ErrKeyNotFound) {
		return status.Errorf(status.Corrupt, "the memory of version %d of key %s is gone; was the key copied with a plain get and put?", index, status.Quote(work.Key()))
	}
	if err != nil {
		return fmt.Errorf("cannot read version %d: %w", index, err)
	}
	if err := work.Respond(personality.VersioningReply{Count: uint32(len(versions)), WrittenNS: wanted.unixNano}.Marshal()); err != nil {
		return err
	}
	return work.Respond(value.Bytes())
}

func erase(work ado.Work, versions []version) error {
	if _, err := keep(work, versions, 0); err != nil {
		return err
	}
	if err := work.EraseTarget(); err != nil {
		return err
	}
	return respond(work, nil)
}

// keep frees all but the newest depth versions, and stores the list. Every commit on the way leaves a true list.
func keep(work ado.Work, versions []version, depth int) ([]version, error) {
	for {
		kept := min(len(versions), max(depth, len(versions)-freesPerCommit))
		if err := store(work.Value(), versions[:kept]); err != nil {
			return nil, err
		}
		for _, old := range versions[kept:] {
			// Memory that is gone must not make its key useless for good.
			if err := work.Free(old.memory); err != nil && !errors.Is(err, ado.ErrKeyNotFound) {
				return nil, fmt.Errorf("cannot free an old version: %w", err)
			}
		}
		if versions = versions[:kept]; kept <= depth {
			return versions, nil
		}
		if err := work.Commit(); err != nil {
			return nil, err
		}
	}
}
