//! The calls on one key's whole value in host memory.

use std::ptr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mcas_sys::*;

use crate::bytes::Bytes;
use crate::error::{Result, check, with_length};
use crate::ffi::{Block, span, span_mut};
use crate::operation::{Loan, Operation};
use crate::pool::Pool;

/// A description of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its length in bytes.
    pub len: usize,
    /// When it was last written.
    pub written: SystemTime,
    /// Its checksum, as zlib computes it.
    pub crc32: u32,
    /// When it expires, if it ever does.
    pub expires: Option<SystemTime>,
    /// Whether it is kept from eviction.
    pub pinned: bool,
}

/// One number about a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u32)]
pub enum KeyAttribute {
    /// Its length in bytes.
    ValueLen = MCAS_ATTRIBUTE_VALUE_LEN,
    /// Its checksum, as zlib computes it.
    Crc32 = MCAS_ATTRIBUTE_CRC32,
    /// When it was last written, in seconds since 1970.
    WriteEpochTime = MCAS_ATTRIBUTE_WRITE_EPOCH_TIME,
}

/// # Values
///
/// A missing key gives [`KeyNotFound`](crate::ErrorKind::KeyNotFound); see [`Optional`](crate::Optional).
impl Pool {
    /// Stores a value of any size. Whatever goes wrong, the key has its old value or the new one.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let ((key, key_len), (value, len)) = (span(key.as_ref()), span(value.as_ref()));
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_put(self.raw(), key, key_len, value, len, self.write_flags) })
    }

    /// Returns a copy of the value. [`Pool::get_into`] is faster.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Bytes> {
        let (key, key_len) = span(key.as_ref());
        let (mut value, mut len) = (ptr::null_mut(), 0);
        // SAFETY: the pointers outlast the call, which allocates the value as a block.
        unsafe {
            check(mcas_get(self.raw(), key, key_len, &mut value, &mut len))?;
            Ok(Bytes::new(Arc::new(Block(value)), value, len))
        }
    }

    /// Copies the value to the start of `buffer`, and returns its length.
    ///
    /// A buffer that is too short stays as it is; see [`needed_len`](crate::Error::needed_len). Any
    /// other failure may leave part of the value in it.
    pub fn get_into(&self, key: impl AsRef<[u8]>, buffer: &mut [u8]) -> Result<usize> {
        let ((key, key_len), (buffer, room)) = (span(key.as_ref()), span_mut(buffer));
        let mut len = 0;
        // SAFETY: the pointers outlast the call.
        let status = unsafe { mcas_get_into(self.raw(), key, key_len, buffer, room, &mut len) };
        with_length(check(status), len)
    }

    /// Removes a key. It works in a full pool.
    pub fn erase(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let (key, key_len) = span(key.as_ref());
        // SAFETY: the key outlasts the call.
        check(unsafe { mcas_erase(self.raw(), key, key_len) })
    }

    /// Moves a value to another key in one step, replacing that key's value. Keys in different
    /// partitions give [`NotSupported`](crate::ErrorKind::NotSupported).
    pub fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let ((from, from_len), (to, to_len)) = (span(from.as_ref()), span(to.as_ref()));
        let flags = self.flags_without_ttl();
        // SAFETY: the keys outlast the call.
        check(unsafe { mcas_rename(self.raw(), from, from_len, to, to_len, flags) })
    }

    /// Tells whether the pool has the key.
    pub fn exists(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let ((key, key_len), mut exists) = (span(key.as_ref()), 0);
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_exists(self.raw(), key, key_len, &mut exists) })?;
        Ok(exists != 0)
    }

    /// Describes a value without moving it.
    pub fn stat(&self, key: impl AsRef<[u8]>) -> Result<KeyInfo> {
        let ((key, key_len), mut info) = (span(key.as_ref()), mcas_key_info_t::default());
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_stat(self.raw(), key, key_len, &mut info) })?;
        let time =
            |ns: i64| SystemTime::UNIX_EPOCH + Duration::from_nanos(ns.try_into().unwrap_or(0));
        Ok(KeyInfo {
            len: info.length as usize,
            written: time(info.written_ns),
            crc32: info.crc32,
            expires: (info.expires_ns != 0).then(|| time(info.expires_ns)),
            pinned: info.pinned != 0,
        })
    }

    /// Returns one number about a value.
    pub fn key_attribute(&self, attribute: KeyAttribute, key: impl AsRef<[u8]>) -> Result<u64> {
        self.get_attribute(attribute as u32, key.as_ref())
    }

    /// Starts [`Pool::put`]. To get the value back, use [`Pool::async_put_direct`].
    pub fn async_put<V>(&self, key: impl AsRef<[u8]>, value: V) -> Operation<Result<()>>
    where
        V: AsRef<[u8]> + Send + 'static,
    {
        let (key, key_len) = span(key.as_ref());
        let (loan, (value, len)) = Loan::new(value, |value| span(V::as_ref(value)));
        // SAFETY: the start copies the key, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_put(self.raw(), key, key_len, value, len, self.write_flags, raw)
        });
        started.then(|done| {
            drop(loan);
            done.outcome
        })
    }

    /// Starts [`Pool::get`].
    pub fn async_get(&self, key: impl AsRef<[u8]>) -> Operation<Result<Bytes>> {
        let (key, key_len) = span(key.as_ref());
        // SAFETY: the start copies the key.
        let started = self.start(|raw| unsafe { mcas_async_get(self.raw(), key, key_len, raw) });
        started.then(|done| {
            done.outcome?;
            // SAFETY: a get's value lies within its block.
            Ok(unsafe { Bytes::new(done.block, done.found.value, done.found.length) })
        })
    }

    /// Starts [`Pool::erase`].
    pub fn async_erase(&self, key: impl AsRef<[u8]>) -> Operation<Result<()>> {
        let (key, key_len) = span(key.as_ref());
        // SAFETY: the start copies the key.
        let started = self.start(|raw| unsafe { mcas_async_erase(self.raw(), key, key_len, raw) });
        started.then(|done| done.outcome)
    }

    /// Starts [`Pool::rename`].
    pub fn async_rename(
        &self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
    ) -> Operation<Result<()>> {
        let ((from, from_len), (to, to_len)) = (span(from.as_ref()), span(to.as_ref()));
        let flags = self.flags_without_ttl();
        // SAFETY: the start copies the keys.
        let started = self.start(|raw| unsafe {
            mcas_async_rename(self.raw(), from, from_len, to, to_len, flags, raw)
        });
        started.then(|done| done.outcome)
    }
}
