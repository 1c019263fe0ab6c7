//! The conventions of the C interface: handles, spans and blocks.

use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fmt, ptr, slice};

use mcas_sys::*;

use crate::error::{Error, Result, check};

/// Must precede any call that takes no handle.
pub(crate) fn load() -> Result<()> {
    mcas_sys::load().map_err(|cause| Error::new(MCAS_E_NOT_SUPPORTED, &cause))
}

/// A handle that is closed exactly once. The library refuses any use after that.
pub(crate) struct Handle {
    pub(crate) raw: u64,
    close: fn(u64) -> mcas_status_t,
    closed: AtomicBool,
}

impl Handle {
    pub(crate) fn new(raw: u64, close: fn(u64) -> mcas_status_t) -> Self {
        let closed = AtomicBool::new(false);
        Self { raw, close, closed }
    }

    pub(crate) fn close(&self) -> Result<()> {
        if self.closed.swap(true, Ordering::AcqRel) {
            return Ok(());
        }
        check((self.close)(self.raw))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        _ = self.close();
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.raw)
    }
}

/// Memory that a call allocated, or null.
pub(crate) struct Block(pub(crate) *mut c_void);

// SAFETY: nobody writes to a block, and any thread may free it.
unsafe impl Send for Block {}
// SAFETY: as above.
unsafe impl Sync for Block {}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: this is the block's only owner, and null is ignored.
        unsafe { mcas_free_memory(self.0) }
    }
}

pub(crate) fn span<T>(elements: &[T]) -> (*const c_void, u64) {
    (elements.as_ptr().cast(), size_of_val(elements) as u64)
}

pub(crate) fn span_mut<T>(elements: &mut [T]) -> (*mut c_void, u64) {
    let length = size_of_val(elements) as u64;
    (elements.as_mut_ptr().cast(), length)
}

/// Unless `count` is 0, `start` must lead to that many elements, which stay as they are for `'a`.
pub(crate) unsafe fn array<'a, T>(start: *const T, count: u64) -> &'a [T] {
    let start = if count == 0 { ptr::dangling() } else { start };
    // SAFETY: the caller vouches for it.
    unsafe { slice::from_raw_parts(start, count as usize) }
}

/// `start` must lead to a NUL.
pub(crate) unsafe fn text(start: *const c_char) -> String {
    // SAFETY: the caller vouches for it.
    unsafe { CStr::from_ptr(start) }.to_string_lossy().into()
}

pub(crate) fn c_text(what: &str, text: &str) -> Result<CString> {
    CString::new(text).map_err(|_| Error::invalid(&format!("the {what} {text:?} contains a NUL")))
}

/// Rounds up, since 0 has a meaning of its own.
pub(crate) fn milliseconds(time: Duration) -> u64 {
    u64::try_from(time.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}
