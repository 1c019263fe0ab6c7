use std::any::Any;
use std::ffi::c_void;
use std::ops::{Bound, ControlFlow, RangeBounds};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr;
use std::time::{Duration, SystemTime};

use crate::error::{ErrorKind, Result};
use crate::ffi::{NO_BYTES, array, bytes, span};
use crate::sys::*;
use crate::work::Work;

/// A key and its value, for reading.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Reference<'a> {
    /// The key.
    pub key: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    /// When that was last written.
    pub written: SystemTime,
}

impl Reference<'_> {
    /// The bytes must stay as they are for the result's lifetime.
    unsafe fn new(raw: &mcas_ado_reference_t) -> Self {
        let since_1970 = Duration::from_nanos(raw.written_ns.try_into().unwrap_or(0));
        // SAFETY: the caller vouches for it.
        let (key, value) = unsafe { (bytes(raw.key), bytes(raw.value)) };
        let written = SystemTime::UNIX_EPOCH + since_1970;
        Self {
            key,
            value,
            written,
        }
    }
}

/// Returns the first and last nanosecond. The host takes 0 for an open end.
fn ends(period: &impl RangeBounds<SystemTime>) -> (i64, i64) {
    let nanoseconds = |time: &SystemTime| match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(since) => since.as_nanos().try_into().unwrap_or(i64::MAX),
        Err(_) => -1,
    };
    let end = |bound, inwards| match bound {
        Bound::Included(time) => Some(nanoseconds(time)),
        Bound::Excluded(time) => Some(nanoseconds(time).saturating_add(inwards)),
        Bound::Unbounded => None,
    };
    let closed = |end: i64| if end == 0 { -1 } else { end };
    let (from, to) = (end(period.start_bound(), 1), end(period.end_bound(), -1));
    (from.map_or(0, closed), to.map_or(0, closed))
}

/// A visit in progress. A panic waits in it, since it cannot pass through the host.
struct Visit<'a> {
    visitor: &'a mut dyn FnMut(Reference<'_>) -> Result<ControlFlow<()>>,
    outcome: Result<Result<ControlFlow<()>>, Box<dyn Any + Send>>,
}

unsafe extern "C" fn step(visit: *mut c_void, reference: *const mcas_ado_reference_t) -> i32 {
    // SAFETY: the context is the visit, and the reference lasts until this returns.
    let (visit, reference) =
        unsafe { (&mut *visit.cast::<Visit<'_>>(), Reference::new(&*reference)) };
    visit.outcome = catch_unwind(AssertUnwindSafe(|| (visit.visitor)(reference)));
    i32::from(!matches!(visit.outcome, Ok(Ok(ControlFlow::Continue(())))))
}

/// # Search
///
/// It sees committed keys. A period is a range of write times, and `..` is all of them.
impl Work<'_> {
    /// Visits the keys that were last written within the period, in no order, until the visitor
    /// breaks or fails. A key that exists throughout comes once, or twice if the table shrinks.
    ///
    /// Each reference lasts for one step:
    ///
    /// ```compile_fail,E0521
    /// # fn serve(work: &mut mcas_ado::Work) -> mcas_ado::Result<()> {
    /// let mut kept = Vec::new();
    /// work.iterate(.., |reference| {
    ///     kept.push(reference.value);
    ///     Ok(std::ops::ControlFlow::Continue(()))
    /// })
    /// # }
    /// ```
    pub fn iterate(
        &self,
        period: impl RangeBounds<SystemTime>,
        mut visitor: impl FnMut(Reference<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (from, to) = ends(&period);
        let mut visit = Visit {
            visitor: &mut visitor,
            outcome: Ok(Ok(ControlFlow::Continue(()))),
        };
        let context = ptr::from_mut(&mut visit).cast();
        // SAFETY: the visit outlasts the callback, which runs the steps on this thread.
        let status = unsafe { (self.host.iterate)(self.call, from, to, Some(step), context) };
        let visited = visit.outcome.unwrap_or_else(|panic| resume_unwind(panic));
        visited.and_then(|_| self.check(status))
    }

    /// Returns all that [`Work::iterate`] would visit.
    pub fn references(&self, period: impl RangeBounds<SystemTime>) -> Result<Vec<Reference<'_>>> {
        let ((from, to), mut first) = (ends(&period), ptr::null());
        // SAFETY: they last for the call, and all that changes or moves bytes takes &mut self.
        unsafe {
            let get = self.host.get_references;
            let count = self.ask(|count| get(self.call, from, to, &mut first, count))?;
            Ok(array(first, count)
                .iter()
                .map(|raw| Reference::new(raw))
                .collect())
        }
    }

    /// Returns the first key at or after `position` in key order that matches "next:",
    /// "exact:KEY", "prefix:PREFIX" or "regex:PATTERN", and its position.
    pub fn find(
        &self,
        expression: impl AsRef<[u8]>,
        position: u64,
    ) -> Result<Option<(Vec<u8>, u64)>> {
        let ((text, len), mut key) = (span(expression.as_ref()), NO_BYTES);
        // SAFETY: the key lasts until the next one is found.
        unsafe {
            match self.ask(|at| (self.host.find_key)(self.call, text, len, position, &mut key, at))
            {
                Ok(at) => Ok(Some((bytes(key).into(), at))),
                Err(error) if error.kind() == ErrorKind::KeyNotFound => Ok(None),
                Err(error) => Err(error),
            }
        }
    }
}
