use std::ops::BitOr;
use std::{fmt, ptr};

use crate::error::{Error, ErrorKind, Result};
use crate::ffi::{bytes, span, text};
use crate::plugin::PoolInfo;
use crate::sys::*;
use crate::value::{MemoryId, Value};

/// One call or signal.
///
/// A [`Value`] only names bytes. They are borrowed from the work: shared for reading, and
/// exclusively for anything that could change or move them. So two values that name one key never
/// give two `&mut`:
///
/// ```compile_fail,E0499
/// # fn serve(work: &mut mcas_ado::Work) -> mcas_ado::Result<()> {
/// let (one, same) = (work.value()?, work.open(work.key(), Default::default())?);
/// let bytes = work.edit(one)?;
/// work.edit(same)?[0] = 1;
/// bytes[0] = 2;
/// # Ok(()) }
/// ```
///
/// No slice survives a resize, an erase, an unlock or a commit:
///
/// ```compile_fail,E0502
/// # fn serve(work: &mut mcas_ado::Work) -> mcas_ado::Result<()> {
/// let value = work.value()?;
/// let bytes = work.read(value)?;
/// work.resize(value, 0)?;
/// work.respond(bytes)
/// # }
/// ```
///
/// Nothing outlives the call:
///
/// ```compile_fail
/// # fn serve(work: &mut mcas_ado::Work) {
/// let kept: &'static [u8] = work.request();
/// # }
/// ```
///
/// ```compile_fail
/// # fn serve(work: &mut mcas_ado::Work) {
/// let kept: mcas_ado::Value<'static> = work.value().unwrap();
/// # }
/// ```
pub struct Work<'call> {
    given: &'call mcas_ado_work_t,
    pub(crate) host: &'call mcas_ado_host_t,
    pub(crate) call: mcas_ado_call_t,
    pub(crate) erases_target: bool,
}

/// Which plain call a plugin is being told of. A rename is an erase and a put.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Signal {
    /// The key was written.
    PostPut,
    /// The key was read.
    PostGet,
    /// The key was erased.
    PostErase,
}

/// What changes how a key is created or opened. Join flags with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct OpenFlags(u32);

impl OpenFlags {
    /// No flag.
    pub const NONE: Self = Self(0);
    /// Only read it, so that clients still can.
    pub const READ_ONLY: Self = Self(MCAS_ADO_OPEN_READ_ONLY);
    /// Fail if the key exists.
    pub const CREATE_ONLY: Self = Self(MCAS_ADO_OPEN_CREATE_ONLY);
    /// Keep the lock after the call, until [`Work::unlock`] or the host's end.
    pub const KEEP_LOCKED: Self = Self(MCAS_ADO_OPEN_KEEP_LOCKED);
}

impl BitOr for OpenFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// # The call
impl<'call> Work<'call> {
    /// `given` must be as the host made it.
    pub(crate) unsafe fn new(given: &'call mcas_ado_work_t) -> Self {
        Self {
            given,
            // SAFETY: so it leads to the host's functions.
            host: unsafe { &*given.host },
            call: given.call,
            erases_target: false,
        }
    }

    pub(crate) fn check(&self, status: mcas_status_t) -> Result<()> {
        if status == MCAS_OK {
            return Ok(());
        }
        // SAFETY: the text lasts until the next failure, and only this thread has the work.
        let cause = unsafe { text((self.host.last_error)(self.call)) };
        Err(Error { status, cause })
    }

    /// Makes a callback that gives one number.
    pub(crate) fn ask(&self, callback: impl FnOnce(&mut u64) -> mcas_status_t) -> Result<u64> {
        let mut answer = 0;
        self.check(callback(&mut answer)).map(|()| answer)
    }

    /// Returns the key that the call is on.
    pub fn key(&self) -> &'call [u8] {
        // SAFETY: it lasts until the upcall returns.
        unsafe { bytes(self.given.key) }
    }

    /// Returns the caller's message. For a signal it is "ADO::Signal::post-put" or the like.
    pub fn request(&self) -> &'call [u8] {
        // SAFETY: it lasts until the upcall returns.
        unsafe { bytes(self.given.request) }
    }

    /// Returns the signal, or `None` for an invocation.
    pub fn signal(&self) -> Option<Signal> {
        match self.given.signal {
            MCAS_ADO_POST_PUT => Some(Signal::PostPut),
            MCAS_ADO_POST_GET => Some(Signal::PostGet),
            MCAS_ADO_POST_ERASE => Some(Signal::PostErase),
            _ => None,
        }
    }

    /// Returns the key's value. There is none for the empty key, or after an erase.
    pub fn value(&self) -> Result<Value<'call>> {
        match self.given.value {
            0 => Err(Error::new(ErrorKind::KeyNotFound, "this call has no value")),
            raw => Ok(Value::new(raw)),
        }
    }

    /// Tells whether this call has created the key.
    pub fn is_new_root(&self) -> bool {
        self.given.new_root != 0
    }

    /// Returns the pool memory that holds a detached put. If the call succeeds, it stays until it
    /// is freed.
    pub fn detached(&self) -> Option<Value<'call>> {
        (self.given.detached != 0).then(|| Value::new(self.given.detached))
    }

    /// Adds a copy of `data` to the responses.
    pub fn respond(&self, data: impl AsRef<[u8]>) -> Result<()> {
        let (data, len) = span(data.as_ref());
        // SAFETY: the data outlasts the callback.
        self.check(unsafe { (self.host.respond)(self.call, data, len) })
    }

    /// Erases the call's key once every layer has succeeded.
    pub fn erase_target(&mut self) {
        self.erases_target = true;
    }

    /// Makes the changes so far durable, all at once up to 128 keys, 16 large values that are
    /// edited and 192 KiB of names. More go in several steps, also at the call's end. If it fails,
    /// so does the call.
    pub fn commit(&mut self) -> Result<()> {
        // SAFETY: it takes no pointer.
        self.check(unsafe { (self.host.commit)(self.call) })
    }

    /// Describes the pool.
    pub fn pool_info(&self) -> Result<PoolInfo> {
        let mut info = ptr::null();
        // SAFETY: the description lasts until the next one.
        unsafe {
            self.check((self.host.get_pool_info)(self.call, &mut info))?;
            Ok(PoolInfo::copy(info))
        }
    }
}

/// # Other keys, and pool memory
impl<'call> Work<'call> {
    /// Opens a key, and first gives it `size` zero bytes if it is missing.
    pub fn create(
        &mut self,
        key: impl AsRef<[u8]>,
        size: usize,
        flags: OpenFlags,
    ) -> Result<Value<'call>> {
        let ((key, len), create) = (span(key.as_ref()), self.host.create_key);
        // SAFETY: the pointers outlast the callback.
        let raw = self.ask(|raw| unsafe { create(self.call, key, len, size as u64, flags.0, raw) });
        raw.map(Value::new)
    }

    /// Locks a key that exists, until the call ends.
    pub fn open(&mut self, key: impl AsRef<[u8]>, flags: OpenFlags) -> Result<Value<'call>> {
        let (key, len) = span(key.as_ref());
        // SAFETY: the pointers outlast the callback.
        let raw =
            self.ask(|raw| unsafe { (self.host.open_key)(self.call, key, len, flags.0, raw) });
        raw.map(Value::new)
    }

    /// Removes a key. That frees no pool memory that its value names.
    pub fn erase(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        let (key, len) = span(key.as_ref());
        // SAFETY: the key outlasts the callback.
        self.check(unsafe { (self.host.erase_key)(self.call, key, len) })
    }

    /// Ends the use of a key's value. If that has changed, the lock lasts until the next commit.
    pub fn unlock(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        let (key, len) = span(key.as_ref());
        // SAFETY: the key outlasts the callback.
        self.check(unsafe { (self.host.unlock_key)(self.call, key, len) })
    }

    /// Returns `size` zero bytes of pool memory, which belong to no key and stay until freed.
    pub fn allocate(&mut self, size: usize) -> Result<Value<'call>> {
        // SAFETY: the pointer outlasts the callback.
        let raw =
            self.ask(|raw| unsafe { (self.host.allocate_memory)(self.call, size as u64, raw) });
        raw.map(Value::new)
    }

    /// Returns the number that names pool memory for good. A key's value has none.
    pub fn memory_id(&self, memory: Value<'call>) -> Result<MemoryId> {
        // SAFETY: the pointer outlasts the callback.
        match self.ask(|id| unsafe { (self.host.memory_id)(self.call, memory.raw, id) })? {
            0 => Err(Error::new(
                ErrorKind::Invalid,
                "a key's value is not pool memory",
            )),
            id => Ok(MemoryId(id)),
        }
    }

    /// Opens pool memory that is allocated.
    pub fn open_memory(&mut self, id: MemoryId, flags: OpenFlags) -> Result<Value<'call>> {
        // SAFETY: the pointer outlasts the callback.
        let raw = self.ask(|raw| unsafe { (self.host.open_memory)(self.call, id.0, flags.0, raw) });
        raw.map(Value::new)
    }

    /// Frees pool memory.
    pub fn free(&mut self, id: MemoryId) -> Result<()> {
        // SAFETY: it takes no pointer.
        self.check(unsafe { (self.host.free_memory)(self.call, id.0) })
    }
}

impl fmt::Debug for Work<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Work")
            .field("key", &format_args!("b\"{}\"", self.key().escape_ascii()))
            .field("signal", &self.signal())
            .finish_non_exhaustive()
    }
}
