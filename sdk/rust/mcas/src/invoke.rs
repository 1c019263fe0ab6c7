//! The calls to the plugins that run beside a pool.

use std::ops::{BitOr, BitOrAssign};
use std::ptr;
use std::sync::Arc;

use mcas_sys::*;

use crate::batch::{Entry, UNTOUCHED, plain_outcomes};
use crate::bytes::Bytes;
use crate::error::{Result, check};
use crate::ffi::{Block, array, span};
use crate::operation::{Done, Loan, Operation};
use crate::pool::Pool;

/// What changes an invocation. Join flags with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct AdoFlags(u32);

impl AdoFlags {
    /// No flag.
    pub const NONE: Self = Self(0);
    /// Return once the shard has queued the call. It has no responses, and a failure is only logged.
    pub const ASYNC: Self = Self(MCAS_ADO_ASYNC);
    /// Create a missing key even if its size is 0.
    pub const CREATE_ON_DEMAND: Self = Self(MCAS_ADO_CREATE_ON_DEMAND);
    /// Create the key and call no plugin, or fail if it exists.
    pub const CREATE_ONLY: Self = Self(MCAS_ADO_CREATE_ONLY);
    /// Keep an existing value instead of the one that is put.
    pub const NO_OVERWRITE: Self = Self(MCAS_ADO_NO_OVERWRITE);
    /// Give the value that is put to the plugins as pool memory, apart from the key.
    pub const DETACHED: Self = Self(MCAS_ADO_DETACHED);
    /// Let the plugins only read the key, and never create it.
    pub const READ_ONLY: Self = Self(MCAS_ADO_READ_ONLY);
    /// Changes nothing: a new value is always zeroed.
    pub const ZERO_NEW_VALUE: Self = Self(MCAS_ADO_ZERO_NEW_VALUE);

    /// Takes flags as every SDK numbers them. An invocation refuses unknown ones.
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits)
    }
}

impl BitOr for AdoFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for AdoFlags {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// One answer of a plugin.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The plugin's place in the shard's list, from 0.
    pub layer: usize,
    /// What it has said.
    pub data: Bytes,
}

/// The arguments of one [`Pool::invoke_ado`] in a batch.
#[derive(Clone, Copy, Debug, Default)]
pub struct Invocation<'a> {
    /// The key to lock.
    pub key: &'a [u8],
    /// The message for the plugins.
    pub request: &'a [u8],
    /// The size with which to create a missing key, if it is above 0.
    pub value_size: u64,
}

impl Invocation<'_> {
    fn entry(&self) -> mcas_invocation_t {
        let ((key, key_length), (request, request_length)) = (span(self.key), span(self.request));
        mcas_invocation_t {
            key,
            key_length,
            request,
            request_length,
            value_size: self.value_size,
            responses: ptr::null(),
            response_count: 0,
            status: UNTOUCHED,
            may_have_been_applied: 0,
        }
    }
}

impl Entry for mcas_invocation_t {
    fn status(&self) -> mcas_status_t {
        self.status
    }

    fn may_have_been_applied(&self) -> bool {
        self.may_have_been_applied != 0
    }

    fn value_length(&self) -> u64 {
        0
    }

    fn of(found: &mcas_result_t) -> *const Self {
        found.invocations
    }
}

/// The array and its data must lie in the block.
unsafe fn responses(
    block: &Arc<Block>,
    first: *const mcas_response_t,
    count: u64,
) -> Vec<Response> {
    // SAFETY: the caller vouches for it.
    unsafe {
        let share = |response: &mcas_response_t| Response {
            layer: response.layer as usize,
            data: Bytes::new(block.clone(), response.data, response.length),
        };
        array(first, count).iter().map(share).collect()
    }
}

fn invoke(
    call: impl FnOnce(&mut *mut mcas_response_t, &mut u64) -> mcas_status_t,
) -> Result<Vec<Response>> {
    let (mut first, mut count) = (ptr::null_mut(), 0);
    check(call(&mut first, &mut count))?;
    // SAFETY: an invocation allocates its responses as one block.
    Ok(unsafe { responses(&Arc::new(Block(first.cast())), first, count) })
}

impl Done {
    fn responses(self) -> Result<Vec<Response>> {
        self.outcome?;
        // SAFETY: the responses lie in the block.
        Ok(unsafe { responses(&self.block, self.found.responses, self.found.count) })
    }
}

/// # Active Data Objects
///
/// If a plugin fails or crashes, nothing has changed since the call's start or its last commit.
impl Pool {
    /// Locks the key and gives the request to each of the shard's plugins. On success, what they
    /// changed is durable.
    ///
    /// A missing key is created with `value_size` zero bytes if that is above 0. The empty key makes
    /// a call with no value.
    pub fn invoke_ado(
        &self,
        key: impl AsRef<[u8]>,
        request: impl AsRef<[u8]>,
        value_size: u64,
        flags: AdoFlags,
    ) -> Result<Vec<Response>> {
        let ((key, key_len), (request, len)) = (span(key.as_ref()), span(request.as_ref()));
        let (pool, flags) = (self.raw(), flags.0);
        // SAFETY: the pointers outlast the call.
        invoke(|first, count| unsafe {
            mcas_invoke_ado(
                pool, key, key_len, request, len, value_size, flags, first, count,
            )
        })
    }

    /// Puts the value, and then is [`Pool::invoke_ado`]. The put stands even if a plugin fails.
    ///
    /// With [`AdoFlags::DETACHED`], a missing key is created with `root_len` zero bytes.
    pub fn invoke_put_ado(
        &self,
        key: impl AsRef<[u8]>,
        request: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        root_len: u64,
        flags: AdoFlags,
    ) -> Result<Vec<Response>> {
        let ((key, key_len), (request, len)) = (span(key.as_ref()), span(request.as_ref()));
        let (pool, flags, (value, size)) = (self.raw(), flags.0, span(value.as_ref()));
        // SAFETY: the pointers outlast the call.
        invoke(|first, count| unsafe {
            mcas_invoke_put_ado(
                pool, key, key_len, request, len, value, size, root_len, flags, first, count,
            )
        })
    }

    /// A batch of [`Pool::invoke_ado`].
    #[must_use = "any invocation may have failed"]
    pub fn invoke_ado_many(
        &self,
        invocations: &[Invocation<'_>],
        flags: AdoFlags,
    ) -> Vec<Result<Vec<Response>>> {
        let mut entries = Vec::from_iter(invocations.iter().map(Invocation::entry));
        let (count, mut memory) = (entries.len() as u64, ptr::null_mut());
        // SAFETY: the invocations outlast the call, which puts all the responses in one block.
        unsafe {
            let first = entries.as_mut_ptr();
            let status = mcas_invoke_ado_many(self.raw(), first, count, flags.0, &mut memory);
            let block = Arc::new(Block(memory));
            plain_outcomes(status, &entries, |entry| {
                responses(&block, entry.responses, entry.response_count)
            })
        }
    }

    /// Starts [`Pool::invoke_ado`].
    pub fn async_invoke_ado(
        &self,
        key: impl AsRef<[u8]>,
        request: impl AsRef<[u8]>,
        value_size: u64,
        flags: AdoFlags,
    ) -> Operation<Result<Vec<Response>>> {
        let ((key, key_len), (request, len)) = (span(key.as_ref()), span(request.as_ref()));
        // SAFETY: the start copies the key and the request.
        let started = self.start(|raw| unsafe {
            mcas_async_invoke_ado(
                self.raw(),
                key,
                key_len,
                request,
                len,
                value_size,
                flags.0,
                raw,
            )
        });
        started.then(Done::responses)
    }

    /// Starts [`Pool::invoke_put_ado`].
    pub fn async_invoke_put_ado<V>(
        &self,
        key: impl AsRef<[u8]>,
        request: impl AsRef<[u8]>,
        value: V,
        root_len: u64,
        flags: AdoFlags,
    ) -> Operation<Result<Vec<Response>>>
    where
        V: AsRef<[u8]> + Send + 'static,
    {
        let ((key, key_len), (request, len)) = (span(key.as_ref()), span(request.as_ref()));
        let (loan, (value, size)) = Loan::new(value, |value| span(V::as_ref(value)));
        let (pool, flags) = (self.raw(), flags.0);
        // SAFETY: the start copies the key and the request, and the operation keeps the loan.
        let started = self.start(|raw| unsafe {
            mcas_async_invoke_put_ado(
                pool, key, key_len, request, len, value, size, root_len, flags, raw,
            )
        });
        started.then(|done| {
            drop(loan);
            done.responses()
        })
    }

    /// Starts [`Pool::invoke_ado_many`].
    pub fn async_invoke_ado_many(
        &self,
        invocations: &[Invocation<'_>],
        flags: AdoFlags,
    ) -> Operation<Vec<Result<Vec<Response>>>> {
        let entries = Vec::from_iter(invocations.iter().map(Invocation::entry));
        let count = entries.len();
        // SAFETY: the start copies the array, the keys and the requests.
        let started = self.start(|raw| unsafe {
            mcas_async_invoke_ado_many(self.raw(), entries.as_ptr(), count as u64, flags.0, raw)
        });
        started.then(move |done| {
            // SAFETY: the responses lie in the block.
            done.outcomes(count, |entry: &mcas_invocation_t| unsafe {
                responses(&done.block, entry.responses, entry.response_count)
            })
        })
    }
}
