use std::ffi::c_void;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, AsRawFd};
use std::{fmt, ptr, slice};

use mcas_sys::*;

use crate::client::{Client, unknown};
use crate::error::{Result, check};
use crate::ffi::{Handle, text};
use crate::memory::{Destination, DeviceMemory, sealed};
use crate::operation::Loan;

/// A buffer that is prepared for direct calls until it is dropped, through restarts of the server.
///
/// It owns the buffer, which therefore cannot be freed or resized meanwhile. Host memory
/// dereferences to its bytes.
pub struct Registered<B> {
    // The order is that of dropping.
    handle: Handle,
    _client: Client,
    buffer: Loan<B>,
    start: *mut c_void,
    len: usize,
}

// SAFETY: the pointer is a borrow of the buffer, which goes along.
unsafe impl<B: Send> Send for Registered<B> {}
// SAFETY: a shared reference only reads the bytes.
unsafe impl<B: Sync> Sync for Registered<B> {}

/// How bytes reach registered memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Route {
    /// Host memory, which the CPU reads and writes.
    Host,
    /// Host memory, which the RDMA card reads and writes.
    Pinned,
    /// Device memory, which the card reaches through a dma-buf.
    DmaBuf,
    /// Device memory, which the card reaches through nvidia-peermem.
    Peermem,
    /// Device memory, copied through host memory.
    Copy,
}

/// Which routes a registration accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u32)]
pub enum RoutePolicy {
    /// The best one that works.
    #[default]
    Any = 0,
    /// Any but [`Route::Copy`], now and in later calls. A refusal says why each other one failed.
    RequireDirect = MCAS_REQUIRE_DIRECT,
}

/// # Registrations
impl Client {
    /// Prepares a buffer, so that its first transfer is as fast as the later ones. That is optional.
    ///
    /// A failure drops the buffer.
    pub fn register_direct_memory<B>(&self, buffer: B, policy: RoutePolicy) -> Result<Registered<B>>
    where
        B: Destination + 'static,
    {
        let (buffer, (start, len)) = Loan::new(buffer, B::destination);
        let mut raw = 0;
        // SAFETY: the registration keeps the loan, and ends before it.
        check(unsafe {
            mcas_register_direct_memory(self.raw(), start, len, policy as u32, &mut raw)
        })?;
        Ok(Registered::new(self, raw, buffer, start, len as usize))
    }

    /// Registers `len` bytes of a dma-buf from `offset` on, such as another vendor's GPU memory.
    ///
    /// # Safety
    ///
    /// Nothing else may use that range during a call on it, the device included. Only this client
    /// may be given the result.
    pub unsafe fn register_dma_buf(
        &self,
        dma_buf: impl AsFd,
        offset: u64,
        len: usize,
        policy: RoutePolicy,
    ) -> Result<Registered<DeviceMemory<'static>>> {
        let (fd, flags) = (dma_buf.as_fd().as_raw_fd(), policy as u32);
        let (mut raw, mut start) = (0, ptr::null_mut());
        // SAFETY: the pointers and the descriptor outlast the call.
        check(unsafe {
            mcas_register_dma_buf(
                self.raw(),
                fd,
                offset,
                len as u64,
                flags,
                &mut raw,
                &mut start,
            )
        })?;
        let (buffer, ()) = Loan::new(DeviceMemory::unchecked(start, len), |_| ());
        Ok(Registered::new(self, raw, buffer, start, len))
    }
}

impl<B> Registered<B> {
    fn new(client: &Client, raw: u64, buffer: Loan<B>, start: *mut c_void, len: usize) -> Self {
        Self {
            // SAFETY: it takes only a handle.
            handle: Handle::new(raw, |raw| unsafe { mcas_unregister_direct_memory(raw) }),
            _client: client.clone(),
            buffer,
            start,
            len,
        }
    }

    /// Returns how bytes reach the memory over the client's current transport.
    pub fn route(&self) -> Result<Route> {
        let mut name = ptr::null();
        // SAFETY: the pointer outlasts the call.
        check(unsafe { mcas_get_route(self.handle.raw, &mut name) })?;
        // SAFETY: the text is static.
        match unsafe { text(name) }.as_str() {
            "host" => Ok(Route::Host),
            "pinned" => Ok(Route::Pinned),
            "dma-buf" => Ok(Route::DmaBuf),
            "peermem" => Ok(Route::Peermem),
            "copy" => Ok(Route::Copy),
            other => Err(unknown("route", other)),
        }
    }
}

impl<B: AsMut<[u8]>> Registered<B> {
    /// Ends the registration, and gives the buffer back.
    pub fn into_inner(self) -> B {
        drop(self.handle);
        self.buffer.end()
    }
}

impl<B: AsMut<[u8]>> Deref for Registered<B> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: this is the slice that the buffer has lent.
        unsafe { slice::from_raw_parts(self.start.cast(), self.len) }
    }
}

impl<B: AsMut<[u8]>> DerefMut for Registered<B> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: this is the slice that the buffer has lent.
        unsafe { slice::from_raw_parts_mut(self.start.cast(), self.len) }
    }
}

impl<B: AsMut<[u8]>> AsRef<[u8]> for Registered<B> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl<B: AsMut<[u8]>> AsMut<[u8]> for Registered<B> {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl Registered<DeviceMemory<'static>> {
    /// Lends the memory, which can then be split.
    pub fn memory(&mut self) -> DeviceMemory<'_> {
        DeviceMemory::unchecked(self.start, self.len)
    }
}

impl sealed::Source for Registered<DeviceMemory<'static>> {
    fn source(&self) -> (*const c_void, u64) {
        (self.start, self.len as u64)
    }
}

impl sealed::Destination for Registered<DeviceMemory<'static>> {
    fn destination(&mut self) -> (*mut c_void, u64) {
        (self.start, self.len as u64)
    }
}

impl<B> fmt::Debug for Registered<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registered")
            .field("start", &self.start)
            .field("len", &self.len)
            .finish()
    }
}
