use std::sync::Arc;
use std::{fmt, io};

use mcas_sys::*;

use crate::ffi::text;

/// The outcome of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! kinds {
    ($(#[$doc:meta] $kind:ident = $status:ident,)*) => {
        /// What went wrong. One condition has one kind, whichever call or transport met it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $(#[$doc] $kind,)*
            /// A status that is newer than this crate. A later one names it, so match it with `_`.
            #[doc(hidden)]
            Uncategorized,
        }

        impl ErrorKind {
            fn of(status: mcas_status_t) -> Self {
                match status {
                    $($status => Self::$kind,)*
                    _ => Self::Uncategorized,
                }
            }
        }
    };
}

kinds! {
    /// A fault in MCAS itself.
    Fail = MCAS_E_FAIL,
    /// A bad argument, or something that is closed.
    Invalid = MCAS_E_INVALID,
    /// The value does not fit; see [`Error::needed_len`].
    InsufficientBuffer = MCAS_E_INSUFFICIENT_BUFFER,
    /// The server or this machine cannot do that.
    NotSupported = MCAS_E_NOT_SUPPORTED,
    /// A range is not within the value.
    OutOfBounds = MCAS_E_OUT_OF_BOUNDS,
    /// The pool has no room; erase something or grow it.
    PoolFull = MCAS_E_POOL_FULL,
    /// The pool was to be new.
    PoolExists = MCAS_E_POOL_EXISTS,
    /// The client's timeout has passed.
    Timeout = MCAS_E_TIMEOUT,
    /// Too many connections, handles, views or operations.
    MaxReached = MCAS_E_MAX_REACHED,
    /// The key was to be new.
    KeyExists = MCAS_E_KEY_EXISTS,
    /// The pool has no such key.
    KeyNotFound = MCAS_E_KEY_NOT_FOUND,
    /// The shard has no such pool.
    PoolNotFound = MCAS_E_POOL_NOT_FOUND,
    /// Past a limit, or more than this process can allocate.
    TooLarge = MCAS_E_TOO_LARGE,
    /// A client has the pool open.
    PoolInUse = MCAS_E_POOL_IN_USE,
    /// Nothing listens at the address.
    Unreachable = MCAS_E_UNREACHABLE,
    /// The connection ended during the call.
    Disconnected = MCAS_E_DISCONNECTED,
    /// The peer does not keep to the protocol.
    Protocol = MCAS_E_PROTOCOL,
    /// The two sides' versions do not agree.
    VersionMismatch = MCAS_E_VERSION_MISMATCH,
    /// The call was canceled, or its client closed.
    Canceled = MCAS_E_CANCELED,
    /// The server's storage has no room.
    DiskFull = MCAS_E_DISK_FULL,
    /// The server's storage has failed.
    Io = MCAS_E_IO,
    /// Stored data is damaged.
    Corrupt = MCAS_E_CORRUPT,
    /// A write to what was opened for reading.
    ReadOnly = MCAS_E_READ_ONLY,
    /// The value is no tensor, or has another dtype or shape.
    TensorMismatch = MCAS_E_TENSOR_MISMATCH,
    /// The object belongs to a parent process; connect anew.
    Forked = MCAS_E_FORKED,
    /// A plugin returned an error that has no other kind.
    PluginFailed = MCAS_E_PLUGIN_FAILED,
    /// The plugins' process died, or could not start.
    PluginCrashed = MCAS_E_PLUGIN_CRASHED,
    /// One end does not accept the other's credentials.
    Unauthenticated = MCAS_E_UNAUTHENTICATED,
    /// The client's identity lacks a right.
    PermissionDenied = MCAS_E_PERMISSION_DENIED,
    /// The pools that an identity has created would pass its quota.
    QuotaExceeded = MCAS_E_QUOTA_EXCEEDED,
}

/// A failed call. Its text names the cause.
#[derive(Clone)]
pub struct Error {
    pub(crate) status: mcas_status_t,
    pub(crate) may_have_been_applied: bool,
    needed_len: usize,
    /// Most items of a batch have only their status.
    cause: Option<Arc<str>>,
}

impl Error {
    /// Returns what went wrong.
    pub fn kind(&self) -> ErrorKind {
        ErrorKind::of(self.status)
    }

    /// Returns the status as every SDK numbers it.
    pub fn code(&self) -> i32 {
        self.status
    }

    /// Tells whether this was a write that may have taken effect even so. None is ever repeated.
    pub fn may_have_been_applied(&self) -> bool {
        self.may_have_been_applied
    }

    /// Returns the value's length if the buffer was too short for it.
    pub fn needed_len(&self) -> Option<usize> {
        (self.status == MCAS_E_INSUFFICIENT_BUFFER).then_some(self.needed_len)
    }

    pub(crate) fn bare(status: mcas_status_t) -> Self {
        Self {
            status,
            may_have_been_applied: false,
            needed_len: 0,
            cause: None,
        }
    }

    pub(crate) fn new(status: mcas_status_t, cause: &str) -> Self {
        Self {
            cause: Some(cause.into()),
            ..Self::bare(status)
        }
    }

    pub(crate) fn invalid(cause: &str) -> Self {
        Self::new(MCAS_E_INVALID, cause)
    }

    /// Describes this thread's latest failure, so no other call may come between.
    #[cold]
    pub(crate) fn last(status: mcas_status_t) -> Self {
        // SAFETY: the text lasts until this thread's next call.
        unsafe {
            Self {
                may_have_been_applied: mcas_last_error_may_have_been_applied() != 0,
                ..Self::new(status, &text(mcas_last_error()))
            }
        }
    }

    pub(crate) fn needing(mut self, length: u64) -> Self {
        self.needed_len = length as usize;
        self
    }
}

#[inline]
pub(crate) fn check(status: mcas_status_t) -> Result<()> {
    match status {
        MCAS_OK => Ok(()),
        _ => Err(Error::last(status)),
    }
}

/// Adds the value's length to the outcome of a read into a buffer.
#[inline]
pub(crate) fn with_length(outcome: Result<()>, length: u64) -> Result<usize> {
    match outcome {
        Ok(()) => Ok(length as usize),
        Err(error) => Err(error.needing(length)),
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => f.write_str(cause),
            // SAFETY: every status has a static text.
            None => f.write_str(&unsafe { text(mcas_status_text(self.status)) }),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.kind())
            .field("cause", &self.to_string())
            .field("may_have_been_applied", &self.may_have_been_applied)
            .finish()
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::KeyNotFound | ErrorKind::PoolNotFound => io::ErrorKind::NotFound,
            ErrorKind::KeyExists | ErrorKind::PoolExists => io::ErrorKind::AlreadyExists,
            ErrorKind::PoolFull | ErrorKind::DiskFull => io::ErrorKind::StorageFull,
            ErrorKind::Invalid | ErrorKind::OutOfBounds => io::ErrorKind::InvalidInput,
            ErrorKind::Corrupt | ErrorKind::Protocol => io::ErrorKind::InvalidData,
            ErrorKind::NotSupported => io::ErrorKind::Unsupported,
            ErrorKind::Timeout => io::ErrorKind::TimedOut,
            ErrorKind::Unreachable => io::ErrorKind::ConnectionRefused,
            ErrorKind::Disconnected => io::ErrorKind::ConnectionAborted,
            ErrorKind::ReadOnly | ErrorKind::Unauthenticated | ErrorKind::PermissionDenied => {
                io::ErrorKind::PermissionDenied
            }
            ErrorKind::QuotaExceeded => io::ErrorKind::QuotaExceeded,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// For callers to whom a missing key is no failure: `pool.get(key).optional()?`.
pub trait Optional<T>: sealed::Optional {
    /// Turns [`ErrorKind::KeyNotFound`] into `None`.
    fn optional(self) -> Result<Option<T>>;
}

mod sealed {
    pub trait Optional {}

    impl<T> Optional for super::Result<T> {}
}

impl<T> Optional<T> for Result<T> {
    fn optional(self) -> Result<Option<T>> {
        match self {
            Err(error) if error.kind() == ErrorKind::KeyNotFound => Ok(None),
            other => other.map(Some),
        }
    }
}
