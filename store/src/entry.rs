//! An entry: one allocation that holds a 32-byte header, the key and the value.

use std::{
    alloc::{self, Layout},
    cell::Cell,
    marker::PhantomData,
    ptr::{self, NonNull},
    slice,
};

pub const MAX_KEY_BYTES: usize = 64 << 10;
pub const MAX_VALUE_BYTES: usize = 64 << 20;

/// An entry's share of its table, which is between half and four fifths full.
const INDEX_BYTES: usize = 16;

// The header's `meta` word, from the lowest bit: stamp, key length, value length, `WIDE`, kind.
pub(crate) const STAMP_MASK: u64 = (1 << 40) - 1;
const KEY_SHIFT: u32 = 40;
const NARROW_KEY_MAX: usize = 127;
const VALUE_SHIFT: u32 = 47;
const NARROW_VALUE_MAX: usize = 511;
/// The lengths do not fit in `meta`, and follow the header as two `u32`s.
const WIDE: u64 = 1 << 56;
const KIND_SHIFT: u32 = 57;
const KIND_MASK: u64 = 0b111;

/// When a key expires, in Unix milliseconds. It is still there at that millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Deadline {
    pub const NEVER: Self = Self(u64::MAX);

    #[inline]
    pub fn has_passed(self, now_ms: u64) -> bool {
        self.0 < now_ms
    }

    pub fn unix_ms(self) -> Option<u64> {
        (self != Self::NEVER).then_some(self.0)
    }
}

/// What a value's bytes stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String = 0,
}

#[repr(C)]
pub(crate) struct Header {
    pub newer: Cell<Option<Pointer>>,
    pub older: Cell<Option<Pointer>>,
    pub deadline: Cell<Deadline>,
    meta: Cell<u64>,
}

/// The bytes that an entry of these lengths counts toward the memory limit.
#[inline]
pub fn footprint_bytes(key_bytes: usize, value_bytes: usize) -> u64 {
    (layout(key_bytes, value_bytes).size() + INDEX_BYTES) as u64
}

#[inline]
fn is_wide(key_bytes: usize, value_bytes: usize) -> bool {
    key_bytes > NARROW_KEY_MAX || value_bytes > NARROW_VALUE_MAX
}

#[inline]
fn key_offset(wide: bool) -> usize {
    size_of::<Header>() + if wide { size_of::<[u32; 2]>() } else { 0 }
}

/// Rounded up to the size classes of common allocators, so that what is counted is what is used.
#[inline]
fn layout(key_bytes: usize, value_bytes: usize) -> Layout {
    let bytes = key_offset(is_wide(key_bytes, value_bytes)) + key_bytes + value_bytes;
    let step = (bytes.next_power_of_two() / 8).clamp(16, 64 << 10);
    Layout::from_size_align((bytes + step - 1) & !(step - 1), align_of::<Header>()).expect("lengths are bounded")
}

/// The address of an entry. The stripe that holds the entry owns it; a `Pointer` proves nothing by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pointer(NonNull<Header>);

impl Pointer {
    pub const DANGLING: Self = Self(NonNull::dangling());

    pub fn allocate(key: &[u8], value: &[u8], deadline: Deadline) -> Self {
        assert!(key.len() <= MAX_KEY_BYTES && value.len() <= MAX_VALUE_BYTES);
        let layout = layout(key.len(), value.len());
        // SAFETY: the layout is never empty, since it includes the header.
        let memory = NonNull::new(unsafe { alloc::alloc(layout) }).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        let pointer = Self(memory.cast());
        let meta = Cell::new((Kind::String as u64) << KIND_SHIFT);
        // SAFETY: the memory is fresh, aligned for the header, and laid out for exactly these lengths.
        unsafe {
            pointer.0.write(Header { newer: None.into(), older: None.into(), deadline: deadline.into(), meta });
            pointer.fill(key, value);
        }
        pointer
    }

    /// Replaces the key and value in place if they need the same size of allocation.
    ///
    /// # Safety
    /// The entry is live, and nothing borrows from it.
    #[inline]
    pub unsafe fn overwrite(self, key: &[u8], value: &[u8]) -> bool {
        assert!(key.len() <= MAX_KEY_BYTES && value.len() <= MAX_VALUE_BYTES);
        // SAFETY: the caller vouches for the entry, and `fill` runs only when the layout is unchanged.
        unsafe {
            let fits = self.entry().footprint_bytes() == footprint_bytes(key.len(), value.len());
            if fits {
                self.fill(key, value);
            }
            fits
        }
    }

    /// # Safety
    /// The header is initialised, the allocation has the layout for these lengths, and nothing borrows from it.
    #[inline]
    unsafe fn fill(self, key: &[u8], value: &[u8]) {
        let wide = is_wide(key.len(), value.len());
        // SAFETY: every write ends within `key_offset + key.len() + value.len()`, which the layout covers.
        unsafe {
            let lengths = if wide {
                self.0.add(1).cast().write([key.len() as u32, value.len() as u32]);
                WIDE
            } else {
                (key.len() as u64) << KEY_SHIFT | (value.len() as u64) << VALUE_SHIFT
            };
            let meta = &self.0.as_ref().meta;
            meta.set(meta.get() & (STAMP_MASK | u64::MAX << KIND_SHIFT) | lengths);
            let data = self.0.cast::<u8>().as_ptr().add(key_offset(wide));
            ptr::copy_nonoverlapping(key.as_ptr(), data, key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), data.add(key.len()), value.len());
        }
    }

    /// # Safety
    /// The entry is live, and no pointer to it is used afterwards.
    #[inline]
    pub unsafe fn free(self) {
        // SAFETY: the lengths in a live entry always give the layout that it was allocated with.
        unsafe {
            let (key_bytes, value_bytes) = self.entry().lengths();
            alloc::dealloc(self.0.as_ptr().cast(), layout(key_bytes, value_bytes));
        }
    }

    /// # Safety
    /// For all of `'a` the entry stays live, is not overwritten, and is used by this thread alone.
    #[inline]
    pub unsafe fn entry<'a>(self) -> Entry<'a> {
        Entry { pointer: self, borrow: PhantomData }
    }

    /// Asks for the cache line that holds the byte `offset` into the entry.
    #[inline]
    pub fn prefetch(self, offset: usize) {
        prefetch(self.0.as_ptr().cast::<u8>().wrapping_add(offset));
    }
}

/// Starts to load an address into the processor's cache. Any address is allowed.
#[inline]
pub(crate) fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// A stored key and its value, borrowed from the store.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(crate) pointer: Pointer,
    borrow: PhantomData<&'a Header>,
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn key(self) -> &'a [u8] {
        &self.data()[..self.lengths().0]
    }

    #[inline]
    pub fn value(self) -> &'a [u8] {
        &self.data()[self.lengths().0..]
    }

    #[inline]
    pub fn deadline(self) -> Deadline {
        self.header().deadline.get()
    }

    pub fn kind(self) -> Kind {
        debug_assert_eq!(self.header().meta.get() >> KIND_SHIFT & KIND_MASK, Kind::String as u64);
        Kind::String
    }

    #[inline]
    pub fn footprint_bytes(self) -> u64 {
        let (key_bytes, value_bytes) = self.lengths();
        footprint_bytes(key_bytes, value_bytes)
    }

    /// The low bits of the tick at which the entry was last used.
    #[inline]
    pub(crate) fn stamp(self) -> u64 {
        self.header().meta.get() & STAMP_MASK
    }

    #[inline]
    pub(crate) fn set_stamp(self, tick: u64) {
        let meta = &self.header().meta;
        meta.set(meta.get() & !STAMP_MASK | tick & STAMP_MASK);
    }

    #[inline]
    pub(crate) fn header(self) -> &'a Header {
        // SAFETY: whoever made this `Entry` promised that it is live for `'a`.
        unsafe { self.pointer.0.as_ref() }
    }

    #[inline]
    fn lengths(self) -> (usize, usize) {
        let meta = self.header().meta.get();
        if meta & WIDE == 0 {
            return ((meta >> KEY_SHIFT) as usize & NARROW_KEY_MAX, (meta >> VALUE_SHIFT) as usize & NARROW_VALUE_MAX);
        }
        // SAFETY: `fill` put the lengths right after the header when it set `WIDE`.
        let [key_bytes, value_bytes] = unsafe { self.pointer.0.add(1).cast::<[u32; 2]>().read() };
        (key_bytes as usize, value_bytes as usize)
    }

    #[inline]
    fn data(self) -> &'a [u8] {
        let (key_bytes, value_bytes) = self.lengths();
        let offset = key_offset(self.header().meta.get() & WIDE != 0);
        // SAFETY: `fill` wrote these bytes, and they do not change during `'a`.
        unsafe { slice::from_raw_parts(self.pointer.0.cast::<u8>().as_ptr().add(offset), key_bytes + value_bytes) }
    }
}
