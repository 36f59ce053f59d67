//! A global allocator that gives each very large allocation a mapping of its own.

use std::alloc::{GlobalAlloc, Layout};

/// Wraps the program's allocator, and serves allocations of 256 KiB or more straight from the system.
///
/// Such an allocation then takes no more pages than it needs, grows without being copied, and leaves the process when
/// it is freed, apart from 8 MiB that are kept for reuse. Anywhere but on Linux, the wrapped allocator serves them all.
pub struct MappingAllocator<A>(pub A);

// SAFETY: every call is passed on as it is.
#[cfg(not(target_os = "linux"))]
unsafe impl<A: GlobalAlloc> GlobalAlloc for MappingAllocator<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the same.
        unsafe { self.0.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { self.0.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promises are the same.
        unsafe { self.0.realloc(block, layout, new_size) }
    }
}

#[cfg(target_os = "linux")]
mod linux;
