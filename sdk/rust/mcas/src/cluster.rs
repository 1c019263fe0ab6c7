//! The description of a cluster.

use std::ffi::c_char;
use std::ptr;

use mcas_sys::*;

use crate::client::Client;
use crate::error::{Result, check};
use crate::ffi::{Block, array, text};

/// A cluster as one of its nodes sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterInfo {
    /// The name that its nodes share.
    pub group: String,
    /// Its servers.
    pub nodes: Vec<NodeInfo>,
    /// The partitions of its replicated pools.
    pub partitions: Vec<PartitionInfo>,
}

/// A server in a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeInfo {
    /// Its name.
    pub name: String,
    /// Its address for gossip.
    pub address: String,
    /// "alive", "left" or "failed".
    pub state: String,
    /// The addresses of its shards.
    pub shards: Vec<String>,
}

/// Which shards, by their addresses, have a partition of a replicated pool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartitionInfo {
    /// The pool's name.
    pub pool: Vec<u8>,
    /// Its place among the pool's partitions, from 0.
    pub index: u64,
    /// A number that rises with each new primary.
    pub epoch: u64,
    /// The shard that serves it.
    pub primary: String,
    /// The others that have every acknowledged write.
    pub backups: Vec<String>,
    /// Those that become backups once they have caught up.
    pub joining: Vec<String>,
}

/// # Clusters
impl Client {
    /// Describes the cluster as the first address that answers sees it. A server that is in none
    /// gives [`NotSupported`](crate::ErrorKind::NotSupported).
    pub fn cluster_info(&self) -> Result<ClusterInfo> {
        let mut info = ptr::null_mut();
        // SAFETY: the call allocates the whole description as one block, which is freed last.
        unsafe {
            check(mcas_get_cluster_info(self.raw(), &mut info))?;
            let (_block, info) = (Block(info.cast()), &*info);
            let nodes = array(info.nodes, info.node_count).iter();
            let partitions = array(info.partitions, info.partition_count).iter();
            Ok(ClusterInfo {
                group: text(info.group),
                nodes: nodes.map(|&one| node(&*one)).collect(),
                partitions: partitions.map(|&one| partition(&*one)).collect(),
            })
        }
    }
}

/// `info` must be as the library made it.
unsafe fn node(info: &mcas_node_info_t) -> NodeInfo {
    // SAFETY: so its pointers are valid.
    unsafe {
        NodeInfo {
            name: text(info.name),
            address: text(info.address),
            state: text(info.state),
            shards: texts(info.shards, info.shard_count),
        }
    }
}

/// `info` must be as the library made it.
unsafe fn partition(info: &mcas_partition_info_t) -> PartitionInfo {
    // SAFETY: so its pointers are valid.
    unsafe {
        PartitionInfo {
            pool: array(info.pool.data.cast(), info.pool.length).to_vec(),
            index: info.index,
            epoch: info.epoch,
            primary: text(info.primary),
            backups: texts(info.backups, info.backup_count),
            joining: texts(info.joining, info.joining_count),
        }
    }
}

/// `first` must lead to `count` texts.
unsafe fn texts(first: *const *const c_char, count: u64) -> Vec<String> {
    // SAFETY: the caller vouches for it.
    unsafe { array(first, count).iter().map(|&one| text(one)).collect() }
}
