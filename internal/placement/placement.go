// Package placement says which partition has a key, and which shards have a partition. Clients and servers of
// every release must agree on the first, so it is part of the format.
package placement

import (
	"strings"

	"github.com/zeebo/xxh3"
)

// Limits of a pool.
const (
	MaxPartitions = 1 << 14
	MaxReplicas   = 7
)

// Part says which piece of a larger pool a shard's pool is. It is the zero value for a whole one.
type Part struct {
	// Set is random, and the same in all partitions of one pool.
	Set uint64
	// Founders names the server processes that the pool was created on. While a client reaches just those, a
	// partition that none of them has was never created.
	Founders     uint64
	Index, Count uint16
	Shards       uint16 // how many the partitions were placed on
	Replicas     uint16 // 0 unless etcd says where the partitions are
}

// IsWhole reports whether the pool is not divided.
func (p Part) IsWhole() bool { return p.Count == 0 }

// Of returns which of count partitions has key. Only a key's first {tag} counts, unless that is empty.
func Of(key string, count int) int {
	if _, rest, found := strings.Cut(key, "{"); found {
		if end := strings.IndexByte(rest, '}'); end > 0 {
			key = rest[:end]
		}
	}
	return jump(xxh3.HashString(key), count)
}

// jump is the consistent hash of Lamping and Veach, in integers so that every machine agrees.
func jump(hash uint64, buckets int) int {
	var bucket uint64
	for next := uint64(0); next < uint64(buckets); next = (bucket + 1) << 31 / (hash>>33 + 1) {
		bucket, hash = next, hash*2862933555777941757+1
	}
	return int(bucket)
}
