//! One node's keys: the index, memory accounting, expiry and eviction. No I/O; the time is an argument.
//!
//! ```text
//! Store ── 64 stripes, each behind a lock
//!            ├── 256 tables, one for each slot   hash ─► entry
//!            └── a recency list                  newest ◄─► entry ◄─► oldest
//! ```
//!
//! A table for each slot keeps every resize small, and lets a slot be copied, counted or dropped without a look at
//! the others. Limits hold for the whole store: eviction takes the oldest entry of all the stripes.
//!
//! A thread opens a [`Session`] for a batch of commands, and a [`Txn`] for each command. Every change is also written
//! to the session's [`Journal`] before its locks are released, so the journal has each key's changes in order.

// Entries are single allocations that the index and the recency list both point into.
#![allow(unsafe_code)]

mod effect;
mod entry;
mod key;
mod recency;
mod session;
mod store;
mod stripe;
mod table;
mod txn;
mod watches;

pub use effect::{Effect, Journal};
pub use entry::{Deadline, Entry, Kind, MAX_KEY_BYTES, MAX_VALUE_BYTES, footprint_bytes};
pub use key::{Key, Place, SLOTS};
pub use session::{Authority, ScanCursor, Session};
pub use store::{Limits, Prefetch, Stats, Store};
pub use txn::{PutError, Txn};
pub use watches::WatchToken;
