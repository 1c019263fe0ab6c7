//! Asynchronous calls, and the buffers that they hold.

use std::fmt;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::ptr::NonNull;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use mcas_sys::*;

use crate::error::{Error, Result, check};
use crate::ffi::{Block, Handle, milliseconds};
use crate::pool::Pool;
use crate::queue::Alarm;

/// A buffer that the library has pointers into. Until the loan ends, nobody moves or touches it.
///
/// That makes any `AsRef` or `AsMut` sound, an array's included. It is no `Box`, since moving one
/// claims that nothing else points into it.
pub(crate) struct Loan<B>(NonNull<B>);

// SAFETY: it owns the buffer.
unsafe impl<B: Send> Send for Loan<B> {}

impl<B> Loan<B> {
    /// The pointers that `lend` takes stay valid until the loan ends or is dropped.
    pub(crate) fn new<P>(buffer: B, lend: impl FnOnce(&mut B) -> P) -> (Self, P) {
        let mut loan = Self(NonNull::from(Box::leak(Box::new(buffer))));
        // SAFETY: this is the only reference that is ever made.
        let pointers = lend(unsafe { loan.0.as_mut() });
        (loan, pointers)
    }

    pub(crate) fn end(self) -> B {
        // SAFETY: it came from a box, and is not dropped again.
        *unsafe { Box::from_raw(ManuallyDrop::new(self).0.as_ptr()) }
    }
}

impl<B> Drop for Loan<B> {
    fn drop(&mut self) {
        // SAFETY: it came from a box.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// An asynchronous call, which is under way from the moment it is made. Await it on any runtime, or
/// [`wait`](Self::wait) for it.
///
/// A client's operations on one key apply in the order in which they were started, and a plain call
/// on that key comes after them. The client's timeout runs from the start.
///
/// Dropping it cancels the call, and waits the moment that the library needs to let go of the
/// buffers. A write may have been applied even so.
///
/// # Buffers
///
/// An operation owns its buffers, so forgetting it leaks them and frees nothing that is in flight.
///
/// ```no_run
/// # async fn read(pool: mcas::Pool) -> mcas::Result<()> {
/// let buffer = vec![0; 4096];
/// let (length, buffer) = pool.async_get_direct("key", buffer).await;
/// println!("{:?}", &buffer[..length?]);
/// # Ok(()) }
/// ```
///
/// It cannot borrow one, since that would end when it is forgotten:
///
/// ```compile_fail,E0597
/// # fn read(pool: mcas::Pool) {
/// let mut buffer = vec![0; 4096];
/// std::mem::forget(pool.async_get_direct("key", &mut buffer));
/// # }
/// ```
///
/// ```compile_fail,E0597
/// # fn write(pool: mcas::Pool) {
/// let value = vec![0; 4096];
/// std::mem::forget(pool.async_put_many(vec![("key", &value)]));
/// # }
/// ```
///
/// Nor can the caller reach one meanwhile:
///
/// ```compile_fail,E0382
/// # fn read(pool: mcas::Pool) {
/// let mut buffer = vec![0; 4096];
/// let operation = pool.async_get_direct("key", buffer);
/// buffer.clear();
/// # }
/// ```
#[must_use = "dropping an operation cancels it"]
pub struct Operation<T> {
    // The order is that of dropping: the call ends before its buffers and its pool do.
    handle: Result<Handle>,
    finish: Option<Box<dyn FnOnce(Done) -> T + Send>>,
    alarm: Option<Arc<Alarm>>,
    _pool: Pool,
}

// SAFETY: all that a shared reference reaches is the handle.
unsafe impl<T> Sync for Operation<T> {}

/// A call that has been started, or has failed to.
pub(crate) struct Started(Result<Handle>, Pool);

/// A call that has ended and let go of its buffers.
pub(crate) struct Done {
    pub(crate) outcome: Result<()>,
    pub(crate) found: mcas_result_t,
    /// What `found` points into.
    pub(crate) block: Arc<Block>,
    /// The cause of a batch's first failed item.
    pub(crate) first_failure: Option<Error>,
}

impl Pool {
    pub(crate) fn start(&self, start: impl FnOnce(&mut u64) -> mcas_status_t) -> Started {
        let mut raw = 0;
        // SAFETY: it takes only a handle.
        let close = |raw| unsafe { mcas_close_operation(raw) };
        let handle = check(start(&mut raw)).map(|()| Handle::new(raw, close));
        Started(handle, self.clone())
    }

    pub(crate) fn refuse(&self, error: Error) -> Started {
        Started(Err(error), self.clone())
    }
}

impl Started {
    /// `finish` must own the call's loans.
    pub(crate) fn then<T>(self, finish: impl FnOnce(Done) -> T + Send + 'static) -> Operation<T> {
        Operation {
            handle: self.0,
            finish: Some(Box::new(finish)),
            alarm: None,
            _pool: self.1,
        }
    }
}

impl<T> Operation<T> {
    /// Tells whether the outcome is there, without waiting.
    #[doc(alias = "is_done")]
    pub fn check_async_completion(&self) -> bool {
        // SAFETY: it takes only a handle.
        let busy = |raw| unsafe { mcas_check_async_completion(raw) } == MCAS_E_BUSY;
        !self.raw().is_some_and(busy)
    }

    /// Blocks until the outcome is there or the time is up, and tells whether it is there.
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        // SAFETY: it takes no pointer.
        let busy = |raw| unsafe { mcas_wait_operation(raw, milliseconds(timeout)) } == MCAS_E_BUSY;
        !self.raw().is_some_and(busy)
    }

    /// Blocks until the outcome is there, and returns it.
    pub fn wait(mut self) -> T {
        self.block()
    }

    /// Asks the call to end, and returns at once. Its outcome is then
    /// [`Canceled`](crate::ErrorKind::Canceled), unless it has finished first.
    pub fn cancel(&self) {
        if let Some(raw) = self.raw() {
            // SAFETY: it takes only a handle.
            unsafe { mcas_cancel_operation(raw) };
        }
    }

    pub(crate) fn raw(&self) -> Option<mcas_operation_t> {
        self.handle.as_ref().ok().map(|handle| handle.raw)
    }

    pub(crate) fn failed_start(&self) -> Option<&Error> {
        self.handle.as_ref().err()
    }

    fn block(&mut self) -> T {
        // Only cancel_when ends such a wait early.
        while !self.wait_timeout(Duration::MAX) {
            self.cancel();
        }
        self.take()
    }

    fn take(&mut self) -> T {
        let mut found = mcas_result_t::default();
        let mut first_failure = None;
        let outcome = self
            .handle
            .as_ref()
            .map_err(Error::clone)
            .and_then(|handle| {
                // SAFETY: the pointer outlasts the call.
                let outcome = check(unsafe { mcas_get_result(handle.raw, &mut found) });
                first_failure = (found.count > 0).then(|| Error::last(MCAS_E_FAIL));
                _ = handle.close();
                outcome
            });
        let block = Arc::new(Block(found.memory));
        let finish = self.finish.take();
        finish.expect("the operation has given its outcome already")(Done {
            outcome,
            found,
            block,
            first_failure,
        })
    }
}

impl<T> Future for Operation<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        // The waker comes first, or an end between the two steps would wake only the old one.
        if let Some(alarm) = &self.alarm {
            alarm.set(context.waker());
        }
        match self.raw().filter(|_| !self.check_async_completion()) {
            None => return Poll::Ready(self.take()),
            Some(_) if self.alarm.is_some() => {}
            Some(raw) => match Alarm::watch(raw, context.waker()) {
                Some(alarm) => self.alarm = Some(alarm),
                // Nobody would wake the task. A failure here would hide the call's true outcome.
                None => return Poll::Ready(self.block()),
            },
        }
        Poll::Pending
    }
}

impl<T> fmt::Debug for Operation<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operation")
            .field("is_done", &self.check_async_completion())
            .finish()
    }
}
