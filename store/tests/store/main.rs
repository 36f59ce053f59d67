//! The store through its public interface.

mod adaptive;
mod collections;
mod compression;
mod evict_only;
mod evicted_keys;
mod keys;
mod large_caches;
mod model;
mod policies;
