package mcas

import (
	"context"
	"time"

	"github.com/mcas-go/mcas/internal/wire"
)

// KeyInfo describes a key's value.
type KeyInfo struct {
	Length  int64
	CRC32   uint32 // as zlib computes it
	Written time.Time
	Expires time.Time // zero for never
	Pinned  bool
}

// Stat describes the value of key without moving it.
func (p *Pool) Stat(ctx context.Context, key string) (KeyInfo, error) {
	var ops [1]op
	ops[0].about(wire.OpStat, key)
	ops[0].size = wire.KeyInfoSize
	if err := p.client.one(ctx, p, &ops); err != nil {
		return KeyInfo{}, err
	}
	info, err := wire.DecodeKeyInfo(ops[0].data.head)
	if err != nil {
		return KeyInfo{}, fromInternal(err)
	}
	described := KeyInfo{Length: int64(ops[0].length), CRC32: info.CRC32, Written: time.Unix(0, info.WrittenUnixNano), Pinned: info.Pinned}
	if info.ExpiresUnixNano != 0 {
		described.Expires = time.Unix(0, info.ExpiresUnixNano)
	}
	return described, nil
}

// Attribute names a fact about a key or a pool, by its number in the original MCAS.
type Attribute uint32

// The attributes. Stat and Info give the same facts with types.
const (
	AttributeValueLen               Attribute = 1 // of a key, in bytes
	AttributeCount                  Attribute = 2
	AttributeCRC32                  Attribute = 3 // of a key
	AttributeAutoHashtableExpansion Attribute = 4 // always 1
	AttributePercentUsed            Attribute = 5 // rounded up
	AttributeWriteEpochTime         Attribute = 6 // of a key, in seconds since 1970
	AttributeMemoryType             Attribute = 7 // 1 DRAM or tmpfs, 2 device DAX, 3 file-system DAX, 4 file
	AttributeMemorySize             Attribute = 8 // in bytes
)

var memoryTypes = map[string]uint64{"dram": 1, "tmpfs": 1, "devdax": 2, "fsdax": 3, "file": 4}

// Attribute returns one attribute. Those of the pool ignore key.
func (p *Pool) Attribute(ctx context.Context, attribute Attribute, key string) (uint64, error) {
	switch attribute {
	case AttributeValueLen, AttributeCRC32, AttributeWriteEpochTime:
		info, err := p.Stat(ctx, key)
		if err != nil {
			return 0, err
		}
		return info.attribute(attribute), nil
	case AttributeCount, AttributeAutoHashtableExpansion, AttributePercentUsed, AttributeMemoryType, AttributeMemorySize:
		info, err := p.Info(ctx)
		if err != nil {
			return 0, err
		}
		return info.attribute(attribute), nil
	}
	return 0, errorf(ErrInvalid, "there is no attribute %d; they run from 1 to 8", attribute)
}

func (k KeyInfo) attribute(attribute Attribute) uint64 {
	switch attribute {
	case AttributeValueLen:
		return uint64(k.Length)
	case AttributeCRC32:
		return uint64(k.CRC32)
	}
	return uint64(k.Written.Unix())
}

func (p *PoolInfo) attribute(attribute Attribute) uint64 {
	switch attribute {
	case AttributeCount:
		return uint64(p.Count)
	case AttributePercentUsed:
		return uint64((100*p.Used + p.Size - 1) / max(p.Size, 1))
	case AttributeMemoryType:
		return memoryTypes[p.Medium]
	case AttributeMemorySize:
		return uint64(p.Size)
	}
	return 1
}
