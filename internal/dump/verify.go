package dump

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// The commands compare each value with its stored checksum themselves. That covers the way between the pool and the
// dump, and a server that verifies a large value only once.

// Damage is what a dump has found wrong with a pool.
type Damage struct {
	Keys  []string // whose values are damaged
	Table bool     // is damaged, so there may be further keys, whose names are lost
}

// DamageError is the damage that has kept a pool from being dumped.
type DamageError struct{ Damage }

func (e *DamageError) Error() string {
	lines := make([]string, len(e.Keys))
	for i, key := range e.Keys {
		lines[i] = fmt.Sprintf("the value of key %q is damaged", key)
	}
	if e.Table {
		lines = append(lines, "the pool's table is damaged, so some of its keys cannot be named")
	}
	return strings.Join(lines, "\n")
}

// Unwrap makes it an mcas.ErrCorrupt.
func (e *DamageError) Unwrap() error { return mcas.ErrCorrupt }

func statOne(ctx context.Context, pool *mcas.Pool, key string) (operator.KeyStat, error) {
	stats, err := operator.StatMany(ctx, pool, []string{key})
	if err != nil {
		return operator.KeyStat{}, err
	}
	return stats[0], stats[0].Err
}

func matches(value []byte, stat *operator.KeyStat) bool {
	return len(value) == stat.Length && crc32.ChecksumIEEE(value) == stat.CRC32
}

// saveAlone copies a value that last had the given stat. One that does not match that may have been written since,
// so it counts as damaged only if its stat stays the same.
func (s *saver) saveAlone(ctx context.Context, key string, stat operator.KeyStat) error {
	const mostAttempts = 1000
	for attempt := 1; attempt <= mostAttempts; attempt++ {
		saved := false
		err := s.withValue(ctx, key, stat.Length, func(value []byte) (err error) {
			if !matches(value, &stat) {
				before := stat
				stat, err = statOne(ctx, s.pool, key)
				switch {
				case err != nil:
					return err
				case stat == before:
					return mcas.ErrCorrupt
				case matches(value, &stat):
				case attempt < fewAttempts || !s.serverVerifies && len(value) > wire.InlineLimit:
					return nil
				}
			}
			saved = true
			return s.add(key, value, &stat)
		})
		if err != nil || saved {
			return err
		}
	}
	return fmt.Errorf("%w: it is written too often to be compared with its checksum; stop its writers, or upgrade the server", mcas.ErrTimeout)
}

// After this many attempts at a key that is being written all the time, the server's verification of it will do.
const fewAttempts = 4

// verifyStored compares the checksums that the pool has given the entries with those of the dump's bytes.
func (r *restorer) verifyStored(ctx context.Context) error {
	var stored []*entry
	var keys []string
	for i := range r.waiting {
		if e := &r.waiting[i]; e.Err == nil && !e.expired {
			stored, keys = append(stored, e), append(keys, e.Key)
		}
	}
	stats, err := operator.StatMany(ctx, r.pool, keys)
	if err != nil {
		return err
	}
	for i, e := range stored {
		switch stat := &stats[i]; {
		case errors.Is(stat.Err, mcas.ErrKeyNotFound): // A cache may drop any key.
		case errors.Is(stat.Err, mcas.ErrPermissionDenied): // A restore needs no right to read.
		case stat.Err != nil:
			return keyError(e.Key, stat.Err)
		case stat.Length != len(e.Value) || stat.CRC32 != e.crc:
			return fmt.Errorf("%w: the pool's value of key %s is not the dump's; it was damaged on its way, or another client has written it",
				mcas.ErrCorrupt, status.Quote(e.Key))
		}
	}
	return nil
}
