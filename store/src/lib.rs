//! One node's keys: the index, memory accounting, expiry and eviction. No I/O; the time is an argument.
//!
//! ```text
//! Store ── 64 stripes, each behind a lock
//!            ├── 256 tables, one for each slot   hash ─► entry
//!            ├── its part of the policy's queues newest ◄─► entry ◄─► oldest
//!            └── a heap                          pages of entries of one size, and an arena of larger ones
//! ```
//!
//! A table for each slot keeps every resize small, and lets a slot be copied, counted or dropped without a look at
//! the others. Limits hold for the whole store: the [`Policy`] sees each queue across all the stripes.
//!
//! A thread opens a [`Session`] for a batch of commands, and a [`Txn`] for each command. Every change is also written
//! to the session's [`Journal`] before its locks are released, so the journal has each key's changes in order.
//!
//! # Values
//!
//! A key is in one of 16 databases, and holds a string, a [`Hash`](struct@Hash), a [`Set`], a [`SortedSet`], a
//! [`List`] or a [`Stream`]. [`Txn::read`] gives a view of a collection, and [`Txn::edit`] changes one.
//!
//! | Value | Where it is |
//! |---|---|
//! | A string of under 256 KiB | In the entry, after the key |
//! | A string of 64 bytes to 64 KiB that shrinks against a [`Dictionary`] | In the entry, compressed |
//! | A longer string | In an allocation of its own, which readers and copies share |
//! | A collection of up to 128 members and 8 KiB | Packed in the entry, one record after another |
//! | Such a hash with the same fields as others | In the entry without its names, which its stripe holds once |
//! | Such a set that holds only integers | In the entry, sorted, each in as few bytes as the widest needs |
//! | A larger collection, and any stream | In B+ trees whose leaves are about a kilobyte of the same records |
//!
//! A string may also have a [`Tag`], which holds what memcached's clients keep beside it.
//!
//! One tree orders a hash, a set or a sorted set by the hashes of its names, which are also the cursors of a scan.
//! Another orders a sorted set by score, a list by position, and a hash's expiring fields by deadline. Branches count
//! the records below them, so a rank is found as fast as a name. Trees are copied on write: a copy, a rename, a
//! snapshot and an undo log all share the nodes. A collection that has become a tree stays one.
//!
//! Nothing waits for a large collection. A tree grows a leaf at a time, [`Store::reclaim`] and writers free it in steps, and a
//! [`Copier`] reads it in steps.
//!
//! # Limits
//!
//! A key has at most [`MAX_KEY_BYTES`]. A string, field, value, member or element has at most [`MAX_VALUE_BYTES`]. A
//! collection takes at most [`MAX_COLLECTION_BYTES`] of memory, and no value more than the whole store may hold. A write
//! that would pass a limit is refused before it changes anything.

mod collection;
mod compression;
mod copier;
mod counts;
mod deadline;
mod dictionary;
mod effect;
mod entry;
mod evicted;
mod eviction;
mod handle;
mod heap;
mod hints;
mod key;
mod kind;
mod large;
mod limits;
mod lookahead;
mod memory;
mod occupancy;
mod payload;
mod policy;
mod policy_state;
mod prefetch;
mod queues;
mod session;
mod size_class;
mod stats;
mod store;
mod stripe;
mod table;
mod tag;
mod timeline;
mod txn;
mod undo;
mod value;
mod watches;

pub use collection::{
    Action, Collection, Consumer, Edit, Field, Group, Growth, Hash, List, MAX_GROUPS, Members, Pending, Set, SortedSet,
    Stream, StreamEntry, StreamId, Summary, Trim,
};
pub use compression::{Recompression, Sample};
pub use copier::Copier;
pub use counts::KeyCounts;
pub use deadline::Deadline;
pub use dictionary::Dictionary;
pub use effect::{Change, Effect, Event, Journal, Logging};
pub use entry::{Entry, GHOST_BYTES, footprint_bytes};
pub use key::{DATABASES, Key, Place, SLOTS, ScanCursor};
pub use kind::Kind;
pub use limits::{Limits, MAX_COLLECTION_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES, PutError, WriteError, WrongKind};
pub use memory::MappingAllocator;
#[cfg(feature = "mimalloc")]
pub use memory::{return_freed_memory_now, return_freed_memory_promptly};
pub use policy::Policy;
pub use session::{Authority, Session};
pub use stats::Stats;
pub use store::{Stalls, Store};
pub use tag::{Freshness, Tag};
pub use txn::{Demand, Detached, OverCapacity, Txn};
pub use value::SHARED_STRING_BYTES;
pub use watches::WatchToken;
