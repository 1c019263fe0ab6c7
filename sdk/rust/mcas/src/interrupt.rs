use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};

use mcas_sys::*;

use crate::error::{Result, check};
use crate::ffi;

/// One call of `cancel_when`, on this thread's stack.
struct Scope<'a> {
    flag: &'a AtomicBool,
    outer: *const c_void,
}

thread_local! {
    static INNERMOST: Cell<*const c_void> = const { Cell::new(ptr::null()) };
}

/// Runs `calls`. While `flag` is set, those of them that block this thread for about 50 ms fail
/// with [`Canceled`](crate::ErrorKind::Canceled). Another thread or a signal handler may set it.
pub fn cancel_when<T>(flag: &AtomicBool, calls: impl FnOnce() -> Result<T>) -> Result<T> {
    ffi::load()?;
    let outer = INNERMOST.get();
    let scope = Scope { flag, outer };
    check(enter(ptr::from_ref(&scope).cast()))?;
    calls()
}

impl Drop for Scope<'_> {
    fn drop(&mut self) {
        enter(self.outer);
    }
}

fn enter(scope: *const c_void) -> mcas_status_t {
    INNERMOST.set(scope);
    let check: mcas_interrupt_check_t = (!scope.is_null()).then_some(is_any_set);
    // SAFETY: the check takes no context.
    unsafe { mcas_set_interrupt_check(check, ptr::null_mut()) }
}

extern "C" fn is_any_set(_: *mut c_void) -> i32 {
    let mut next = INNERMOST.get();
    // SAFETY: a scope leaves the chain before it ends.
    while let Some(scope) = unsafe { next.cast::<Scope<'_>>().as_ref() } {
        if scope.flag.load(Ordering::Acquire) {
            return 1;
        }
        next = scope.outer;
    }
    0
}
