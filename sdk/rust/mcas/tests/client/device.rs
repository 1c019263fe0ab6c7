//! GPU memory, from the stand-in CUDA driver. It faults if the CPU touches that memory.

use std::ffi::{CStr, CString, c_char, c_void};
use std::process::Command;
use std::{fs, mem, ptr};

use mcas::{DeviceMemory, ErrorKind, Route, RoutePolicy};
use mcas_testing::{Folder, pattern, repository, run};

use crate::{MIB, assert_fails, on_each_transport};

const RTLD_NOW: i32 = 2;

unsafe extern "C" {
    fn dlopen(path: *const c_char, flags: i32) -> *mut c_void;
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
}

/// Returns device memory that is never freed.
fn allocate(size: usize) -> *mut c_void {
    let folder = Folder::default();
    run(Command::new(repository().join("internal/gpu/standin/build.sh")).arg(&*folder));
    let path = CString::new(folder.join("libcuda.so.1").to_str().unwrap()).unwrap();
    let (mut context, mut memory) = (0_usize, ptr::null_mut());
    // SAFETY: each of these functions takes at most two words, and returns a status.
    unsafe {
        let driver = dlopen(path.as_ptr(), RTLD_NOW);
        assert!(!driver.is_null());
        let call = |name: &CStr, first: usize, second: usize| {
            let function: Option<extern "C" fn(usize, usize) -> i32> =
                mem::transmute(dlsym(driver, name.as_ptr()));
            assert_eq!(function.unwrap()(first, second), 0, "{name:?}");
        };
        call(c"cuInit", 0, 0);
        call(c"cuDevicePrimaryCtxRetain", &raw mut context as usize, 0);
        call(c"cuCtxSetCurrent", context, 0);
        call(c"cuMemAlloc_v2", &raw mut memory as usize, size);
    }
    memory
}

#[test]
fn values_pass_through_device_memory() {
    let start = allocate(2 * MIB);
    // SAFETY: the memory stays, and each result is gone before the next.
    let take = |len| unsafe { DeviceMemory::from_raw(start, len) };
    on_each_transport(|_, pool| {
        let register = |policy| pool.client().register_direct_memory(take(2 * MIB)?, policy);
        assert_fails(
            register(RoutePolicy::RequireDirect),
            ErrorKind::NotSupported,
        );
        let memory = register(RoutePolicy::Any).unwrap();
        assert_eq!(memory.route().unwrap(), Route::Copy);

        let value = pattern(2 * MIB);
        pool.put("in", &value).unwrap();
        let (length, mut memory) = pool.async_get_direct("in", memory).wait();
        assert_eq!(length.unwrap(), value.len());
        let (head, tail) = memory.memory().split_at(1000);
        pool.put_gather("out", &[tail, head]).unwrap();
        assert!(pool.get("out").unwrap() == [&value[1000..], &value[..1000]].concat());
    });
}

#[test]
fn other_memory_is_not_taken_for_a_devices() {
    let mut host = [0_u8; 8];
    // SAFETY: the memory outlasts the result.
    let taken = unsafe { DeviceMemory::from_raw(host.as_mut_ptr().cast(), host.len()) };
    assert_fails(taken, ErrorKind::Invalid);

    on_each_transport(|_, pool| {
        let file = fs::File::open("/dev/null").unwrap();
        // SAFETY: no call is made on the result.
        let taken = unsafe {
            pool.client()
                .register_dma_buf(&file, 0, 8, RoutePolicy::Any)
        };
        assert!(
            assert_fails(taken, ErrorKind::Invalid)
                .to_string()
                .contains("dma-buf")
        );
    });
}
