//! Makes the allocators give freed memory back to the system.

use std::ffi::{c_int, c_long};

use libmimalloc_sys as _;

/// `mi_option_purge_delay`, which has this number in mimalloc 2 and 3.
const PURGE_DELAY: c_int = 15;
const PURGE_DELAY_MS: c_long = 10;

unsafe extern "C" {
    fn mi_option_set_default(option: c_int, value: c_long);
    fn mi_collect(force: bool);
}

/// Has mimalloc give freed memory back to the system within milliseconds. By itself it waits a second, in which a
/// cache can replace all its tables and collections with other entries. `MIMALLOC_PURGE_DELAY` still overrides this.
///
/// Call it before any thread is started.
pub fn return_freed_memory_promptly() {
    // SAFETY: the function takes two integers, ignores an option that it does not know, and only stores the value.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS) };
    // zstd uses the C library's allocator, which keeps large freed blocks unless it is given a fixed threshold.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: the function takes two integers, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10)
    };
}

/// Has mimalloc give back at once what this thread has freed.
pub fn return_freed_memory_now() {
    // SAFETY: any thread may call it at any time, and it touches only memory that is free.
    unsafe { mi_collect(true) }
}
