// Package versioning keeps the last versions of keys, on a server that has the versioning plugin.
//
// Use a versioned key only through this package: a plain put or erase of it would leave its versions allocated.
// A key with any other value gives mcas.ErrInvalid, and a server without the plugin mcas.ErrNotSupported.
package versioning

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/versioning"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/internal/adapter"
)

// MaxValueLength is the length of the longest version.
const MaxValueLength = personality.MaxPayload

// Versions is the versioned keys of a pool. It is safe for concurrent use.
type Versions struct {
	pool       *mcas.Pool
	configured atomic.Bool // the plugin answered the last call that got any answer
}

// Version is one of a key's values.
type Version struct {
	Value   []byte
	Written time.Time // by the server's clock
}

// New returns the versioned keys of pool.
func New(pool *mcas.Pool) *Versions { return &Versions{pool: pool} }

// Put makes value the newest version of key, and drops those beyond the server's versioning_depth.
func (v *Versions) Put(ctx context.Context, key string, value []byte) error {
	if len(value) > MaxValueLength {
		return adapter.Errorf(mcas.ErrTooLarge, "a version of %d bytes is over the limit of %d", len(value), MaxValueLength)
	}
	// Other plugins would let the put succeed, and nobody would own its memory.
	if !v.configured.Load() {
		if _, _, err := v.invoke(ctx, "", personality.VersioningRequest{Operation: schema.OperationProbe}, mcas.ADOReadOnly); err != nil {
			return err
		}
	}
	request := personality.VersioningRequest{Operation: schema.OperationPut}
	responses, err := v.pool.InvokePutADO(ctx, key, request.Marshal(), value, personality.VersioningRootSize, mcas.ADODetached)
	if err == nil {
		_, _, err = v.reply(responses, false)
	}
	return err
}

// Get returns a version of key: 0 is the newest, and -1 the one before. One that is not kept gives
// mcas.ErrOutOfBounds.
func (v *Versions) Get(ctx context.Context, key string, version int) (Version, error) {
	reply, value, err := v.invoke(ctx, key, personality.VersioningRequest{Operation: schema.OperationGet, Version: int64(version)}, mcas.ADOReadOnly)
	if err != nil {
		return Version{}, err
	}
	return Version{value, time.Unix(0, reply.WrittenNS)}, nil
}

// Count returns how many versions key has. Like Get and Erase, it fails with mcas.ErrKeyNotFound for a missing key.
func (v *Versions) Count(ctx context.Context, key string) (int, error) {
	reply, _, err := v.invoke(ctx, key, personality.VersioningRequest{Operation: schema.OperationCount}, mcas.ADOReadOnly)
	return int(reply.Count), err
}

// Erase removes key and frees all its versions.
func (v *Versions) Erase(ctx context.Context, key string) error {
	_, _, err := v.invoke(ctx, key, personality.VersioningRequest{Operation: schema.OperationErase}, 0)
	return err
}

func (v *Versions) invoke(ctx context.Context, key string, request personality.VersioningRequest, flags mcas.ADOFlag) (personality.VersioningReply, []byte, error) {
	responses, err := v.pool.InvokeADO(ctx, key, request.Marshal(), 0, flags)
	if err != nil {
		return personality.VersioningReply{}, nil, err
	}
	return v.reply(responses, request.Operation == schema.OperationGet)
}

func (v *Versions) reply(responses []mcas.Response, wantValue bool) (reply personality.VersioningReply, value []byte, err error) {
	value, err = adapter.Reply(personality.Versioning, responses, reply.Unmarshal, wantValue)
	v.configured.Store(err == nil)
	return reply, value, err
}
