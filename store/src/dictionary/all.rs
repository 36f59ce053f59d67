//! All the dictionaries of a store.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::Mutex;

use super::Dictionary;

/// A store's dictionaries.
#[derive(Default)]
pub(crate) struct Dictionaries {
    /// Whether new values are to be compressed.
    pub is_enabled: AtomicBool,
    /// Whether they are, which also takes a dictionary.
    is_active: AtomicBool,
    /// The last is the current one.
    pub all: Mutex<Vec<Arc<Dictionary>>>,
}

impl Dictionaries {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.is_active.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.all.lock().iter().map(|dictionary| dictionary.footprint_bytes()).sum()
    }

    pub fn update(&self, all: &[Arc<Dictionary>]) {
        self.is_active.store(self.is_enabled.load(Relaxed) && !all.is_empty(), Relaxed);
    }
}
