//! The upcalls.

use std::collections::BTreeMap;
use std::ffi::{CString, c_char, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;

use crate::error::{Error, Result};
use crate::ffi::{array, bytes, text};
use crate::sys::*;
use crate::work::Work;

/// Serves one pool, as one layer. Its methods are called one at a time, on any thread.
///
/// A panic in `launch` or `do_work` becomes that call's error, and the plugin goes on with its state
/// as the panic left it. With `panic = "abort"` the call fails as a crash, and the host restarts.
pub trait Plugin: Sized + Send + 'static {
    /// The pool's host has started. An error fails the calls that were waiting for that.
    fn launch(launch: &Launch) -> Result<Self>;

    /// Serves a call or a signal. An error stops the layers that follow, and reaches the caller.
    fn do_work(&mut self, work: &mut Work) -> Result<()>;

    /// A server has joined or left the cluster. `sender` is its name, and `message` its shards'
    /// addresses with commas between. `kind` is "join", "leave" or "fail"; ignore any other.
    fn cluster_event(&mut self, sender: &str, kind: &str, message: &str) {
        _ = (sender, kind, message);
    }

    /// The pool is about to be deleted.
    fn pool_deleted(&mut self) {}

    /// The host is about to end in good order. By default this only drops the plugin.
    fn shutdown(self) {}
}

/// Makes a [`Plugin`] the one that this library provides.
#[macro_export]
macro_rules! export {
    ($plugin:ty) => {
        #[doc(hidden)]
        #[unsafe(no_mangle)]
        pub extern "C" fn mcas_ado_plugin() -> *const ::std::ffi::c_void {
            $crate::describe::<$plugin>()
        }
    };
}

/// What a plugin is told at its start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Launch {
    /// The plugin's pool.
    pub pool: PoolInfo,
    /// The shard's `ado_params`.
    pub params: BTreeMap<String, String>,
    /// The plugin's place in `ado_plugins`, from 0.
    pub layer: usize,
}

/// A description of the plugin's pool.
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
    /// The worst that a commit survives: "power", "process" or "nothing".
    pub survives: String,
    /// Whether it is a cache pool.
    pub evict: bool,
    /// Among how many partitions it is divided, or 0 for a plain pool.
    pub partitions: u64,
    /// How many copies each partition has, or 0 if it is not replicated.
    pub replicas: u64,
}

impl PoolInfo {
    /// `info` must be as the host made it.
    pub(crate) unsafe fn copy(info: *const mcas_pool_info_t) -> Self {
        // SAFETY: so its pointers are valid. The host's struct may be shorter than the declared
        // one, so no reference to the whole is made.
        unsafe {
            Self {
                name: bytes((*info).name).into(),
                size: (*info).size,
                used: (*info).used,
                count: (*info).count,
                backend: text((*info).backend),
                medium: text((*info).medium),
                survives: text((*info).survives),
                evict: (*info).evict != 0,
                partitions: (*info).partitions,
                replicas: (*info).replicas,
            }
        }
    }
}

/// Returns the `mcas_ado_plugin_t` of `P`.
pub fn describe<P: Plugin>() -> *const c_void {
    let described: &'static mcas_ado_plugin_t = &const {
        mcas_ado_plugin_t {
            struct_size: size_of::<mcas_ado_plugin_t>() as u64,
            abi_version: MCAS_ADO_ABI_VERSION as u64,
            launch: launch::<P>,
            do_work: do_work::<P>,
            cluster_event: cluster_event::<P>,
            pool_deleted: pool_deleted::<P>,
            shutdown: shutdown::<P>,
        }
    };
    ptr::from_ref(described).cast()
}

/// The panic hook has logged a panic already, so an upcall with no caller can ignore the result.
fn guard<T>(upcall: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(upcall)).unwrap_or_else(|panic| Err(Error::of_panic(&*panic)))
}

fn notify(upcall: impl FnOnce()) {
    _ = guard(|| {
        upcall();
        Ok(())
    });
}

/// `host` and `call` must be those of the current upcall.
unsafe fn fail(
    host: *const mcas_ado_host_t,
    call: mcas_ado_call_t,
    error: &Error,
) -> mcas_status_t {
    let cause = CString::new(error.cause.replace('\0', "\\0")).unwrap_or_default();
    // SAFETY: the host copies the text.
    unsafe { ((*host).fail)(call, error.status, cause.as_ptr()) }
}

unsafe extern "C" fn launch<P: Plugin>(
    given: *const mcas_ado_launch_t,
    state: *mut *mut c_void,
) -> mcas_status_t {
    // SAFETY: what the host gives lasts until this returns.
    unsafe {
        let given = &*given;
        let string = |raw| String::from_utf8_lossy(bytes(raw)).into_owned();
        let params = array(given.params, given.param_count).iter();
        let facts = Launch {
            pool: PoolInfo::copy(given.pool),
            params: params.map(|p| (string(p.name), string(p.value))).collect(),
            layer: given.layer as usize,
        };
        match guard(|| P::launch(&facts)) {
            Ok(plugin) => *state = Box::into_raw(Box::new(plugin)).cast(),
            Err(error) => return fail(given.host, given.call, &error),
        }
    }
    MCAS_OK
}

unsafe extern "C" fn do_work<P: Plugin>(
    state: *mut c_void,
    given: *const mcas_ado_work_t,
) -> mcas_status_t {
    // SAFETY: the state is from launch, upcalls come one at a time, and the work ends with this one.
    unsafe {
        let (plugin, mut work) = (&mut *state.cast::<P>(), Work::new(&*given));
        match guard(|| plugin.do_work(&mut work)) {
            Ok(()) if work.erases_target => MCAS_ADO_ERASE_TARGET,
            Ok(()) => MCAS_OK,
            Err(error) => fail((*given).host, (*given).call, &error),
        }
    }
}

unsafe extern "C" fn cluster_event<P: Plugin>(
    state: *mut c_void,
    sender: *const c_char,
    kind: *const c_char,
    message: *const c_char,
) {
    // SAFETY: the state is from launch, and the texts last until this returns.
    let (plugin, texts) = unsafe {
        (
            &mut *state.cast::<P>(),
            [sender, kind, message].map(|t| text(t)),
        )
    };
    notify(|| plugin.cluster_event(&texts[0], &texts[1], &texts[2]));
}

unsafe extern "C" fn pool_deleted<P: Plugin>(state: *mut c_void) {
    // SAFETY: the state is from launch.
    let plugin = unsafe { &mut *state.cast::<P>() };
    notify(|| plugin.pool_deleted());
}

unsafe extern "C" fn shutdown<P: Plugin>(state: *mut c_void) {
    // SAFETY: the state is from launch, and this is the last upcall.
    let plugin = unsafe { Box::from_raw(state.cast::<P>()) };
    notify(|| plugin.shutdown());
}
