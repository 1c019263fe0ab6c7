use std::ffi::{CStr, c_void};

use mcas_sys::*;

use crate::error::{Error, Result, check};
use crate::ffi::{c_text, span, span_mut};
use crate::memory::{Destination, Source};
use crate::operation::{Loan, Operation, Started};
use crate::pool::Pool;

/// A type that is one of the tensor dtypes. Implement it for your own `float16` or the like.
///
/// # Safety
///
/// The type must have no padding, and every pattern of bits must be a value of it. That rules out
/// `bool`, whose tensors are read as bytes with [`Pool::get_tensor_direct`].
pub unsafe trait Element: Copy + Default {
    /// The dtype's name.
    const DTYPE: &'static str;
}

macro_rules! elements {
    ($($type:ty => $dtype:literal),*) => {
        // SAFETY: they are plain numbers.
        $(unsafe impl Element for $type {
            const DTYPE: &'static str = $dtype;
        })*
    };
}

elements!(u8 => "uint8", u16 => "uint16", u32 => "uint32", u64 => "uint64", f32 => "float32");
elements!(i8 => "int8", i16 => "int16", i32 => "int32", i64 => "int64", f64 => "float64");

/// A tensor that has been read.
#[derive(Clone, Debug, PartialEq)]
pub struct Tensor<T> {
    /// Its extents; none for a scalar.
    pub shape: Vec<usize>,
    /// Its elements in row-major order.
    pub elements: Vec<T>,
}

/// A description of a stored tensor.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TensorInfo {
    /// Its dtype, such as "float32" or "bfloat16".
    pub dtype: String,
    /// Its extents; none for a scalar.
    pub shape: Vec<usize>,
    /// The length of its elements in bytes.
    pub len: usize,
}

/// The library refuses an extent that this makes negative.
fn extents(shape: &[usize]) -> (*const i64, u64) {
    const { assert!(size_of::<usize>() == size_of::<i64>()) };
    (shape.as_ptr().cast(), shape.len() as u64)
}

/// # Tensors
///
/// Elements are in row-major order. The `_direct` forms take them as bytes in host or device
/// memory, with any dtype that `mcas.h` lists. A read fails with
/// [`TensorMismatch`](crate::ErrorKind::TensorMismatch) unless the dtype and shape are exactly those
/// that are stored, and then leaves the elements alone.
impl Pool {
    /// Stores a tensor as one value.
    pub fn put_tensor<T: Element>(
        &self,
        key: impl AsRef<[u8]>,
        shape: &[usize],
        elements: &[T],
    ) -> Result<()> {
        self.write_tensor(key.as_ref(), T::DTYPE, shape, span(elements))
    }

    /// Returns a tensor of any shape. It asks for that first, so a writer that changes the shape in
    /// between makes it fail.
    pub fn get_tensor<T: Element>(&self, key: impl AsRef<[u8]>) -> Result<Tensor<T>> {
        let TensorInfo { dtype, shape, len } = self.stat_tensor(&key)?;
        if dtype != T::DTYPE {
            let cause = format!("the tensor's dtype is {dtype}, not {}", T::DTYPE);
            return Err(Error::new(MCAS_E_TENSOR_MISMATCH, &cause));
        }
        let (mut elements, count) = (Vec::new(), len / size_of::<T>());
        elements.try_reserve_exact(count).map_err(|_| {
            Error::new(
                MCAS_E_TOO_LARGE,
                &format!("cannot allocate {len} bytes for the tensor"),
            )
        })?;
        elements.resize(count, T::default());
        self.get_tensor_into(key, &shape, &mut elements)?;
        Ok(Tensor { shape, elements })
    }

    /// Moves a tensor's elements straight into yours.
    pub fn get_tensor_into<T: Element>(
        &self,
        key: impl AsRef<[u8]>,
        shape: &[usize],
        elements: &mut [T],
    ) -> Result<()> {
        self.read_tensor(key.as_ref(), T::DTYPE, shape, span_mut(elements))
    }

    /// As [`Pool::put_tensor`].
    pub fn put_tensor_direct(
        &self,
        key: impl AsRef<[u8]>,
        dtype: &str,
        shape: &[usize],
        elements: &(impl Source + ?Sized),
    ) -> Result<()> {
        self.write_tensor(key.as_ref(), dtype, shape, elements.source())
    }

    /// As [`Pool::get_tensor_into`].
    pub fn get_tensor_direct(
        &self,
        key: impl AsRef<[u8]>,
        dtype: &str,
        shape: &[usize],
        elements: &mut (impl Destination + ?Sized),
    ) -> Result<()> {
        self.read_tensor(key.as_ref(), dtype, shape, elements.destination())
    }

    /// Describes a tensor without moving it.
    pub fn stat_tensor(&self, key: impl AsRef<[u8]>) -> Result<TensorInfo> {
        let ((key, key_len), mut info) = (span(key.as_ref()), mcas_tensor_info_t::default());
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_stat_tensor(self.raw(), key, key_len, &mut info) })?;
        let dtype = info.dtype.map(|letter| letter.to_ne_bytes()[0]);
        let dtype = CStr::from_bytes_until_nul(&dtype).unwrap_or_default();
        let shape = info.shape.iter().take(info.rank as usize);
        Ok(TensorInfo {
            dtype: dtype.to_string_lossy().into(),
            shape: shape.map(|&extent| extent as usize).collect(),
            len: info.length as usize,
        })
    }

    /// Starts [`Pool::put_tensor`].
    pub fn async_put_tensor<T, B>(
        &self,
        key: impl AsRef<[u8]>,
        shape: &[usize],
        elements: B,
    ) -> Operation<(Result<()>, B)>
    where
        T: Element,
        B: AsRef<[T]> + Send + 'static,
    {
        let (loan, elements) = Loan::new(elements, |elements| span(B::as_ref(elements)));
        let started = self.start_write_tensor(key.as_ref(), T::DTYPE, shape, elements);
        started.then(|done| (done.outcome, loan.end()))
    }

    /// Starts [`Pool::get_tensor_into`].
    pub fn async_get_tensor_into<T, B>(
        &self,
        key: impl AsRef<[u8]>,
        shape: &[usize],
        elements: B,
    ) -> Operation<(Result<()>, B)>
    where
        T: Element,
        B: AsMut<[T]> + Send + 'static,
    {
        let (loan, elements) = Loan::new(elements, |elements| span_mut(B::as_mut(elements)));
        let started = self.start_read_tensor(key.as_ref(), T::DTYPE, shape, elements);
        started.then(|done| (done.outcome, loan.end()))
    }

    /// Starts [`Pool::put_tensor_direct`].
    pub fn async_put_tensor_direct<B>(
        &self,
        key: impl AsRef<[u8]>,
        dtype: &str,
        shape: &[usize],
        elements: B,
    ) -> Operation<(Result<()>, B)>
    where
        B: Source + Send + 'static,
    {
        let (loan, elements) = Loan::new(elements, |elements| B::source(elements));
        let started = self.start_write_tensor(key.as_ref(), dtype, shape, elements);
        started.then(|done| (done.outcome, loan.end()))
    }

    /// Starts [`Pool::get_tensor_direct`].
    pub fn async_get_tensor_direct<B>(
        &self,
        key: impl AsRef<[u8]>,
        dtype: &str,
        shape: &[usize],
        elements: B,
    ) -> Operation<(Result<()>, B)>
    where
        B: Destination + Send + 'static,
    {
        let (loan, elements) = Loan::new(elements, B::destination);
        let started = self.start_read_tensor(key.as_ref(), dtype, shape, elements);
        started.then(|done| (done.outcome, loan.end()))
    }

    fn write_tensor(
        &self,
        key: &[u8],
        dtype: &str,
        shape: &[usize],
        (data, len): (*const c_void, u64),
    ) -> Result<()> {
        let ((key, key_len), (shape, rank)) = (span(key), extents(shape));
        let dtype = c_text("dtype", dtype)?;
        let (pool, dtype, flags) = (self.raw(), dtype.as_ptr(), self.write_flags);
        // SAFETY: the callers borrow the elements throughout.
        check(unsafe { mcas_put_tensor(pool, key, key_len, dtype, shape, rank, data, len, flags) })
    }

    fn read_tensor(
        &self,
        key: &[u8],
        dtype: &str,
        shape: &[usize],
        (data, len): (*mut c_void, u64),
    ) -> Result<()> {
        let ((key, key_len), (shape, rank)) = (span(key), extents(shape));
        let dtype = c_text("dtype", dtype)?;
        let (pool, dtype) = (self.raw(), dtype.as_ptr());
        // SAFETY: the callers borrow the elements throughout, and those take any bits.
        check(unsafe { mcas_get_tensor(pool, key, key_len, dtype, shape, rank, data, len) })
    }

    fn start_write_tensor(
        &self,
        key: &[u8],
        dtype: &str,
        shape: &[usize],
        (data, len): (*const c_void, u64),
    ) -> Started {
        let ((key, key_len), (shape, rank)) = (span(key), extents(shape));
        match c_text("dtype", dtype) {
            Err(error) => self.refuse(error),
            // SAFETY: the callers lend the elements, and the start copies the rest.
            Ok(dtype) => self.start(|raw| unsafe {
                let (pool, dtype, flags) = (self.raw(), dtype.as_ptr(), self.write_flags);
                mcas_async_put_tensor(
                    pool, key, key_len, dtype, shape, rank, data, len, flags, raw,
                )
            }),
        }
    }

    fn start_read_tensor(
        &self,
        key: &[u8],
        dtype: &str,
        shape: &[usize],
        (data, len): (*mut c_void, u64),
    ) -> Started {
        let ((key, key_len), (shape, rank)) = (span(key), extents(shape));
        match c_text("dtype", dtype) {
            Err(error) => self.refuse(error),
            // SAFETY: the callers lend the elements, and the start copies the rest.
            Ok(dtype) => self.start(|raw| unsafe {
                let (pool, dtype) = (self.raw(), dtype.as_ptr());
                mcas_async_get_tensor(pool, key, key_len, dtype, shape, rank, data, len, raw)
            }),
        }
    }
}
