//! The conventions of the C interface.

use std::ffi::{CStr, c_char, c_void};
use std::{ptr, slice};

use crate::sys::{mcas_buffer_t, mcas_bytes_t};

pub(crate) const NO_BYTES: mcas_bytes_t = mcas_bytes_t {
    data: ptr::null(),
    length: 0,
};

pub(crate) const NO_BUFFER: mcas_buffer_t = mcas_buffer_t {
    data: ptr::null_mut(),
    length: 0,
};

pub(crate) fn span(bytes: &[u8]) -> (*const c_void, u64) {
    (bytes.as_ptr().cast(), bytes.len() as u64)
}

/// Unless `count` is 0, `start` must lead to that many elements, which stay as they are for `'a`.
pub(crate) unsafe fn array<'a, T>(start: *const T, count: u64) -> &'a [T] {
    let start = if count == 0 { ptr::dangling() } else { start };
    // SAFETY: the caller vouches for it.
    unsafe { slice::from_raw_parts(start, count as usize) }
}

/// The bytes must stay as they are for `'a`.
pub(crate) unsafe fn bytes<'a>(bytes: mcas_bytes_t) -> &'a [u8] {
    // SAFETY: the caller vouches for it.
    unsafe { array(bytes.data.cast(), bytes.length) }
}

/// Nothing else may touch the bytes for `'a`.
pub(crate) unsafe fn bytes_mut<'a>(bytes: mcas_buffer_t) -> &'a mut [u8] {
    match bytes.length {
        0 => &mut [],
        // SAFETY: the caller vouches for it.
        length => unsafe { slice::from_raw_parts_mut(bytes.data.cast(), length as usize) },
    }
}

/// `start` must lead to a NUL.
pub(crate) unsafe fn text(start: *const c_char) -> String {
    // SAFETY: the caller vouches for it.
    unsafe { CStr::from_ptr(start) }.to_string_lossy().into()
}
