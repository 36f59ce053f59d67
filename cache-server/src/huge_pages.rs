//! Transparent huge pages make a large cache faster, but would double the memory of an empty one. So the program starts
//! without them, and allows them once it has grown, if its memory limit has room for them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ringcache_node::state::Reading;
use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

const LARGE_BYTES: u64 = 48 << 20;
/// Each thread has pages of its own for each size of block, and a huge page is resident whole however little is in use.
const WASTED_BYTES_PER_THREAD: u64 = 16 << 20;

static POSTPONED: AtomicBool = AtomicBool::new(false);

/// If the parent process has forbidden huge pages, they stay so.
pub extern "C" fn postpone() {
    if transparent_huge_pages_are_disabled() == Ok(false) {
        POSTPONED.store(disable_transparent_huge_pages(true).is_ok(), Relaxed);
    }
}

pub(crate) fn allow_if_large(Reading { resident_bytes, limit_bytes }: Reading, threads: usize) {
    let has_room = threads as u64 * WASTED_BYTES_PER_THREAD <= limit_bytes / 8;
    let is_unwanted = || std::env::var_os("MIMALLOC_ALLOW_THP").is_some_and(|allowed| allowed == "0");
    if resident_bytes > LARGE_BYTES && has_room && POSTPONED.swap(false, Relaxed) && !is_unwanted() {
        disable_transparent_huge_pages(false).ok();
    }
}
