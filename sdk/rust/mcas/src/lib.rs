//! The client of MCAS, a key-value server on persistent memory.
//!
//! ```no_run
//! let client = mcas::Client::connect("127.0.0.1:11911")?;
//! let pool = client.create_pool("weights", 1 << 30)?;
//! pool.put("key", "value")?;
//! assert_eq!(pool.get("key")?, "value");
//! # Ok::<(), mcas::Error>(())
//! ```
//!
//! Keys, values and pool names are any bytes. A write that returns `Ok` is durable. A call ends
//! within the client's timeout, and until then outlasts a restart of the server. Each call that
//! moves data also has an `async_` form, which returns an [`Operation`].
//!
//! By default the client core is built with Go and embedded in the program, which then needs no
//! other file. The feature `system` links with the installed `libmcasclient.so` instead.

mod batch;
mod bytes;
mod cache;
mod client;
mod cluster;
mod credentials;
mod direct;
mod error;
mod ffi;
mod interrupt;
mod invoke;
mod limits;
mod memory;
mod operation;
mod pool;
mod queue;
mod registration;
mod search;
mod tensor;
mod values;
mod view;

pub use bytes::Bytes;
pub use client::{Client, ClientOptions, Transport};
pub use cluster::{ClusterInfo, NodeInfo, PartitionInfo};
pub use credentials::Credentials;
pub use error::{Error, ErrorKind, Optional, Result};
pub use interrupt::cancel_when;
pub use invoke::{AdoFlags, Invocation, Response};
pub use limits::*;
pub use memory::{Destination, DeviceMemory, Source};
pub use operation::Operation;
pub use pool::{Pool, PoolAttribute, PoolInfo, PoolOptions};
pub use queue::CompletionQueue;
pub use registration::{Registered, Route, RoutePolicy};
pub use search::{Keys, Page, Pattern};
pub use tensor::{Element, Tensor, TensorInfo};
pub use values::{KeyAttribute, KeyInfo};
pub use view::View;

/// Returns the release of the client core, such as "0.1.0".
pub fn version() -> Result<String> {
    ffi::load()?;
    // SAFETY: the text is static.
    Ok(unsafe { ffi::text(mcas_sys::mcas_version()) })
}
