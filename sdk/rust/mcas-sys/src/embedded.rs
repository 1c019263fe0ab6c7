//! Calls into a library that lies within the program.
//!
//! Cargo gives a dependency no way to set a program's search path, and `cargo install` copies only
//! the program, so a library beside it would be lost. A static one would not do either: a forked
//! child needs a shared library, to load it again.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::{Mutex, OnceLock, PoisonError};

use crate::declarations::Functions;

static IMAGE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libmcasclient.so.1"));
static FUNCTIONS: OnceLock<Functions> = OnceLock::new();

const MFD_CLOEXEC: c_uint = 1;
const RTLD_NOW: c_int = 2;

unsafe extern "C" {
    fn memfd_create(name: *const c_char, flags: c_uint) -> c_int;
    fn dlopen(path: *const c_char, flags: c_int) -> *mut c_void;
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
    fn dlerror() -> *const c_char;
}

macro_rules! functions {
    ($(fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {
        pub(crate) struct Functions {
            $($name: unsafe extern "C" fn($($type),*) $(-> $result)?,)*
        }

        impl Functions {
            pub(crate) fn find(library: &crate::library::Library) -> Result<Self, String> {
                // SAFETY: each field has the type that the header gives its name.
                Ok(unsafe { Self { $($name: library.function(concat!(stringify!($name), "\0"))?,)* } })
            }
        }

        $(#[inline]
        pub unsafe fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the caller keeps the header's rules.
            unsafe { (crate::library::functions().$name)($($argument),*) }
        })*
    };
}

pub(crate) struct Library(*mut c_void);

impl Library {
    fn open() -> Result<Self, String> {
        // SAFETY: the name ends with a NUL.
        let descriptor = unsafe { memfd_create(c"libmcasclient".as_ptr(), MFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(format!("memfd_create: {}", io::Error::last_os_error()));
        }
        // SAFETY: the descriptor is new.
        let mut file = unsafe { File::from_raw_fd(descriptor) };
        file.write_all(IMAGE)
            .map_err(|cause| format!("copying it: {cause}"))?;

        // A debugger opens this path too, and would take "self" for itself.
        let process = fs::read_link("/proc/self").map_err(|cause| format!("/proc: {cause}"))?;
        // For a path that it has seen, dlopen returns what it loaded then. The detour sets this one
        // apart from other people's, and the open descriptor from another copy of this crate's.
        let path = format!("/proc/{}/fd/../fd/{}", process.display(), file.as_raw_fd());
        let path = CString::new(path).map_err(|cause| cause.to_string())?;
        // SAFETY: the path ends with a NUL, and names the library.
        let library = unsafe { dlopen(path.as_ptr(), RTLD_NOW) };
        if library.is_null() {
            // SAFETY: after a failure dlerror has a text, which is this thread's.
            return Err(unsafe { CStr::from_ptr(dlerror()) }
                .to_string_lossy()
                .into());
        }
        std::mem::forget(file);
        Ok(Self(library))
    }

    /// `name` must end with a NUL, and `F` be a pointer to a function of that symbol's type.
    pub(crate) unsafe fn function<F>(&self, name: &str) -> Result<F, String> {
        // SAFETY: the library is never closed.
        let address = unsafe { dlsym(self.0, name.as_ptr().cast()) };
        if address.is_null() {
            let name = name.trim_end_matches('\0');
            return Err(format!("it lacks {name}, so it is older than this crate"));
        }
        // SAFETY: the caller vouches for the type.
        Ok(unsafe { std::mem::transmute_copy(&address) })
    }
}

/// A Go runtime cannot be unloaded, so only a failure to open is tried again.
fn try_functions() -> Result<&'static Functions, String> {
    static LACKING: Mutex<Option<String>> = Mutex::new(None);
    let mut lacking = LACKING.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(functions) = FUNCTIONS.get() {
        return Ok(functions);
    }
    if let Some(cause) = &*lacking {
        return Err(cause.clone());
    }
    let found = Functions::find(&Library::open()?);
    let functions = found.inspect_err(|cause| *lacking = Some(cause.clone()))?;
    Ok(FUNCTIONS.get_or_init(|| functions))
}

pub(crate) fn load() -> Result<(), String> {
    if FUNCTIONS.get().is_some() {
        return Ok(());
    }
    try_functions().map(drop).map_err(|cause| {
        format!(
            "cannot load the embedded libmcasclient ({cause}); \
             the feature `system` uses an installed one instead"
        )
    })
}

#[inline]
pub(crate) fn functions() -> &'static Functions {
    #[cold]
    fn first_call() -> &'static Functions {
        load().unwrap_or_else(|cause| panic!("{cause}"));
        functions()
    }
    FUNCTIONS.get().unwrap_or_else(first_call)
}
