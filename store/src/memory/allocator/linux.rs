//! The mappings behind [`MappingAllocator`].

use std::{
    ptr::{self, NonNull},
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use super::{GlobalAlloc, Layout, MappingAllocator};
use crate::memory::MAX_PACKED_BYTES;

/// Half of the kernel's usual limit for a process. Past it, the wrapped allocator serves large blocks too.
const MAX_MAPPINGS: usize = 32_000;
/// Such a block starts this far into its allocation. That tells it from a mapping, which starts on a page.
const OFFSET: usize = 64;
/// Freed mappings are kept up to this size in all, since using one again saves a fault for each page.
const MAX_SPARE_BYTES: usize = 8 << 20;

static MAPPINGS: AtomicUsize = AtomicUsize::new(0);
/// The standard mutex never allocates.
static SPARE: Mutex<[Option<Mapped>; 16]> = Mutex::new([const { None }; 16]);

/// An anonymous mapping that belongs to its holder.
struct Mapped {
    start: NonNull<u8>,
    bytes: usize,
}

// SAFETY: it is plain bytes, and nothing but its holder refers to them.
unsafe impl Send for Mapped {}

impl Mapped {
    /// Full of zeros.
    fn new(bytes: usize) -> Option<Self> {
        if MAPPINGS.load(Relaxed) >= MAX_MAPPINGS {
            return None;
        }
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: the kernel chooses an address that is not in use.
        let start = checked(unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) })?;
        // SAFETY: the range is the new mapping, and the advice only makes its faults fewer.
        unsafe { libc::madvise(start.as_ptr().cast(), bytes, libc::MADV_HUGEPAGE) };
        MAPPINGS.fetch_add(1, Relaxed);
        Some(Self { start, bytes })
    }

    /// The spare mapping that is nearest in size, made to fit.
    fn reused(bytes: usize) -> Option<Self> {
        let distance = |spare: &Option<Self>| spare.as_ref().map_or(usize::MAX, |spare| spare.bytes.abs_diff(bytes));
        let mut nearest = SPARE.lock().ok()?.iter_mut().min_by_key(|spare| distance(spare))?.take()?;
        nearest.resize(bytes).then_some(nearest)
    }

    /// Keeps the contents, which may move. Returns whether it did; if not, nothing has changed.
    fn resize(&mut self, bytes: usize) -> bool {
        if bytes == self.bytes {
            return true;
        }
        // SAFETY: the range is this mapping, and `&mut self` shows that nothing refers to its old address.
        let moved =
            checked(unsafe { libc::mremap(self.start.as_ptr().cast(), self.bytes, bytes, libc::MREMAP_MAYMOVE) });
        moved.inspect(|&start| (self.start, self.bytes) = (start, bytes)).is_some()
    }

    fn keep_or_drop(self) {
        if let Ok(mut spare) = SPARE.lock()
            && spare.iter().flatten().map(|spare| spare.bytes).sum::<usize>() + self.bytes <= MAX_SPARE_BYTES
            && let Some(free) = spare.iter_mut().find(|spare| spare.is_none())
        {
            *free = Some(self);
        }
    }

    fn into_block(self) -> *mut u8 {
        std::mem::ManuallyDrop::new(self).start.as_ptr()
    }

    /// Takes a large block back, if it is a mapping.
    ///
    /// # Safety
    /// The block is live, and this allocator gave it out for a large layout of this size.
    unsafe fn from_block(block: *mut u8, bytes: usize) -> Option<Self> {
        NonNull::new(block).filter(|_| block.addr().is_multiple_of(2 * OFFSET)).map(|start| Self { start, bytes })
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, and nothing refers to it any more.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.bytes) };
        MAPPINGS.fetch_sub(1, Relaxed);
    }
}

fn checked(start: *mut libc::c_void) -> Option<NonNull<u8>> {
    NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)
}

#[inline]
fn is_large(bytes: usize, align: usize) -> bool {
    bytes > MAX_PACKED_BYTES && align <= OFFSET
}

/// The wrapped allocator's layout for a large block.
fn with_offset(bytes: usize) -> Option<Layout> {
    Layout::from_size_align(bytes + OFFSET, 2 * OFFSET).ok()
}

impl<A: GlobalAlloc> MappingAllocator<A> {
    #[cold]
    fn alloc_large(&self, bytes: usize, zeroed: bool) -> *mut u8 {
        let reused = if zeroed { None } else { Mapped::reused(bytes) };
        reused.or_else(|| Mapped::new(bytes)).map_or_else(|| self.alloc_unmapped(bytes), Mapped::into_block)
    }

    fn alloc_unmapped(&self, bytes: usize) -> *mut u8 {
        // SAFETY: the layout's size is not zero.
        let start = with_offset(bytes).and_then(|layout| NonNull::new(unsafe { self.0.alloc_zeroed(layout) }));
        start.map_or(ptr::null_mut(), |start| start.as_ptr().wrapping_add(OFFSET))
    }

    /// # Safety
    /// As for [`Mapped::from_block`].
    #[cold]
    unsafe fn dealloc_large(&self, block: *mut u8, bytes: usize) {
        // SAFETY: a large block that is no mapping came from `alloc_unmapped`, with this layout and offset.
        unsafe {
            match Mapped::from_block(block, bytes) {
                Some(mapped) => mapped.keep_or_drop(),
                None => with_offset(bytes).into_iter().for_each(|layout| self.0.dealloc(block.sub(OFFSET), layout)),
            }
        }
    }

    /// # Safety
    /// As for [`GlobalAlloc::realloc`].
    #[cold]
    unsafe fn realloc_large(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the block is live and has this layout, the caller promises that the new layout is valid, and two live
        // blocks never overlap.
        unsafe {
            if is_large(layout.size().min(new_size), layout.align())
                && let Some(mut mapped) = Mapped::from_block(block, layout.size())
            {
                let is_resized = mapped.resize(new_size);
                let block = mapped.into_block();
                if is_resized {
                    return block;
                }
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

// SAFETY: a layout alone says whether a block is large, so each block goes back to where it came from. A large block is
// aligned to `OFFSET` at least, is as long as was asked, and belongs to nobody else.
unsafe impl<A: GlobalAlloc> GlobalAlloc for MappingAllocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match is_large(layout.size(), layout.align()) {
            true => self.alloc_large(layout.size(), false),
            // SAFETY: the caller's promises are the same.
            false => unsafe { self.0.alloc(layout) },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match is_large(layout.size(), layout.align()) {
            true => self.alloc_large(layout.size(), true),
            // SAFETY: the caller's promises are the same.
            false => unsafe { self.0.alloc_zeroed(layout) },
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller promises that the block is live and has this layout.
        unsafe {
            match is_large(layout.size(), layout.align()) {
                true => self.dealloc_large(block, layout.size()),
                false => self.0.dealloc(block, layout),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promises are the same.
        unsafe {
            match is_large(layout.size().max(new_size), layout.align()) {
                true => self.realloc_large(block, layout, new_size),
                false => self.0.realloc(block, layout, new_size),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::System;

    use super::*;

    #[test]
    fn a_block_keeps_its_bytes_as_it_passes_between_the_mappings_and_the_wrapped_allocator() {
        let (allocator, mut bytes) = (MappingAllocator(System), 600_000);
        let layout = |bytes| Layout::from_size_align(bytes, 64).unwrap();
        let mut block = allocator.alloc_unmapped(bytes);
        // SAFETY: each call is given the live block and the size that it has.
        unsafe {
            for (new_bytes, byte) in [700_001, 9 << 20, 600_000, MAX_PACKED_BYTES, 100, 3 << 20].into_iter().zip(1..) {
                block.write_bytes(byte, bytes);
                block = allocator.realloc(block, layout(bytes), new_bytes);
                assert!(std::slice::from_raw_parts(block, bytes.min(new_bytes)).iter().all(|&kept| kept == byte));
                bytes = new_bytes;
            }
            allocator.dealloc(block, layout(bytes));
            let zeroed = allocator.alloc_zeroed(layout(bytes));
            assert!(std::slice::from_raw_parts(zeroed, bytes).iter().all(|&byte| byte == 0));
            allocator.dealloc(zeroed, layout(bytes));
        }
    }
}
