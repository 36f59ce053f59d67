//! State of which each worker has its own, so that serving a request writes to no cache line that another worker does.

use std::{
    cell::Cell,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

/// Workers beyond this many share with the first ones.
const PARTS: usize = 16;

thread_local! {
    static WORKER: Cell<usize> = const { Cell::new(0) };
}

/// Says which worker this thread is. A thread that never does counts as the first, which is slower and no less safe.
pub fn set_worker(number: usize) {
    WORKER.set(number);
}

#[inline]
pub fn worker() -> usize {
    WORKER.get()
}

/// Processors fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);

/// One `T` for each worker.
#[derive(Default)]
pub struct PerWorker<T>(Box<[Padded<T>; PARTS]>);

impl<T> PerWorker<T> {
    pub fn new(make: impl Fn() -> T) -> Self {
        Self(Box::new(std::array::from_fn(|_| Padded(make()))))
    }

    #[inline]
    pub fn own(&self) -> &T {
        self.of(worker())
    }

    #[inline]
    pub fn of(&self, worker: usize) -> &T {
        &self.0[worker % PARTS].0
    }

    /// Always in the same order, so threads that lock them all cannot deadlock.
    #[inline]
    pub fn all(&self) -> [&T; PARTS] {
        self.0.each_ref().map(|part| &part.0)
    }
}

/// A count that is added to far more often than it is read.
#[derive(Default)]
pub struct Counter(PerWorker<AtomicU64>);

impl Counter {
    #[inline]
    pub fn add(&self, count: usize) {
        self.0.own().fetch_add(count as u64, Relaxed);
    }

    pub fn total(&self) -> u64 {
        self.0.all().iter().map(|part| part.load(Relaxed)).sum()
    }
}
