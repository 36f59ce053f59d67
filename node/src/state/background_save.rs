//! How the `BGSAVE` that this node was asked for is going.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// At most one runs at a time.
#[derive(Default)]
pub struct BackgroundSave {
    is_running: AtomicBool,
    has_failed: AtomicBool,
}

impl BackgroundSave {
    /// `false` while another is running.
    pub fn begin(&self) -> bool {
        !self.is_running.swap(true, Relaxed)
    }

    pub fn end(&self, has_succeeded: bool) {
        self.has_failed.store(!has_succeeded, Relaxed);
        self.is_running.store(false, Relaxed);
    }

    /// Whether one is running, and whether the last has failed.
    pub fn state(&self) -> (bool, bool) {
        (self.is_running.load(Relaxed), self.has_failed.load(Relaxed))
    }
}
