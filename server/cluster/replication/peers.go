package replication

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/shard"
)

// peers implements shard.Peers, for one copy.
type peers struct{ *partitionCopy }

// others returns the rest of the current set, and the state that says so.
func (c *partitionCopy) others() ([]holder, *state) {
	c.lock.Lock()
	defer c.lock.Unlock()
	return slices.DeleteFunc(slices.Clone(c.state.members()), func(h holder) bool { return h == c.self() }), c.state
}

func (c peers) Mend(damaged shard.Stamp) error {
	others, s := c.others()
	err := c.mendFromAny(others, s, damaged)
	if err == nil || len(others) == 0 {
		return err
	}
	// The others refuse while the partition changes its primary.
	pause(c.node.ctx, c.node.options.Failover/8, nil)
	others, next := c.others()
	if next.Epoch == s.Epoch {
		return err
	}
	return c.mendFromAny(others, next, damaged)
}

func (c peers) mendFromAny(others []holder, s *state, damaged shard.Stamp) error {
	failure := errors.New("the partition has no other current copy")
	for _, other := range others {
		isBackup := slices.ContainsFunc(s.Backups, func(h holder) bool { return h.Shard == c.shard })
		inStep := s.Primary.Shard == c.shard || s.Primary == other && isBackup
		err := c.mendFrom(other, s.Epoch, damaged, inStep)
		if status.Of(err) == status.PoolFull {
			if err := c.makeRoom(damaged.Length); err != nil {
				return fmt.Errorf("this copy has no room for the good value, and cannot grow: %w", err)
			}
			err = c.mendFrom(other, s.Epoch, damaged, inStep)
		}
		if err == nil {
			return nil
		}
		failure = fmt.Errorf("the copy on %s: %w", nameNodes([]string{nodeOf(other.Shard)}), err)
	}
	return failure
}

func (c peers) mendFrom(other holder, epoch uint64, damaged shard.Stamp, inStep bool) error {
	ctx := c.node.ctx
	p, _, err := c.dial(ctx, other.Shard, hello{Purpose: forValue, Epoch: epoch, Identity: other.Copy, Key: string(damaged.Key)})
	if err != nil {
		return err
	}
	defer p.close()
	var theirs shard.Stamp
	err = errors.Join(p.conn.SetDeadline(time.Now().Add(c.node.transferLimit(damaged.Length))), p.decoder.Decode(&theirs))
	if err != nil {
		return fmt.Errorf("it has not sent the value: %w", err)
	}
	if !isSameWrite(damaged, theirs, inStep) {
		return errors.New("it has another value")
	}
	err = c.replica.Restore(ctx, damaged, theirs, p.in)
	if status.Of(err) != status.PoolFull {
		return err
	}
	// Only a good value is worth growing for, or each further attempt could grow the copy again.
	sum := crc32.NewIEEE()
	if _, err := io.CopyN(sum, p.in, int64(theirs.Length)); err != nil || sum.Sum32() != theirs.CRC32 {
		return errors.New("it has not sent a good value")
	}
	return err
}

// makeRoom grows a full copy, since the good value has to be durable before the damaged one is freed.
func (c peers) makeRoom(length int) error {
	own, err := c.replica.Status(c.node.ctx)
	if err != nil {
		return err
	}
	return c.replica.Grow(c.node.ctx, own.Size+max(uint64(length), heap.RegionUnit))
}

// isSameWrite reports whether another copy has what a damaged value should be. Its checksum may be wrong too: after a
// range write over the damage, and in the table, where the stamp has the inverse of its bytes' checksum. Between the
// primary and a backup, which Lend and Restore keep in step for the key, any part of the stamp that is left is then enough.
func isSameWrite(damaged, theirs shard.Stamp, inStep bool) bool {
	if theirs.CRC32 == damaged.CRC32 && theirs.Length == damaged.Length {
		return true
	}
	return inStep && (theirs.UnixNano == damaged.UnixNano || theirs.CRC32 == ^damaged.CRC32)
}

// lend answers another copy that is mending a value.
func (c *partitionCopy) lend(ctx context.Context, p *peer, key string) error {
	return c.replica.Lend(ctx, []byte(key), func(stamp shard.Stamp, value []byte) error {
		err := errors.Join(p.conn.SetDeadline(time.Now().Add(c.node.transferLimit(len(value)))), p.send(stamp))
		if err == nil {
			_, err = p.conn.Write(value)
		}
		return err
	})
}

// transferLimit bounds the time that a value may take to reach another node.
func (n *Node) transferLimit(size int) time.Duration {
	const slowestBytesPerMillisecond = 4 << 10
	return n.options.Failover + time.Duration(size/slowestBytesPerMillisecond)*time.Millisecond
}

func (c peers) Rebuild() bool {
	c.lock.Lock()
	defer c.lock.Unlock()
	if !slices.ContainsFunc(c.state.members(), func(h holder) bool { return h != c.self() }) {
		return false
	}
	c.condemned = true
	c.wake()
	return true
}

var errCondemned = status.Errorf(status.Corrupt, "its table is damaged")

// withdraw leaves the partition to the other copies.
func (c *partitionCopy) withdraw() {
	c.resign()
	c.lock.Lock()
	feed := c.feed
	c.doubts, c.led = nil, c.state.Epoch
	c.lock.Unlock()
	feed.stop()
}

// Reserve gives each reservation a connection of its own, and it ends with that. So none outlasts a primary that dies.
func (c peers) Reserve(ctx context.Context, size uint64) (release func(), err error) {
	backups, s := c.others()
	var holders []*peer
	release = func() {
		for _, p := range holders {
			p.close()
		}
	}
	for _, backup := range backups {
		if !c.node.registry.recovers(nodeOf(backup.Shard)) {
			continue
		}
		p, err := c.reserveOn(ctx, backup, s.Epoch, size)
		if err != nil {
			release()
			return nil, err
		}
		holders = append(holders, p)
	}
	return release, nil
}

func (c peers) reserveOn(ctx context.Context, backup holder, epoch, size uint64) (*peer, error) {
	var answer acknowledgement
	p, _, err := c.dial(c.node.ctx, backup.Shard, hello{Purpose: forSpace, Epoch: epoch, Identity: backup.Copy, Size: size})
	if err == nil {
		stop := context.AfterFunc(ctx, p.close)
		err = p.decoder.Decode(&answer)
		stop()
	}
	code := status.Fail
	if err == nil && answer.Failure != "" {
		code, err = answer.Code, errors.New(status.Printable([]byte(answer.Failure)))
	}
	if err != nil {
		p.close()
		return nil, status.Errorf(code, "the copy on %s cannot grow, so nothing has changed: %v", nameNodes([]string{nodeOf(backup.Shard)}), err)
	}
	return p, nil
}

// holdSpace answers a primary that is about to grow, and keeps the space until that hangs up.
func (c *partitionCopy) holdSpace(ctx context.Context, p *peer, size uint64) error {
	release, err := c.replica.Reserve(ctx, size)
	if err != nil {
		return p.send(acknowledgement{Failure: err.Error(), Code: status.Of(err)})
	}
	defer release()
	if err := p.send(acknowledgement{}); err != nil {
		return err
	}
	_, err = p.in.ReadByte()
	return err
}

// dial connects to another copy of the partition.
func (c *partitionCopy) dial(ctx context.Context, shard string, request hello) (*peer, welcome, error) {
	request.Copy = c.id
	_, request.Copy.Shard = splitShardName(shard)
	return c.node.dial(ctx, shard, request)
}
