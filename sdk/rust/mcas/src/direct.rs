//! The calls that move bytes straight between the caller's memory and the pool.

use mcas_sys::*;

use crate::error::{Result, check, with_length};
use crate::ffi::span;
use crate::memory::{Destination, Source};
use crate::operation::{Loan, Operation};
use crate::pool::Pool;

fn sources(parts: &[impl Source]) -> Vec<mcas_bytes_t> {
    let spans = parts.iter().map(|part| part.source());
    spans
        .map(|(data, length)| mcas_bytes_t { data, length })
        .collect()
}

fn destinations(parts: &mut [impl Destination]) -> Vec<mcas_buffer_t> {
    let spans = parts.iter_mut().map(|part| part.destination());
    spans
        .map(|(data, length)| mcas_buffer_t { data, length })
        .collect()
}

/// # Direct calls
///
/// They take host or device memory, registered or not. An `async_` form takes the buffer, and gives
/// it back beside the outcome.
impl Pool {
    /// As [`Pool::put`].
    pub fn put_direct(&self, key: impl AsRef<[u8]>, value: &(impl Source + ?Sized)) -> Result<()> {
        let ((key, key_len), (value, len)) = (span(key.as_ref()), value.source());
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_put_direct(self.raw(), key, key_len, value, len, self.write_flags) })
    }

    /// As [`Pool::get_into`].
    pub fn get_direct(
        &self,
        key: impl AsRef<[u8]>,
        buffer: &mut (impl Destination + ?Sized),
    ) -> Result<usize> {
        let ((key, key_len), (buffer, room)) = (span(key.as_ref()), buffer.destination());
        let mut len = 0;
        // SAFETY: the pointers outlast the call.
        let status = unsafe { mcas_get_direct(self.raw(), key, key_len, buffer, room, &mut len) };
        with_length(check(status), len)
    }

    /// As [`Pool::put_direct`] of the parts joined in order.
    pub fn put_gather(&self, key: impl AsRef<[u8]>, parts: &[impl Source]) -> Result<()> {
        let ((key, key_len), parts) = (span(key.as_ref()), sources(parts));
        let (parts, count) = (parts.as_ptr(), parts.len() as u64);
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_put_gather(self.raw(), key, key_len, parts, count, self.write_flags) })
    }

    /// As [`Pool::get_direct`], filling each part before the next.
    pub fn get_scatter(
        &self,
        key: impl AsRef<[u8]>,
        parts: &mut [impl Destination],
    ) -> Result<usize> {
        let ((key, key_len), parts) = (span(key.as_ref()), destinations(parts));
        let (parts, count, mut len) = (parts.as_ptr(), parts.len() as u64, 0);
        // SAFETY: the pointers outlast the call.
        let status = unsafe { mcas_get_scatter(self.raw(), key, key_len, parts, count, &mut len) };
        with_length(check(status), len)
    }

    /// Replaces a range within a value, all of it or none. It waits for views of the value to end.
    pub fn put_direct_offset(
        &self,
        key: impl AsRef<[u8]>,
        offset: u64,
        data: &(impl Source + ?Sized),
    ) -> Result<()> {
        let ((key, key_len), (data, len)) = (span(key.as_ref()), data.source());
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_put_direct_offset(self.raw(), key, key_len, offset, data, len) })
    }

    /// Fills all of `buffer` from a range within a value.
    pub fn get_direct_offset(
        &self,
        key: impl AsRef<[u8]>,
        offset: u64,
        buffer: &mut (impl Destination + ?Sized),
    ) -> Result<()> {
        let ((key, key_len), (buffer, len)) = (span(key.as_ref()), buffer.destination());
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_get_direct_offset(self.raw(), key, key_len, offset, buffer, len) })
    }

    /// Starts [`Pool::put_direct`].
    pub fn async_put_direct<B>(&self, key: impl AsRef<[u8]>, value: B) -> Operation<(Result<()>, B)>
    where
        B: Source + Send + 'static,
    {
        let ((key, key_len), flags) = (span(key.as_ref()), self.write_flags);
        let (loan, (value, len)) = Loan::new(value, |value| B::source(value));
        // SAFETY: the start copies the key, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_put_direct(self.raw(), key, key_len, value, len, flags, raw)
        });
        started.then(|done| (done.outcome, loan.end()))
    }

    /// Starts [`Pool::get_direct`].
    pub fn async_get_direct<B>(
        &self,
        key: impl AsRef<[u8]>,
        buffer: B,
    ) -> Operation<(Result<usize>, B)>
    where
        B: Destination + Send + 'static,
    {
        let (key, key_len) = span(key.as_ref());
        let (loan, (buffer, room)) = Loan::new(buffer, B::destination);
        // SAFETY: the start copies the key, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_get_direct(self.raw(), key, key_len, buffer, room, raw)
        });
        started.then(|done| (with_length(done.outcome, done.found.length), loan.end()))
    }

    /// Starts [`Pool::put_gather`].
    pub fn async_put_gather<B>(
        &self,
        key: impl AsRef<[u8]>,
        parts: Vec<B>,
    ) -> Operation<(Result<()>, Vec<B>)>
    where
        B: Source + Send + 'static,
    {
        let ((key, key_len), flags) = (span(key.as_ref()), self.write_flags);
        let (loan, parts) = Loan::new(parts, |parts| sources(parts));
        let (parts, count) = (parts.as_ptr(), parts.len() as u64);
        // SAFETY: the start copies the key and the array, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_put_gather(self.raw(), key, key_len, parts, count, flags, raw)
        });
        started.then(|done| (done.outcome, loan.end()))
    }

    /// Starts [`Pool::get_scatter`].
    pub fn async_get_scatter<B>(
        &self,
        key: impl AsRef<[u8]>,
        parts: Vec<B>,
    ) -> Operation<(Result<usize>, Vec<B>)>
    where
        B: Destination + Send + 'static,
    {
        let (key, key_len) = span(key.as_ref());
        let (loan, parts) = Loan::new(parts, |parts| destinations(parts));
        let (parts, count) = (parts.as_ptr(), parts.len() as u64);
        // SAFETY: the start copies the key and the array, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_get_scatter(self.raw(), key, key_len, parts, count, raw)
        });
        started.then(|done| (with_length(done.outcome, done.found.length), loan.end()))
    }

    /// Starts [`Pool::put_direct_offset`].
    pub fn async_put_direct_offset<B>(
        &self,
        key: impl AsRef<[u8]>,
        offset: u64,
        data: B,
    ) -> Operation<(Result<()>, B)>
    where
        B: Source + Send + 'static,
    {
        let (key, key_len) = span(key.as_ref());
        let (loan, (data, len)) = Loan::new(data, |data| B::source(data));
        // SAFETY: the start copies the key, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_put_direct_offset(self.raw(), key, key_len, offset, data, len, raw)
        });
        started.then(|done| (done.outcome, loan.end()))
    }

    /// Starts [`Pool::get_direct_offset`].
    pub fn async_get_direct_offset<B>(
        &self,
        key: impl AsRef<[u8]>,
        offset: u64,
        buffer: B,
    ) -> Operation<(Result<()>, B)>
    where
        B: Destination + Send + 'static,
    {
        let (key, key_len) = span(key.as_ref());
        let (loan, (buffer, len)) = Loan::new(buffer, B::destination);
        // SAFETY: the start copies the key, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_get_direct_offset(self.raw(), key, key_len, offset, buffer, len, raw)
        });
        started.then(|done| (done.outcome, loan.end()))
    }
}
