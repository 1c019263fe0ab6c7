use std::collections::BTreeMap;
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use mcas_sys::*;

use crate::credentials::Credentials;
use crate::error::{Error, Result, check};
use crate::ffi::{self, Block, Handle, array, c_text, span, text};
use crate::pool::{Pool, PoolInfo, PoolOptions};

/// A connection to one shard or several, which any number of threads may use at once.
///
/// Clones share the connection. It ends when the last of them is dropped, and with it the last of
/// its pools, views, registrations and operations.
#[derive(Clone, Debug)]
pub struct Client(Arc<Handle>);

/// How a client reaches its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// Shared memory, on the same host.
    Shm,
    /// RDMA verbs.
    Rdma,
    /// A TCP socket.
    Tcp,
}

/// Ways to connect.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ClientOptions {
    timeout: Option<Duration>,
    credentials: Option<Credentials>,
}

impl ClientOptions {
    /// Returns the options of [`Client::connect`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Bounds each call from its start to its last byte.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Replaces all of the environment's credentials, even if these are empty.
    pub fn credentials(mut self, credentials: Credentials) -> Self {
        self.credentials = Some(credentials);
        self
    }

    /// Connects as [`Client::connect`] does.
    pub fn connect(&self, address: &str) -> Result<Client> {
        let timeout = self.timeout.unwrap_or(Client::DEFAULT_TIMEOUT);
        if timeout.is_zero() {
            return Err(Error::invalid("the timeout must be above zero"));
        }
        ffi::load()?;
        let address = c_text("address", address)?;
        let credentials = self
            .credentials
            .as_ref()
            .map(Credentials::encode)
            .transpose()?;
        let mut options = mcas_connect_options_t::default();
        options.timeout_ms = ffi::milliseconds(timeout);
        options.credentials = credentials.as_ref().map_or(ptr::null(), |c| &c.raw);
        let mut raw = 0;
        // SAFETY: the pointers outlast the call.
        check(unsafe { mcas_connect(address.as_ptr(), &options, &mut raw) })?;
        // SAFETY: it takes only a handle.
        let handle = Handle::new(raw, |raw| unsafe { mcas_disconnect(raw) });
        Ok(Client(Arc::new(handle)))
    }
}

impl Client {
    /// The timeout that [`Client::connect`] sets.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_millis(MCAS_DEFAULT_TIMEOUT_MS);

    /// Connects to `host:port` by the fastest transport that works; `shm://`, `rdma://` or `tcp://`
    /// before it insists on one. If nothing listens there, it fails at once. The credentials are
    /// the environment's; [`ClientOptions`] takes others.
    ///
    /// Several addresses, with commas between them and in any order, make one client of all those
    /// shards. It spreads the pools that it creates over them. One shard must answer.
    pub fn connect(address: &str) -> Result<Self> {
        Self::connect_with_timeout(address, Self::DEFAULT_TIMEOUT)
    }

    /// As [`Client::connect`]. The timeout bounds each call from its start to its last byte.
    pub fn connect_with_timeout(address: &str, timeout: Duration) -> Result<Self> {
        ClientOptions::new().timeout(timeout).connect(address)
    }

    /// Ends the connection now, for all clones and pools. Calls in progress are canceled.
    pub fn close(self) -> Result<()> {
        self.0.close()
    }

    /// Returns the transport in use.
    pub fn transport(&self) -> Result<Transport> {
        let mut name = ptr::null();
        // SAFETY: the pointer outlasts the call.
        check(unsafe { mcas_get_transport(self.raw(), &mut name) })?;
        // SAFETY: the text is static.
        match unsafe { text(name) }.as_str() {
            "shm" => Ok(Transport::Shm),
            "rdma" => Ok(Transport::Rdma),
            "tcp" => Ok(Transport::Tcp),
            other => Err(unknown("transport", other)),
        }
    }

    /// Returns the shard's counters by name.
    pub fn statistics(&self) -> Result<BTreeMap<String, u64>> {
        let (mut counters, mut count) = (ptr::null_mut(), 0);
        // SAFETY: the call allocates the array and its names as one block, which is freed last.
        unsafe {
            check(mcas_get_statistics(self.raw(), &mut counters, &mut count))?;
            let _block = Block(counters.cast());
            let counters = array(counters, count).iter();
            Ok(counters.map(|c| (text(c.name), c.value)).collect())
        }
    }

    /// Creates a pool of `size` bytes, rounded up to a multiple of 32 MiB, or opens it as it is.
    pub fn create_pool(&self, name: impl AsRef<[u8]>, size: u64) -> Result<Pool> {
        PoolOptions::new().create(self, name, size)
    }

    /// Opens a pool that exists. [`PoolOptions`] has other ways.
    pub fn open_pool(&self, name: impl AsRef<[u8]>) -> Result<Pool> {
        PoolOptions::new().open(self, name)
    }

    /// Wipes and removes a pool, unless any client has it open.
    pub fn delete_pool(&self, name: impl AsRef<[u8]>) -> Result<()> {
        let (name, length) = span(name.as_ref());
        // SAFETY: the name outlasts the call.
        check(unsafe { mcas_delete_pool(self.raw(), name, length) })
    }

    /// Describes the shard's pools, in the order of their names.
    pub fn list_pools(&self) -> Result<Vec<PoolInfo>> {
        let (mut pools, mut count) = (ptr::null_mut(), 0);
        // SAFETY: the call allocates all the descriptions as one block, which is freed last.
        unsafe {
            check(mcas_list_pools(self.raw(), &mut pools, &mut count))?;
            let _block = Block(pools.cast());
            let pools = array(pools, count).iter();
            Ok(pools.map(|&info| PoolInfo::copy(&*info)).collect())
        }
    }

    #[inline]
    pub(crate) fn raw(&self) -> mcas_client_t {
        self.0.raw
    }
}

pub(crate) fn unknown(what: &str, name: &str) -> Error {
    let cause = format!("the library's {what} {name:?} is newer than this crate");
    Error::new(MCAS_E_VERSION_MISMATCH, &cause)
}
