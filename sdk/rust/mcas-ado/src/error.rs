use std::any::Any;
use std::fmt;

use crate::sys::*;

/// The outcome of an upcall or a callback.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! kinds {
    ($(#[$doc:meta] $kind:ident = $status:ident,)*) => {
        /// What went wrong. If a plugin returns an error, its caller gets that kind.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        #[repr(i32)]
        pub enum ErrorKind {
            $(#[$doc] $kind = $status,)*
            /// Anything else.
            PluginFailed = MCAS_E_PLUGIN_FAILED,
        }

        impl ErrorKind {
            fn of(status: mcas_status_t) -> Self {
                match status {
                    $($status => Self::$kind,)*
                    _ => Self::PluginFailed,
                }
            }
        }
    };
}

kinds! {
    /// A bad argument, or a value that was erased or unlocked.
    Invalid = MCAS_E_INVALID,
    /// That cannot be done here.
    NotSupported = MCAS_E_NOT_SUPPORTED,
    /// A range is not within the value or the heap.
    OutOfBounds = MCAS_E_OUT_OF_BOUNDS,
    /// The pool or the heap has no room.
    PoolFull = MCAS_E_POOL_FULL,
    /// The call's deadline has passed.
    Timeout = MCAS_E_TIMEOUT,
    /// The call holds too many keys or handles.
    MaxReached = MCAS_E_MAX_REACHED,
    /// The key was to be new.
    KeyExists = MCAS_E_KEY_EXISTS,
    /// The pool has no such key or memory.
    KeyNotFound = MCAS_E_KEY_NOT_FOUND,
    /// Past a limit.
    TooLarge = MCAS_E_TOO_LARGE,
    /// The value is no heap, or is damaged.
    Corrupt = MCAS_E_CORRUPT,
    /// A write to what was opened for reading.
    ReadOnly = MCAS_E_READ_ONLY,
    /// The value is no tensor.
    TensorMismatch = MCAS_E_TENSOR_MISMATCH,
}

/// A failure, whose kind and text reach the caller.
///
/// `?` makes one of any [`std::error::Error`], which is why this cannot be one itself.
#[derive(Clone, Debug)]
pub struct Error {
    pub(crate) status: mcas_status_t,
    pub(crate) cause: String,
}

impl Error {
    /// Returns an error of the given kind.
    pub fn new(kind: ErrorKind, cause: impl fmt::Display) -> Self {
        Self {
            status: kind as mcas_status_t,
            cause: cause.to_string(),
        }
    }

    /// Returns an error of the kind [`ErrorKind::PluginFailed`].
    pub fn other(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::PluginFailed, cause)
    }

    /// Returns what went wrong.
    pub fn kind(&self) -> ErrorKind {
        ErrorKind::of(self.status)
    }

    pub(crate) fn of_panic(payload: &(dyn Any + Send)) -> Self {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        match formatted.or(payload.downcast_ref::<&str>().copied()) {
            Some(message) => Self::other(format_args!("the plugin panicked: {message}")),
            None => Self::other("the plugin panicked"),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl<E: std::error::Error> From<E> for Error {
    fn from(error: E) -> Self {
        let chain = std::iter::successors(error.source(), |cause| cause.source());
        Self::other(chain.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
    }
}
