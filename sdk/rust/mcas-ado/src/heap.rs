use std::ops::Deref;

use crate::error::Result;
use crate::ffi::{NO_BUFFER, NO_BYTES, bytes, bytes_mut};
use crate::sys::*;
use crate::value::Value;
use crate::work::Work;

/// ccpm: a crash-consistent heap inside one value.
///
/// A transaction starts at the opening, a commit or a rollback. Dropping the heap rolls back, so end
/// with [`Heap::commit`]. Blocks are named by offsets, which are never 0 and last until freed.
///
/// It has the work to itself, and passes on the methods that only read, such as [`Work::respond`].
/// No slice survives a change to the heap:
///
/// ```compile_fail,E0499
/// # fn serve(mut heap: mcas_ado::Heap, block: u64) -> mcas_ado::Result<()> {
/// let bytes = heap.edit(block, 8)?;
/// heap.rollback()?;
/// bytes[0] = 1;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Heap<'work, 'call> {
    work: &'work mut Work<'call>,
    raw: mcas_ado_heap_t,
}

/// # ccpm
impl<'call> Work<'call> {
    /// Opens the heap in a value, and recovers it. A value of zeros becomes an empty heap.
    pub fn heap(&mut self, value: Value<'call>) -> Result<Heap<'_, 'call>> {
        // SAFETY: the pointer outlasts the callback.
        let raw = self.ask(|raw| unsafe { (self.host.heap_open)(self.call, value.raw, raw) })?;
        Ok(Heap { work: self, raw })
    }
}

impl Heap<'_, '_> {
    /// Returns the block from which the plugin finds all others, if there is one yet.
    pub fn root(&self) -> Result<Option<u64>> {
        // SAFETY: the pointer outlasts the callback.
        let root = self.ask(|root| unsafe { (self.host.heap_root)(self.call, self.raw, root) })?;
        Ok((root != 0).then_some(root))
    }

    /// Allocates the root, of `size` zero bytes. It fails if there is one.
    pub fn allocate_root(&mut self, size: usize) -> Result<u64> {
        let allocate = self.host.heap_allocate_root;
        // SAFETY: the pointer outlasts the callback.
        self.ask(|offset| unsafe { allocate(self.call, self.raw, size as u64, offset) })
    }

    /// Returns the root, and first allocates it if there is none. It fails if the root is shorter.
    pub fn ensure_root(&mut self, size: usize) -> Result<u64> {
        let ensure = self.host.heap_ensure_root;
        // SAFETY: the pointer outlasts the callback.
        self.ask(|offset| unsafe { ensure(self.call, self.raw, size as u64, offset) })
    }

    /// Allocates a block of `size` zero bytes, aligned to 16.
    pub fn allocate(&mut self, size: usize) -> Result<u64> {
        let allocate = self.host.heap_allocate;
        // SAFETY: the pointer outlasts the callback.
        self.ask(|offset| unsafe { allocate(self.call, self.raw, size as u64, offset) })
    }

    /// Frees a block when the transaction commits.
    pub fn free(&mut self, offset: u64) -> Result<()> {
        // SAFETY: it takes no pointer.
        self.check(unsafe { (self.host.heap_free)(self.call, self.raw, offset) })
    }

    /// Returns `len` bytes for reading.
    pub fn read(&self, offset: u64, len: usize) -> Result<&[u8]> {
        let (read, mut found) = (self.host.heap_read, NO_BYTES);
        // SAFETY: all that changes or moves the bytes takes &mut self.
        unsafe {
            self.check(read(self.call, self.raw, offset, len as u64, &mut found))?;
            Ok(bytes(found))
        }
    }

    /// Saves `len` bytes in the undo log, and returns them for reading and writing.
    pub fn edit(&mut self, offset: u64, len: usize) -> Result<&mut [u8]> {
        let (edit, mut found) = (self.host.heap_edit, NO_BUFFER);
        // SAFETY: every other slice would borrow self too.
        unsafe {
            self.check(edit(self.call, self.raw, offset, len as u64, &mut found))?;
            Ok(bytes_mut(found))
        }
    }

    /// Makes the transaction durable, with all else that the call has changed.
    pub fn commit(&mut self) -> Result<()> {
        // SAFETY: it takes no pointer.
        self.check(unsafe { (self.host.heap_commit)(self.call, self.raw) })
    }

    /// Undoes the transaction's edits, allocations and frees.
    pub fn rollback(&mut self) -> Result<()> {
        // SAFETY: it takes no pointer.
        self.check(unsafe { (self.host.heap_rollback)(self.call, self.raw) })
    }
}

impl<'call> Deref for Heap<'_, 'call> {
    type Target = Work<'call>;

    fn deref(&self) -> &Work<'call> {
        self.work
    }
}

impl Drop for Heap<'_, '_> {
    fn drop(&mut self) {
        // If this fails, the next opening does it.
        _ = self.rollback();
    }
}
