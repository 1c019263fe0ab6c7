//! The declarations of `mcas.h`, which documents them. The crate `mcas` is the safe interface.
//!
//! By default the client core, `libmcasclient.so.1`, is built with Go and embedded in the program,
//! which loads it from memory at the first call. With the feature `system` the program links with
//! the installed library instead. The functions are called in the same way in both cases.

#[cfg_attr(feature = "system", path = "linked.rs")]
#[cfg_attr(not(feature = "system"), path = "embedded.rs")]
#[macro_use]
mod library;

#[allow(missing_docs, non_camel_case_types, reason = "they mirror the header")]
#[allow(clippy::missing_safety_doc, clippy::too_many_arguments)]
mod declarations;

pub use declarations::*;

/// Loads the library if that is still to be done, or says why it cannot be.
///
/// Every function does so by itself, but panics if it fails.
pub fn load() -> Result<(), String> {
    library::load()
}
