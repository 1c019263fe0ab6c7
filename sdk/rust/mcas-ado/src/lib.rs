//! Plugins for MCAS: code that runs beside a pool's data, in a sandboxed host process.
//!
//! Implement [`Plugin`] in a `cdylib`, [`export!`] it, and name the library in `mcas serve --ado`.
//! It links with nothing of MCAS.
//!
//! ```
//! use mcas_ado::{Launch, Plugin, Result, Work};
//!
//! struct Echo;
//!
//! impl Plugin for Echo {
//!     fn launch(_: &Launch) -> Result<Self> {
//!         Ok(Echo)
//!     }
//!
//!     fn do_work(&mut self, work: &mut Work) -> Result<()> {
//!         work.respond(work.request())
//!     }
//! }
//!
//! mcas_ado::export!(Echo);
//! ```
//!
//! A call is a transaction. When every layer has returned `Ok`, all that it changed becomes durable
//! at once. After an error, a panic or a crash, the pool is as it was at the call's start or its
//! last [`Work::commit`].

mod error;
mod ffi;
mod heap;
mod plugin;
mod search;
mod sys;
mod value;
mod work;

pub use error::{Error, ErrorKind, Result};
pub use heap::Heap;
#[doc(hidden)]
pub use plugin::describe;
pub use plugin::{Launch, Plugin, PoolInfo};
pub use search::Reference;
pub use value::{MemoryId, TensorInfo, Value};
pub use work::{OpenFlags, Signal, Work};
