package config

import (
	"math"

	"github.com/mcas-go/mcas/server/shard"
)

// A client keeps its session on one connection, and makes its calls on another.
const fewestConnections = 2

// Limits is shard.Limits with its keys. They hold for each shard apart.
type Limits struct {
	Connections          int `json:"connections"`
	ConnectionsPerClient int `json:"connections_per_client"`
	Pools                int `json:"pools"`
	HandlesPerClient     int `json:"handles_per_client"`
	ViewsPerClient       int `json:"views_per_client"`
	KeyBytes             int `json:"key_bytes"`
	ValueBytes           int `json:"value_bytes"`
	ADORequestBytes      int `json:"ado_request_bytes"`
	CallsInFlight        int `json:"ado_calls_in_flight"`
	BufferedBytes        int `json:"buffered_bytes"`
	ADOBufferedBytes     int `json:"ado_buffered_bytes"`
	PatternCost          int `json:"pattern_cost"`
	TimeoutMS            int `json:"timeout_ms"`
}

// ShardLimits returns the limits of every shard.
func (c *Config) ShardLimits() shard.Limits {
	if c.Limits == nil {
		return shard.DefaultLimits
	}
	return shard.Limits(*c.Limits)
}

func readLimits(n node) *Limits {
	if !n.present() {
		return nil
	}
	keys := n.object("connections", "connections_per_client", "pools", "handles_per_client", "views_per_client", "key_bytes",
		"value_bytes", "ado_request_bytes", "ado_calls_in_flight", "buffered_bytes", "ado_buffered_bytes", "pattern_cost", "timeout_ms")
	size := func(key string, high, fallback int) int { return int(keys[key].size(int64(high), int64(fallback))) }
	d := shard.DefaultLimits
	return &Limits{
		Connections:          keys["connections"].integer(fewestConnections, 1<<20, d.Connections),
		ConnectionsPerClient: keys["connections_per_client"].integer(fewestConnections, 1<<16, d.ConnectionsPerClient),
		Pools:                keys["pools"].integer(1, 1<<16, d.Pools),
		HandlesPerClient:     keys["handles_per_client"].integer(1, 1<<20, d.HandlesPerClient),
		ViewsPerClient:       keys["views_per_client"].integer(1, 1<<24, d.ViewsPerClient),
		KeyBytes:             size("key_bytes", d.KeyBytes, d.KeyBytes),
		ValueBytes:           size("value_bytes", d.ValueBytes, d.ValueBytes),
		ADORequestBytes:      size("ado_request_bytes", d.ADORequestBytes, d.ADORequestBytes),
		CallsInFlight:        keys["ado_calls_in_flight"].integer(1, 1<<16, d.CallsInFlight),
		BufferedBytes:        size("buffered_bytes", 1<<30, d.BufferedBytes),
		ADOBufferedBytes:     size("ado_buffered_bytes", 1<<40, d.ADOBufferedBytes),
		PatternCost:          keys["pattern_cost"].integer(1, 1<<20, d.PatternCost),
		TimeoutMS:            keys["timeout_ms"].integer(1, math.MaxInt32, d.TimeoutMS),
	}
}
