//! The bytes of values and of pool memory.

use std::marker::PhantomData;
use std::ops::{Bound, Range, RangeBounds};

use crate::error::{Error, ErrorKind, Result};
use crate::ffi::{NO_BUFFER, NO_BYTES, bytes, bytes_mut, text};
use crate::sys::*;
use crate::work::Work;

/// Names a key's value or a piece of pool memory during one call. [`Work`] gives its bytes, which
/// start at a multiple of 16.
#[derive(Clone, Copy, Debug)]
pub struct Value<'call> {
    pub(crate) raw: mcas_ado_value_t,
    call: PhantomData<&'call ()>,
}

impl Value<'_> {
    pub(crate) fn new(raw: mcas_ado_value_t) -> Self {
        let call = PhantomData;
        Self { raw, call }
    }
}

/// Names a piece of pool memory for good, so a value can hold it. It is never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemoryId(pub u64);

/// A description of a value that `put_tensor` stored.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TensorInfo {
    /// Its dtype, such as "float32".
    pub dtype: String,
    /// Its extents; none for a scalar.
    pub shape: Vec<usize>,
    /// Where in the value its elements lie, little-endian and in row-major order.
    pub elements: Range<usize>,
}

fn offset_and_length(range: &impl RangeBounds<usize>) -> Result<(u64, u64)> {
    let checked = || {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(before) => before.checked_add(1)?,
            Bound::Unbounded => 0,
        };
        let length = match range.end_bound() {
            Bound::Included(last) => last.checked_add(1)?.checked_sub(start)?,
            Bound::Excluded(end) => end.checked_sub(start)?,
            Bound::Unbounded => return Some((start as u64, MCAS_ADO_TO_END)),
        };
        Some((start as u64, length as u64)).filter(|&(_, length)| length != MCAS_ADO_TO_END)
    };
    let cause = "the range ends before its start, or beyond any value";
    checked().ok_or_else(|| Error::new(ErrorKind::OutOfBounds, cause))
}

/// # Bytes
impl<'call> Work<'call> {
    /// Returns the length of a value.
    pub fn len(&self, value: Value<'call>) -> Result<usize> {
        // SAFETY: the pointer outlasts the callback.
        let len = self.ask(|len| unsafe { (self.host.length)(self.call, value.raw, len) })?;
        Ok(len as usize)
    }

    /// Returns a value for reading, with no copy.
    pub fn read(&self, value: Value<'call>) -> Result<&[u8]> {
        self.read_range(value, ..)
    }

    /// Returns part of a value for reading.
    pub fn read_range(&self, value: Value<'call>, range: impl RangeBounds<usize>) -> Result<&[u8]> {
        let found = self.locate(value, &range)?;
        // SAFETY: the key is locked, and all that changes or moves bytes takes &mut self.
        Ok(unsafe { bytes(found) })
    }

    /// Returns a value for reading and writing.
    pub fn edit(&mut self, value: Value<'call>) -> Result<&mut [u8]> {
        self.edit_range(value, ..)
    }

    /// Returns part of a value for reading and writing. A commit looks only at what was asked for,
    /// so small ranges keep a change to a large value cheap.
    pub fn edit_range(
        &mut self,
        value: Value<'call>,
        range: impl RangeBounds<usize>,
    ) -> Result<&mut [u8]> {
        let found = self.locate_for_edit(value, &range)?;
        // SAFETY: every other slice would borrow self too.
        Ok(unsafe { bytes_mut(found) })
    }

    /// Returns one range for writing and another for reading at once, from one value or two. It
    /// fails with [`ErrorKind::Invalid`] if they overlap.
    pub fn edit_and_read(
        &mut self,
        (edited, edited_range): (Value<'call>, impl RangeBounds<usize>),
        (read, read_range): (Value<'call>, impl RangeBounds<usize>),
    ) -> Result<(&mut [u8], &[u8])> {
        // An edit may move the value, so it comes first.
        let to = self.locate_for_edit(edited, &edited_range)?;
        let from = self.locate(read, &read_range)?;
        let (to_start, from_start) = (to.data.addr() as u64, from.data.addr() as u64);
        if to_start.max(from_start) < (to_start + to.length).min(from_start + from.length) {
            return Err(Error::new(ErrorKind::Invalid, "the two ranges overlap"));
        }
        // SAFETY: they are apart, and every other slice would borrow self too.
        Ok(unsafe { (bytes_mut(to), bytes(from)) })
    }

    /// Cuts a value short or adds zeros.
    pub fn resize(&mut self, value: Value<'call>, len: usize) -> Result<()> {
        // SAFETY: it takes no pointer.
        self.check(unsafe { (self.host.resize)(self.call, value.raw, len as u64) })
    }

    /// Describes a value that `put_tensor` stored.
    pub fn stat_tensor(&self, value: Value<'call>) -> Result<TensorInfo> {
        let mut info = mcas_tensor_info_t {
            struct_size: size_of::<mcas_tensor_info_t>() as u64,
            length: 0,
            rank: 0,
            dtype: [0; 32],
            shape: [0; MCAS_MAX_TENSOR_RANK as usize],
        };
        let stat = self.host.stat_tensor;
        // SAFETY: the pointers outlast the callback.
        let start = self.ask(|start| unsafe { stat(self.call, value.raw, &mut info, start) })?;
        let shape = info.shape.iter().take(info.rank as usize);
        Ok(TensorInfo {
            // SAFETY: the host ends it with a NUL.
            dtype: unsafe { text(info.dtype.as_ptr()) },
            shape: shape.map(|&extent| extent as usize).collect(),
            elements: start as usize..(start + info.length) as usize,
        })
    }

    fn locate(&self, value: Value<'_>, range: &impl RangeBounds<usize>) -> Result<mcas_bytes_t> {
        let ((offset, length), mut found) = (offset_and_length(range)?, NO_BYTES);
        // SAFETY: the pointer outlasts the callback.
        self.check(unsafe { (self.host.read)(self.call, value.raw, offset, length, &mut found) })?;
        Ok(found)
    }

    fn locate_for_edit(
        &mut self,
        value: Value<'_>,
        range: &impl RangeBounds<usize>,
    ) -> Result<mcas_buffer_t> {
        let ((offset, length), mut found) = (offset_and_length(range)?, NO_BUFFER);
        // SAFETY: the pointer outlasts the callback.
        self.check(unsafe { (self.host.edit)(self.call, value.raw, offset, length, &mut found) })?;
        Ok(found)
    }
}
