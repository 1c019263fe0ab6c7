use std::mem::offset_of;
use std::ptr;
use std::sync::Arc;

use mcas_sys::*;

use crate::client::Client;
use crate::error::{Error, Result, check};
use crate::ffi::{Block, Handle, array, c_text, span, text};

/// An open pool, which any number of threads may use at once.
///
/// Clones share it. It closes when the last of them is dropped, and the last of its views and
/// operations.
#[derive(Clone, Debug)]
pub struct Pool {
    shared: Arc<Shared>,
    pub(crate) write_flags: u64,
}

#[derive(Debug)]
struct Shared {
    handle: Handle,
    client: Client,
    name: Box<[u8]>,
}

/// How to create or open a pool.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct PoolOptions {
    read_only: bool,
    create_only: bool,
    evict: bool,
    verify: bool,
    expected_count: u64,
    partitions: u64,
    replicas: u64,
    min_replicas: u64,
}

impl PoolOptions {
    /// Returns the options of [`Client::create_pool`] and [`Client::open_pool`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes writes fail with [`ReadOnly`](crate::ErrorKind::ReadOnly).
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Has the server check a value against its checksum at every read. A damaged one gives
    /// [`Corrupt`](crate::ErrorKind::Corrupt).
    pub fn verify(self, verify: bool) -> Self {
        Self { verify, ..self }
    }

    /// Makes [`create`](Self::create) refuse a pool that exists.
    pub fn create_only(mut self, create_only: bool) -> Self {
        self.create_only = create_only;
        self
    }

    /// Gives a new pool's table room for this many keys. It grows by itself in any case.
    pub fn expected_count(mut self, count: u64) -> Self {
        self.expected_count = count;
        self
    }

    /// Makes a new pool a cache: when it is full, the least recently used keys go. Then
    /// [`create`](Self::create) refuses a pool that exists and is no cache.
    pub fn evict(self, evict: bool) -> Self {
        Self { evict, ..self }
    }

    /// Divides a new pool's keys and size among this many partitions. 0 means the default.
    pub fn partitions(self, partitions: u64) -> Self {
        Self { partitions, ..self }
    }

    /// Keeps this many copies of each partition of a new pool in a cluster. With two or more,
    /// [`create`](Self::create) refuses a cache, and a pool that exists and is not replicated.
    pub fn replicas(self, replicas: u64) -> Self {
        Self { replicas, ..self }
    }

    /// Makes a new pool's writes wait, and then give [`Timeout`](crate::ErrorKind::Timeout), while
    /// their partition has fewer current copies than this. It is at most
    /// [`replicas`](Self::replicas), and 0 means 1. [`create`](Self::create) refuses a pool that
    /// exists with a lower number.
    pub fn min_replicas(mut self, min_replicas: u64) -> Self {
        self.min_replicas = min_replicas;
        self
    }

    /// As [`Client::create_pool`].
    pub fn create(self, client: &Client, name: impl AsRef<[u8]>, size: u64) -> Result<Pool> {
        let name = name.as_ref();
        let (start, length) = span(name);
        let (count, flags) = (self.expected_count, self.flags());
        let mut layout = mcas_pool_options_t::default();
        (layout.partitions, layout.replicas) = (self.partitions, self.replicas);
        layout.min_replicas = self.min_replicas;
        // SAFETY: the pointers outlast the call.
        Pool::new(client, name, |raw| unsafe {
            mcas_create_pool_with(
                client.raw(),
                start,
                length,
                size,
                count,
                flags,
                &layout,
                raw,
            )
        })
    }

    /// As [`Client::open_pool`]. Any option but [`read_only`](Self::read_only) and
    /// [`verify`](Self::verify) is refused.
    pub fn open(self, client: &Client, name: impl AsRef<[u8]>) -> Result<Pool> {
        let counts = [
            self.expected_count,
            self.partitions,
            self.replicas,
            self.min_replicas,
        ];
        if counts != [0; 4] {
            let cause = "only creating a pool takes an expected count, partitions, replicas or min_replicas";
            return Err(Error::invalid(cause));
        }
        let name = name.as_ref();
        let (start, length) = span(name);
        // SAFETY: the pointers outlast the call.
        Pool::new(client, name, |raw| unsafe {
            mcas_open_pool(client.raw(), start, length, self.flags(), raw)
        })
    }

    fn flags(self) -> u32 {
        (u32::from(self.read_only) * MCAS_READ_ONLY)
            | (u32::from(self.create_only) * MCAS_CREATE_ONLY)
            | (u32::from(self.evict) * MCAS_EVICT)
            | (u32::from(self.verify) * MCAS_VERIFY)
    }
}

/// A description of a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolInfo {
    /// Its name.
    pub name: Vec<u8>,
    /// Its size in bytes.
    pub size: u64,
    /// The bytes that values, keys and the table use.
    pub used: u64,
    /// The number of keys.
    pub count: u64,
    /// "hstore", "hstore-cc" or "mapstore".
    pub backend: String,
    /// "file", "tmpfs", "fsdax", "devdax" or "dram".
    pub medium: String,
    /// The worst that a write survives: "power", "process" or "nothing".
    pub survives: String,
    /// Why it cannot be opened or takes no writes.
    pub fault: Option<String>,
    /// Whether it is a cache pool.
    pub evict: bool,
    /// Among how many partitions it is divided, or 0 for a plain pool.
    pub partitions: u64,
    /// How many copies each partition has, or 0 if it is not replicated.
    pub replicas: u64,
    /// How many current copies a write needs, or 0 if it is not replicated.
    pub min_replicas: u64,
    /// Why it is less safe than it should be.
    pub degraded: Option<String>,
    /// The number of values that are known to be damaged.
    pub damaged: u64,
}

impl PoolInfo {
    /// `info` must be as the library made it.
    pub(crate) unsafe fn copy(info: &mcas_pool_info_t) -> Self {
        // SAFETY: so its pointers are valid.
        unsafe {
            // A library that is linked, rather than embedded, may be older than this crate.
            let has_health = info.struct_size > offset_of!(mcas_pool_info_t, damaged) as u64;
            let (min_replicas, degraded, damaged) = if has_health {
                (info.min_replicas, text(info.degraded), info.damaged)
            } else {
                Default::default()
            };
            Self {
                name: array(info.name.data.cast(), info.name.length).to_vec(),
                size: info.size,
                used: info.used,
                count: info.count,
                backend: text(info.backend),
                medium: text(info.medium),
                survives: text(info.survives),
                fault: Some(text(info.fault)).filter(|fault| !fault.is_empty()),
                evict: info.evict != 0,
                partitions: info.partitions,
                replicas: info.replicas,
                min_replicas,
                degraded: Some(degraded).filter(|why| !why.is_empty()),
                damaged,
            }
        }
    }
}

/// One number about a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u32)]
pub enum PoolAttribute {
    /// The number of keys.
    Count = MCAS_ATTRIBUTE_COUNT,
    /// Always 1.
    AutoHashtableExpansion = MCAS_ATTRIBUTE_AUTO_HASHTABLE_EXPANSION,
    /// The share in use, rounded up.
    PercentUsed = MCAS_ATTRIBUTE_PERCENT_USED,
    /// 1 for DRAM or tmpfs, 2 for device DAX, 3 for fs DAX, 4 for a file.
    MemoryType = MCAS_ATTRIBUTE_MEMORY_TYPE,
    /// The size in bytes.
    MemorySize = MCAS_ATTRIBUTE_MEMORY_SIZE,
}

impl Pool {
    fn new(
        client: &Client,
        name: &[u8],
        open: impl FnOnce(&mut u64) -> mcas_status_t,
    ) -> Result<Self> {
        let mut raw = 0;
        check(open(&mut raw))?;
        // SAFETY: it takes only a handle.
        let handle = Handle::new(raw, |raw| unsafe { mcas_close_pool(raw) });
        let (client, name) = (client.clone(), name.into());
        Ok(Self {
            shared: Arc::new(Shared {
                handle,
                client,
                name,
            }),
            write_flags: 0,
        })
    }

    /// Closes the pool now, for all clones. Open views keep it open until they end.
    pub fn close(self) -> Result<()> {
        self.shared.handle.close()
    }

    /// Returns its name.
    pub fn name(&self) -> &[u8] {
        &self.shared.name
    }

    /// Returns the client that opened it.
    pub fn client(&self) -> &Client {
        &self.shared.client
    }

    /// Returns a clone whose puts and renames fail with [`KeyExists`](crate::ErrorKind::KeyExists)
    /// instead of replacing a value: `pool.dont_stomp().put(key, value)`.
    ///
    /// Writes to a range and invocations are not affected.
    #[must_use]
    pub fn dont_stomp(&self) -> Self {
        self.with_write_flags(self.write_flags | MCAS_DONT_STOMP)
    }

    pub(crate) fn with_write_flags(&self, write_flags: u64) -> Self {
        Self {
            write_flags,
            ..self.clone()
        }
    }

    /// Enlarges the pool to `size` bytes while it is in use.
    pub fn grow(&self, size: u64) -> Result<()> {
        // SAFETY: it takes no pointer.
        check(unsafe { mcas_grow_pool(self.raw(), size) })
    }

    /// Applies a setting: "AddIndex::VolatileTree" builds the ordered index now instead of at the
    /// first search, and "RemoveIndex::" frees it.
    pub fn configure(&self, setting: &str) -> Result<()> {
        let setting = c_text("setting", setting)?;
        // SAFETY: the text outlasts the call.
        check(unsafe { mcas_configure_pool(self.raw(), setting.as_ptr()) })
    }

    /// Describes the pool.
    pub fn info(&self) -> Result<PoolInfo> {
        let mut info = ptr::null_mut();
        // SAFETY: the call allocates the description as one block, which is freed last.
        unsafe {
            check(mcas_get_pool_info(self.raw(), &mut info))?;
            let _block = Block(info.cast());
            Ok(PoolInfo::copy(&*info))
        }
    }

    /// Returns the number of keys.
    pub fn count(&self) -> Result<u64> {
        let mut count = 0;
        // SAFETY: the pointer outlasts the call.
        check(unsafe { mcas_count(self.raw(), &mut count) }).map(|()| count)
    }

    /// Returns one number about the pool.
    pub fn attribute(&self, attribute: PoolAttribute) -> Result<u64> {
        self.get_attribute(attribute as u32, &[])
    }

    pub(crate) fn get_attribute(&self, attribute: u32, key: &[u8]) -> Result<u64> {
        let ((key, length), mut value) = (span(key), 0);
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_get_attributes(self.raw(), attribute, key, length, &mut value) })?;
        Ok(value)
    }

    #[inline]
    pub(crate) fn raw(&self) -> mcas_pool_t {
        self.shared.handle.raw
    }
}
