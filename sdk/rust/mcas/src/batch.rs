//! The calls on many keys.

use std::ffi::c_void;
use std::ptr;
use std::sync::Arc;

use mcas_sys::*;

use crate::bytes::Bytes;
use crate::error::{Error, Result, check};
use crate::ffi::{Block, array, span};
use crate::memory::{Destination, Source};
use crate::operation::{Done, Loan, Operation};
use crate::pool::Pool;

/// The status of an item that the library has not come to. It gives none that is positive.
pub(crate) const UNTOUCHED: mcas_status_t = i32::MAX;

/// One entry in the array of a batch.
pub(crate) trait Entry {
    fn status(&self) -> mcas_status_t;
    fn may_have_been_applied(&self) -> bool;
    fn value_length(&self) -> u64;
    fn of(found: &mcas_result_t) -> *const Self;
}

impl Entry for mcas_item_t {
    fn status(&self) -> mcas_status_t {
        self.status
    }

    fn may_have_been_applied(&self) -> bool {
        self.may_have_been_applied != 0
    }

    fn value_length(&self) -> u64 {
        self.value_length
    }

    fn of(found: &mcas_result_t) -> *const Self {
        found.items
    }
}

/// Gives each entry its own outcome. `cause` belongs to the first that failed, unless the call did.
fn outcomes<E: Entry, T>(
    entries: &[E],
    call: &Result<()>,
    mut cause: Option<Error>,
    value: impl Fn(&E) -> T,
) -> Vec<Result<T>> {
    let outcome = |entry: &E| {
        let status = entry.status();
        let mut error = match call {
            _ if status == MCAS_OK => return Ok(value(entry)),
            Err(error) if status == UNTOUCHED => return Err(error.clone()),
            Err(error) if status == error.status => error.clone(),
            Err(_) => Error::bare(status),
            Ok(()) => cause.take().unwrap_or(Error::bare(status)),
        };
        (error.status, error.may_have_been_applied) = (status, entry.may_have_been_applied());
        Err(error.needing(entry.value_length()))
    };
    entries.iter().map(outcome).collect()
}

/// The outcomes of a plain batch, which must be this thread's latest call.
pub(crate) fn plain_outcomes<E: Entry, T>(
    status: mcas_status_t,
    entries: &[E],
    value: impl Fn(&E) -> T,
) -> Vec<Result<T>> {
    let any_failed = entries.iter().any(|entry| entry.status() != MCAS_OK);
    let cause = any_failed.then(|| Error::last(MCAS_E_FAIL));
    outcomes(entries, &check(status), cause, value)
}

impl Done {
    /// The outcomes of a batch of `count` entries.
    pub(crate) fn outcomes<E: Entry, T>(
        &self,
        count: usize,
        value: impl Fn(&E) -> T,
    ) -> Vec<Result<T>> {
        let entries = E::of(&self.found);
        match &self.outcome {
            Err(error) if entries.is_null() => (0..count).map(|_| Err(error.clone())).collect(),
            // SAFETY: the array lies in the block.
            call => outcomes(
                unsafe { array(entries, self.found.count) },
                call,
                self.first_failure.clone(),
                value,
            ),
        }
    }
}

fn item(key: &[u8], (value, value_length): (*const c_void, u64)) -> mcas_item_t {
    let (key, key_length) = span(key);
    mcas_item_t {
        key,
        key_length,
        value: value.cast_mut(),
        value_length,
        status: UNTOUCHED,
        may_have_been_applied: 0,
    }
}

fn key_items(keys: &[impl AsRef<[u8]>]) -> Vec<mcas_item_t> {
    keys.iter()
        .map(|key| item(key.as_ref(), (ptr::null(), 0)))
        .collect()
}

fn source_items(pairs: &[(impl AsRef<[u8]>, impl Source)]) -> Vec<mcas_item_t> {
    pairs
        .iter()
        .map(|(key, value)| item(key.as_ref(), value.source()))
        .collect()
}

fn destination_items(pairs: &mut [(impl AsRef<[u8]>, impl Destination)]) -> Vec<mcas_item_t> {
    let items = pairs.iter_mut().map(|(key, buffer)| {
        let (buffer, room) = buffer.destination();
        item(key.as_ref(), (buffer, room))
    });
    items.collect()
}

fn length(item: &mcas_item_t) -> usize {
    item.value_length as usize
}

/// # Batches
///
/// A batch is not a transaction. Its items apply one by one, in order, and each has its own outcome;
/// if the connection fails midway, those before it keep theirs. To stop at the first failure, use
/// `.into_iter().collect::<Result<Vec<_>>>()?`. A batch has at most 1,048,576 items.
impl Pool {
    /// Stores each value, as [`Pool::put_direct`] does.
    #[must_use = "any item may have failed"]
    pub fn put_many(&self, pairs: &[(impl AsRef<[u8]>, impl Source)]) -> Vec<Result<()>> {
        let (mut items, count) = (source_items(pairs), pairs.len() as u64);
        // SAFETY: the pairs outlast the call, which only reads them.
        let status =
            unsafe { mcas_put_many(self.raw(), items.as_mut_ptr(), count, self.write_flags) };
        plain_outcomes(status, &items, |_| ())
    }

    /// Returns a copy of each value.
    #[must_use = "any item may have failed"]
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Vec<Result<Bytes>> {
        let (mut items, count, mut memory) = (key_items(keys), keys.len() as u64, ptr::null_mut());
        // SAFETY: the keys outlast the call, which puts all the values in one block.
        unsafe {
            let status = mcas_get_many(self.raw(), items.as_mut_ptr(), count, &mut memory);
            let block = Arc::new(Block(memory));
            plain_outcomes(status, &items, |item| {
                Bytes::new(block.clone(), item.value, item.value_length)
            })
        }
    }

    /// Moves each value into its key's buffer, as [`Pool::get_direct`] does.
    #[must_use = "any item may have failed"]
    pub fn get_direct_many(
        &self,
        pairs: &mut [(impl AsRef<[u8]>, impl Destination)],
    ) -> Vec<Result<usize>> {
        let (count, mut items) = (pairs.len() as u64, destination_items(pairs));
        // SAFETY: the pairs outlast the call.
        let status = unsafe { mcas_get_direct_many(self.raw(), items.as_mut_ptr(), count) };
        plain_outcomes(status, &items, length)
    }

    /// Returns the length of each value, or [`KeyNotFound`](crate::ErrorKind::KeyNotFound).
    #[must_use = "any item may have failed"]
    pub fn exists_many(&self, keys: &[impl AsRef<[u8]>]) -> Vec<Result<usize>> {
        let mut items = key_items(keys);
        // SAFETY: the keys outlast the call.
        let status = unsafe { mcas_exists_many(self.raw(), items.as_mut_ptr(), keys.len() as u64) };
        plain_outcomes(status, &items, length)
    }

    /// Removes each key.
    #[must_use = "any item may have failed"]
    pub fn erase_many(&self, keys: &[impl AsRef<[u8]>]) -> Vec<Result<()>> {
        let mut items = key_items(keys);
        // SAFETY: the keys outlast the call.
        let status = unsafe { mcas_erase_many(self.raw(), items.as_mut_ptr(), keys.len() as u64) };
        plain_outcomes(status, &items, |_| ())
    }

    /// Starts [`Pool::put_many`], and gives the pairs back at its end.
    #[expect(clippy::type_complexity, reason = "an alias would only hide it")]
    pub fn async_put_many<K, B>(
        &self,
        pairs: Vec<(K, B)>,
    ) -> Operation<(Vec<Result<()>>, Vec<(K, B)>)>
    where
        K: AsRef<[u8]> + Send + 'static,
        B: Source + Send + 'static,
    {
        let (loan, items) = Loan::new(pairs, |pairs| source_items(pairs));
        let (count, flags) = (items.len(), self.write_flags);
        // SAFETY: the start copies the array, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_put_many(self.raw(), items.as_ptr(), count as u64, flags, raw)
        });
        started.then(move |done| (done.outcomes(count, |_: &mcas_item_t| ()), loan.end()))
    }

    /// Starts [`Pool::get_many`].
    pub fn async_get_many(&self, keys: &[impl AsRef<[u8]>]) -> Operation<Vec<Result<Bytes>>> {
        let (items, count) = (key_items(keys), keys.len());
        // SAFETY: the start copies the array and the keys.
        let started = self.start(|raw| unsafe {
            mcas_async_get_many(self.raw(), items.as_ptr(), count as u64, raw)
        });
        started.then(move |done| {
            // SAFETY: the values lie in the block.
            done.outcomes(count, |item: &mcas_item_t| unsafe {
                Bytes::new(done.block.clone(), item.value, item.value_length)
            })
        })
    }

    /// Starts [`Pool::get_direct_many`], and gives the pairs back at its end.
    #[expect(clippy::type_complexity, reason = "an alias would only hide it")]
    pub fn async_get_direct_many<K, B>(
        &self,
        pairs: Vec<(K, B)>,
    ) -> Operation<(Vec<Result<usize>>, Vec<(K, B)>)>
    where
        K: AsRef<[u8]> + Send + 'static,
        B: Destination + Send + 'static,
    {
        let (loan, items) = Loan::new(pairs, |pairs| destination_items(pairs));
        let count = items.len();
        // SAFETY: the start copies the array and the keys, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_get_direct_many(self.raw(), items.as_ptr(), count as u64, raw)
        });
        started.then(move |done| (done.outcomes(count, length), loan.end()))
    }

    /// Starts [`Pool::exists_many`].
    pub fn async_exists_many(&self, keys: &[impl AsRef<[u8]>]) -> Operation<Vec<Result<usize>>> {
        let (items, count) = (key_items(keys), keys.len());
        // SAFETY: the start copies the array and the keys.
        let started = self.start(|raw| unsafe {
            mcas_async_exists_many(self.raw(), items.as_ptr(), count as u64, raw)
        });
        started.then(move |done| done.outcomes(count, length))
    }

    /// Starts [`Pool::erase_many`].
    pub fn async_erase_many(&self, keys: &[impl AsRef<[u8]>]) -> Operation<Vec<Result<()>>> {
        let (items, count) = (key_items(keys), keys.len());
        // SAFETY: the start copies the array and the keys.
        let started = self.start(|raw| unsafe {
            mcas_async_erase_many(self.raw(), items.as_ptr(), count as u64, raw)
        });
        started.then(move |done| done.outcomes(count, |_: &mcas_item_t| ()))
    }
}
