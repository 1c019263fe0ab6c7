use std::ops::Deref;
use std::{fmt, ptr};

use mcas_sys::*;

use crate::error::{Result, check};
use crate::ffi::{Handle, array, span};
use crate::pool::Pool;

/// A value as it was when the view was taken, whatever is put or erased afterwards.
///
/// Its bytes cannot outlive it:
///
/// ```compile_fail,E0505
/// # fn read(view: mcas::View) {
/// let bytes = &view[..];
/// drop(view);
/// println!("{bytes:?}");
/// # }
/// ```
pub struct View {
    // The order is that of dropping.
    handle: Handle,
    _pool: Pool,
    start: *const u8,
    length: u64,
}

// SAFETY: the bytes are only read, and any thread may close the handle.
unsafe impl Send for View {}
// SAFETY: as above.
unsafe impl Sync for View {}

/// # Views
impl Pool {
    /// Returns the value with no copy if the server is on this host, and otherwise a copy.
    ///
    /// # Safety
    ///
    /// As with a mapped file, another process keeps the bytes from changing: the server, for as long
    /// as the connection lasts. Do not read them after the server was lost or [`Client::close`], or
    /// in a forked child. They stay mapped, and [`View::close`] tells whether they were protected.
    ///
    /// [`Client::close`]: crate::Client::close
    pub unsafe fn view(&self, key: impl AsRef<[u8]>) -> Result<View> {
        let (key, key_len) = span(key.as_ref());
        let (mut raw, mut start, mut length) = (0, ptr::null(), 0);
        // SAFETY: the pointers outlast the call.
        check(unsafe {
            mcas_open_view(self.raw(), key, key_len, &mut raw, &mut start, &mut length)
        })?;
        Ok(View {
            // SAFETY: it takes only a handle.
            handle: Handle::new(raw, |raw| unsafe { mcas_close_view(raw) }),
            _pool: self.clone(),
            start: start.cast(),
            length,
        })
    }
}

impl View {
    /// Ends the view, as dropping it does. [`Disconnected`](crate::ErrorKind::Disconnected) means
    /// that the connection ended meanwhile, so what was read may be wrong.
    pub fn close(self) -> Result<()> {
        self.handle.close()
    }
}

impl Deref for View {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes stay mapped until the handle closes; the view's maker vouches for the rest.
        unsafe { array(self.start, self.length) }
    }
}

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").field("len", &self.length).finish()
    }
}
