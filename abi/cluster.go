package main

// #include "bridge.h"
import "C"

import (
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

//export goGetClusterInfo
func goGetClusterInfo(caller *C.caller_t, client C.mcas_client_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "info")
	info, err := clientOf(client).ClusterInfo(contextOf(caller))
	if err == nil {
		b := allocate(roomForCluster(&info))
		*result = b.cluster(&info)
	}
	return report(caller, err)
}

func roomForCluster(info *mcas.ClusterInfo) int {
	size := roomFor[C.mcas_cluster_info_t](1) + roomForText(info.Group) + roomFor[C.address_t](len(info.Nodes)+len(info.Partitions))
	for _, node := range info.Nodes {
		size += roomFor[C.mcas_node_info_t](1) + roomForText(node.Name, node.Address, node.State) + roomForTexts(node.Shards)
	}
	for _, p := range info.Partitions {
		size += roomFor[C.mcas_partition_info_t](1) + roomForText(p.Pool, p.Primary) + roomForTexts(p.Backups) + roomForTexts(p.Joining)
	}
	return size
}

func roomForTexts(texts []string) int { return roomFor[*C.char](len(texts)) + roomForText(texts...) }

func (b *block) cluster(info *mcas.ClusterInfo) C.address_t {
	result := &carve[C.mcas_cluster_info_t](b, 1)[0]
	*result = C.mcas_cluster_info_t{
		struct_size: C.sizeof_mcas_cluster_info_t, group: b.text(info.Group),
		nodes: pointersTo(b, info.Nodes, b.node), node_count: C.uint64_t(len(info.Nodes)),
		partitions: pointersTo(b, info.Partitions, b.partition), partition_count: C.uint64_t(len(info.Partitions)),
	}
	return addressOf(result)
}

func (b *block) node(info mcas.NodeInfo) *C.mcas_node_info_t {
	result := &carve[C.mcas_node_info_t](b, 1)[0]
	*result = C.mcas_node_info_t{
		struct_size: C.sizeof_mcas_node_info_t, name: b.text(info.Name), address: b.text(info.Address), state: b.text(info.State),
		shards: pointersTo(b, info.Shards, b.text), shard_count: C.uint64_t(len(info.Shards)),
	}
	return result
}

func (b *block) partition(info mcas.PartitionInfo) *C.mcas_partition_info_t {
	result := &carve[C.mcas_partition_info_t](b, 1)[0]
	*result = C.mcas_partition_info_t{
		struct_size: C.sizeof_mcas_partition_info_t, pool: b.bytes(info.Pool),
		index: C.uint64_t(info.Index), epoch: C.uint64_t(info.Epoch), primary: b.text(info.Primary),
		backups: pointersTo(b, info.Backups, b.text), backup_count: C.uint64_t(len(info.Backups)),
		joining: pointersTo(b, info.Joining, b.text), joining_count: C.uint64_t(len(info.Joining)),
	}
	return result
}

// pointersTo makes an array of pointers, each to what place has made of a value.
func pointersTo[Value, Placed any](b *block, values []Value, place func(Value) *Placed) **Placed {
	pointers := carve[*Placed](b, len(values))
	for i, value := range values {
		pointers[i] = place(value)
	}
	return unsafe.SliceData(pointers)
}
