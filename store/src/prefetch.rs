//! Asks the processor to load memory before it is read.
//!
//! The benchmark's `store` table has the rate of lookups with and without it.

#![allow(unsafe_code)]

/// Takes addresses whose memory will soon be read. Any address is allowed.
pub(crate) trait Prefetcher {
    fn want(&mut self, address: *const u8);
}

/// Asks for each address as it comes.
pub(crate) struct AtOnce;

impl Prefetcher for AtOnce {
    #[inline(always)]
    fn want(&mut self, address: *const u8) {
        prefetch(address);
    }
}

/// Keeps addresses until [`Deferred::flush`], for when each is found under a lock.
///
/// Taking or releasing a lock waits until the addresses before it have been translated. In a large cache nearly every
/// translation is a walk through the page tables, and the processor does several of those at once only if no lock is
/// between them.
pub(crate) struct Deferred {
    addresses: [*const u8; Self::CAPACITY],
    len: usize,
}

impl Deferred {
    /// Further addresses take the places of the first.
    pub const CAPACITY: usize = 128;

    #[inline]
    pub fn new() -> Self {
        Self { addresses: [std::ptr::null(); Self::CAPACITY], len: 0 }
    }

    #[inline]
    pub fn flush(&mut self) {
        self.addresses.iter().take(std::mem::take(&mut self.len)).for_each(|&address| prefetch(address));
    }
}

impl Prefetcher for Deferred {
    #[inline(always)]
    fn want(&mut self, address: *const u8) {
        self.addresses[self.len % Self::CAPACITY] = address;
        self.len += 1;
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
