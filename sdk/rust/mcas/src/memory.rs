//! The memory that direct calls take.

use std::ffi::c_void;
use std::marker::PhantomData;

use mcas_sys::*;

use crate::error::{Result, check};
use crate::ffi::{self, span, span_mut};

/// Memory that a direct call reads: any `AsRef<[u8]>`, or [`DeviceMemory`], registered or not.
pub trait Source: sealed::Source {}

/// Memory that a direct call fills: any `AsMut<[u8]>`, or [`DeviceMemory`], registered or not.
pub trait Destination: sealed::Destination {}

impl<T: sealed::Source + ?Sized> Source for T {}
impl<T: sealed::Destination + ?Sized> Destination for T {}

/// Each range is valid for as long as the borrow that it came from could have lasted.
pub(crate) mod sealed {
    use std::ffi::c_void;

    pub trait Source {
        fn source(&self) -> (*const c_void, u64);
    }

    pub trait Destination {
        fn destination(&mut self) -> (*mut c_void, u64);
    }
}

impl<T: AsRef<[u8]> + ?Sized> sealed::Source for T {
    fn source(&self) -> (*const c_void, u64) {
        span(self.as_ref())
    }
}

impl<T: AsMut<[u8]> + ?Sized> sealed::Destination for T {
    fn destination(&mut self) -> (*mut c_void, u64) {
        span_mut(self.as_mut())
    }
}

/// The sole use of a range of GPU memory, as `&'a mut [u8]` is of host memory.
///
/// A call on it first waits for the work that is queued in the memory's context, and what it has
/// read is visible to the GPU when it returns.
#[derive(Debug)]
pub struct DeviceMemory<'a> {
    start: *mut c_void,
    len: usize,
    borrow: PhantomData<&'a mut [u8]>,
}

// SAFETY: the CPU never touches the memory, and the library needs no context on the calling thread.
unsafe impl Send for DeviceMemory<'_> {}
// SAFETY: as above.
unsafe impl Sync for DeviceMemory<'_> {}

impl DeviceMemory<'_> {
    /// Takes `len` bytes of CUDA device memory, or fails if the driver does not know them as that.
    ///
    /// # Safety
    ///
    /// The memory must stay allocated until this is dropped, and nothing else may use it during a
    /// call on it. If this is leaked within an operation or a registration, that means for good.
    pub unsafe fn from_raw(start: *mut c_void, len: usize) -> Result<Self> {
        ffi::load()?;
        // SAFETY: it only asks the driver about the range.
        check(unsafe { mcas_check_device_memory(start, len as u64) })?;
        Ok(Self::unchecked(start, len))
    }

    pub(crate) fn unchecked(start: *mut c_void, len: usize) -> Self {
        let borrow = PhantomData;
        Self { start, len, borrow }
    }

    /// Returns its length in bytes.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Tells whether its length is 0.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Lends all of it.
    pub fn reborrow(&mut self) -> DeviceMemory<'_> {
        DeviceMemory::unchecked(self.start, self.len)
    }

    /// Divides it into the first `middle` bytes and the rest.
    ///
    /// # Panics
    ///
    /// If `middle` is above its length.
    pub fn split_at(self, middle: usize) -> (Self, Self) {
        let Self { start, len, .. } = self;
        assert!(middle <= len, "cannot split {len} bytes at {middle}");
        let rest = Self::unchecked(start.wrapping_byte_add(middle), len - middle);
        (Self::unchecked(start, middle), rest)
    }
}

impl sealed::Source for DeviceMemory<'_> {
    fn source(&self) -> (*const c_void, u64) {
        (self.start, self.len as u64)
    }
}

impl sealed::Destination for DeviceMemory<'_> {
    fn destination(&mut self) -> (*mut c_void, u64) {
        (self.start, self.len as u64)
    }
}
