//! The most that calls take.

use std::time::Duration;

use mcas_sys::*;

/// The length of the longest key, in bytes.
pub const MAX_KEY_LEN: usize = MCAS_MAX_KEY_LENGTH as usize;
/// The length of a pool's longest name, in bytes.
pub const MAX_POOL_NAME_LEN: usize = MCAS_MAX_POOL_NAME_LENGTH as usize;
/// The most items in a batch, and parts in a gather or a scatter.
pub const MAX_BATCH_ITEMS: usize = MCAS_MAX_BATCH_ITEMS as usize;
/// The most dimensions of a tensor.
pub const MAX_TENSOR_RANK: usize = MCAS_MAX_TENSOR_RANK as usize;
/// The length of an invocation's longest request, in bytes.
pub const MAX_ADO_REQUEST_LEN: usize = MCAS_MAX_ADO_REQUEST_LENGTH as usize;
/// The most bytes in all of an invocation's responses, with 8 for each.
pub const MAX_ADO_RESPONSE_LEN: usize = MCAS_MAX_ADO_RESPONSE_LENGTH as usize;
/// The most operations that one client has in flight.
pub const MAX_OPERATIONS: usize = MCAS_MAX_OPERATIONS as usize;
/// The most partitions of a pool.
pub const MAX_PARTITIONS: u64 = MCAS_MAX_PARTITIONS;
/// The most copies of a partition.
pub const MAX_REPLICAS: u64 = MCAS_MAX_REPLICAS;
/// The longest time to live: about 139 years.
pub const MAX_TTL: Duration = Duration::from_millis(MCAS_MAX_TTL_MS);
