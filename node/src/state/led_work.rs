//! The work across shards that this node is leading. A node that stops finishes it first, or some shards would have
//! their part of it and others not.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// Counts the attempts that hold keys or are writing to them.
#[derive(Default)]
pub struct LedWork {
    under_way: AtomicUsize,
    closed: AtomicBool,
}

/// One attempt, which is under way until this is dropped.
pub struct UnderWay<'a>(&'a AtomicUsize);

impl LedWork {
    /// `None` once the node is about to stop.
    pub fn begin(&self) -> Option<UnderWay<'_>> {
        // It is counted before it looks, so whoever closes and then sees no work is right.
        self.under_way.fetch_add(1, SeqCst);
        let attempt = UnderWay(&self.under_way);
        (!self.closed.load(SeqCst)).then_some(attempt)
    }

    /// Lets no more work begin.
    pub fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.load(SeqCst) == 0
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
