//! Completion queues: the caller's own, and the one that wakes futures.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;
use std::{ptr, thread};

use mcas_sys::*;

use crate::error::{Result, check};
use crate::ffi::{self, Handle, array, milliseconds};
use crate::operation::Operation;

/// Reports operations as they end, to an event loop that polls descriptors and has no futures.
///
/// Its descriptor is readable exactly while there is something to take. Only poll it.
#[derive(Debug)]
pub struct CompletionQueue {
    handle: Handle,
    descriptor: RawFd,
}

impl CompletionQueue {
    /// Opens an empty queue, which can serve any number of clients.
    pub fn new() -> Result<Self> {
        ffi::load()?;
        let (mut raw, mut descriptor) = (0, -1);
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_open_queue(&mut raw, &mut descriptor) })?;
        // SAFETY: it takes only a handle.
        let handle = Handle::new(raw, |raw| unsafe { mcas_close_queue(raw) });
        Ok(Self { handle, descriptor })
    }

    /// Has `tag` reported once, when the operation is done or dropped. [`Operation::wait`] then
    /// returns at once.
    ///
    /// It fails if the operation could not be started, or is watched or awaited already. Awaiting
    /// it afterwards blocks the thread until it is done.
    pub fn watch<T>(&self, operation: &Operation<T>, tag: u64) -> Result<()> {
        if let Some(error) = operation.failed_start() {
            return Err(error.clone());
        }
        // SAFETY: it takes no pointer.
        check(unsafe { mcas_watch_operation(self.handle.raw, operation.raw().unwrap_or(0), tag) })
    }

    /// Returns up to 256 tags, oldest first. If there is none it waits up to `timeout` for one.
    pub fn take(&self, timeout: Duration) -> Result<Vec<u64>> {
        const MOST: usize = 256;
        let mut room = [MaybeUninit::<mcas_completion_t>::uninit(); MOST];
        let (room, timeout, mut count) = (room.as_mut_ptr().cast(), milliseconds(timeout), 0);
        // SAFETY: the call fills the first count completions.
        let taken = unsafe {
            let queue = self.handle.raw;
            check(mcas_take_completions(
                queue,
                room,
                MOST as u64,
                timeout,
                &mut count,
            ))?;
            array(room, count)
        };
        Ok(taken.iter().map(|completion| completion.tag).collect())
    }
}

impl AsFd for CompletionQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is open for as long as the queue.
        unsafe { BorrowedFd::borrow_raw(self.descriptor) }
    }
}

impl AsRawFd for CompletionQueue {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor
    }
}

/// Wakes the task that awaits an operation.
pub(crate) struct Alarm(Mutex<Waker>);

/// The queue whose tags are alarms, or 0. No lock guards it, since a fork could leave that held.
static ALARMS: AtomicU64 = AtomicU64::new(0);

impl Alarm {
    /// Fails if the process is out of threads or descriptors, or the operation has another queue.
    pub(crate) fn watch(operation: mcas_operation_t, waker: &Waker) -> Option<Arc<Self>> {
        let alarm = Arc::new(Self(Mutex::new(waker.clone())));
        let share = Arc::into_raw(Arc::clone(&alarm));
        loop {
            let queue = ALARMS.load(Ordering::Acquire);
            let tag = share.expose_provenance() as u64;
            // SAFETY: it takes no pointer.
            let status = unsafe { mcas_watch_operation(queue, operation, tag) };
            if status == MCAS_OK {
                return Some(alarm);
            }
            let lacks_queue = queue == 0 || status == MCAS_E_FORKED;
            if !lacks_queue || start_ringing(queue).is_none() {
                // SAFETY: no queue has got this share.
                drop(unsafe { Arc::from_raw(share) });
                return None;
            }
        }
    }

    pub(crate) fn set(&self, waker: &Waker) {
        self.waker().clone_from(waker);
    }

    fn waker(&self) -> MutexGuard<'_, Waker> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Starts a queue and its thread in place of `old`, unless another thread is quicker.
fn start_ringing(old: mcas_queue_t) -> Option<()> {
    let queue = Arc::new(CompletionQueue::new().ok()?);
    let shared = Arc::clone(&queue);
    let thread = thread::Builder::new().name("mcas-wakers".into());
    thread.spawn(move || ring(&shared)).ok()?;
    let new = queue.handle.raw;
    if ALARMS.compare_exchange(old, new, Ordering::AcqRel, Ordering::Acquire) != Ok(old) {
        _ = queue.handle.close();
    }
    Some(())
}

fn ring(queue: &CompletionQueue) {
    while let Ok(tags) = queue.take(Duration::MAX) {
        for tag in tags {
            // SAFETY: each tag is a share of an alarm, and comes exactly once.
            let alarm =
                unsafe { Arc::<Alarm>::from_raw(ptr::with_exposed_provenance(tag as usize)) };
            // One runtime's panic must not leave every other future asleep.
            _ = catch_unwind(AssertUnwindSafe(move || {
                let waker = std::mem::replace(&mut *alarm.waker(), Waker::noop().clone());
                waker.wake();
            }));
        }
    }
}
