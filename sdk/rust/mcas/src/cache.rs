//! Expiry, pins and the count of leading keys.

use std::time::Duration;

use mcas_sys::*;

use crate::error::{Error, Result, check};
use crate::ffi::{milliseconds, span};
use crate::operation::Operation;
use crate::pool::Pool;

/// The library would take 0 for no expiry, and a time of over 48 bits must not wrap around
/// before the library can refuse it.
fn ttl_ms(ttl: Duration) -> Result<u64> {
    if ttl.is_zero() {
        return Err(Error::invalid("a time to live must be above zero"));
    }
    Ok(milliseconds(ttl).min(u64::MAX / MCAS_TTL_MS(1)))
}

fn key_spans(keys: &[impl AsRef<[u8]>]) -> Vec<mcas_bytes_t> {
    let spans = keys.iter().map(|key| span(key.as_ref()));
    spans
        .map(|(data, length)| mcas_bytes_t { data, length })
        .collect()
}

/// # Cache pools
///
/// Expiry and pins need a pool that was made with [`evict`](crate::PoolOptions::evict). Any other
/// gives [`NotSupported`](crate::ErrorKind::NotSupported).
impl Pool {
    /// Returns a clone whose puts make their keys expire after `ttl`, which must be above zero:
    /// `pool.with_ttl(ttl)?.put(key, value)`. Any other put removes a key's expiry.
    ///
    /// Renames, writes to a range and invocations are not affected.
    pub fn with_ttl(&self, ttl: Duration) -> Result<Self> {
        Ok(self.with_write_flags(self.flags_without_ttl() | MCAS_TTL_MS(ttl_ms(ttl)?)))
    }

    pub(crate) fn flags_without_ttl(&self) -> u64 {
        self.write_flags % MCAS_TTL_MS(1)
    }

    /// Makes a key expire `ttl` from now, which must be above zero, or never.
    pub fn set_ttl(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<()> {
        let ((key, key_len), ms) = (span(key.as_ref()), ttl.map_or(Ok(0), ttl_ms)?);
        // SAFETY: the key outlasts the call.
        check(unsafe { mcas_set_ttl(self.raw(), key, key_len, ms) })
    }

    /// Keeps a key from eviction, but not from expiry or [`Pool::erase`]. A pin is a flag and not a
    /// count. It outlasts puts, this client and a restart.
    pub fn pin(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let (key, key_len) = span(key.as_ref());
        // SAFETY: the key outlasts the call.
        check(unsafe { mcas_pin(self.raw(), key, key_len) })
    }

    /// Lets a key be evicted again.
    pub fn unpin(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let (key, key_len) = span(key.as_ref());
        // SAFETY: the key outlasts the call.
        check(unsafe { mcas_unpin(self.raw(), key, key_len) })
    }

    /// Returns how many of the keys exist before the first that does not. It works in any pool, and
    /// in a cache pool it is a use of those keys.
    pub fn count_leading(&self, keys: &[impl AsRef<[u8]>]) -> Result<usize> {
        let (spans, count, mut leading) = (key_spans(keys), keys.len() as u64, 0);
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_count_leading(self.raw(), spans.as_ptr(), count, &mut leading) })?;
        Ok(leading as usize)
    }

    /// Starts [`Pool::set_ttl`].
    pub fn async_set_ttl(
        &self,
        key: impl AsRef<[u8]>,
        ttl: Option<Duration>,
    ) -> Operation<Result<()>> {
        let (key, key_len) = span(key.as_ref());
        let started = match ttl.map_or(Ok(0), ttl_ms) {
            Ok(ms) => {
                // SAFETY: the start copies the key.
                self.start(|raw| unsafe { mcas_async_set_ttl(self.raw(), key, key_len, ms, raw) })
            }
            Err(error) => self.refuse(error),
        };
        started.then(|done| done.outcome)
    }

    /// Starts [`Pool::pin`].
    pub fn async_pin(&self, key: impl AsRef<[u8]>) -> Operation<Result<()>> {
        let (key, key_len) = span(key.as_ref());
        // SAFETY: the start copies the key.
        let started = self.start(|raw| unsafe { mcas_async_pin(self.raw(), key, key_len, raw) });
        started.then(|done| done.outcome)
    }

    /// Starts [`Pool::unpin`].
    pub fn async_unpin(&self, key: impl AsRef<[u8]>) -> Operation<Result<()>> {
        let (key, key_len) = span(key.as_ref());
        // SAFETY: the start copies the key.
        let started = self.start(|raw| unsafe { mcas_async_unpin(self.raw(), key, key_len, raw) });
        started.then(|done| done.outcome)
    }

    /// Starts [`Pool::count_leading`].
    pub fn async_count_leading(&self, keys: &[impl AsRef<[u8]>]) -> Operation<Result<usize>> {
        let (spans, count) = (key_spans(keys), keys.len() as u64);
        // SAFETY: the start copies the array and the keys.
        let started = self.start(|raw| unsafe {
            mcas_async_count_leading(self.raw(), spans.as_ptr(), count, raw)
        });
        started.then(|done| done.outcome.map(|()| done.found.length as usize))
    }
}
