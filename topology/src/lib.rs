//! What ringcache's operator, nodes and clients agree on: where a key lives, who serves it, and the documents that
//! say so. Nothing here does I/O or reads a clock.

mod backoff;
pub mod control;
mod document;
mod event;
pub mod glob;
pub mod handshake;
mod ids;
pub mod insights;
mod report;
pub mod resp;
mod ring;
mod settings;
pub mod sizing;
mod slot;
mod slot_set;
mod snapshot;
pub mod text;
#[cfg(feature = "tls")]
pub mod tls;
pub mod units;
pub mod users;

pub use backoff::Backoff;
pub use document::{
    DocumentError, Endpoint, FORMAT_VERSION, Gain, Member, Move, MovePhase, Ports, Rewind, Shard, Topology, Transition,
    TransitionKind,
};
pub use event::Event;
pub use ids::{Epoch, Incarnation, MoveId, Offset, Position, ShardId};
pub use report::{
    Counters, ImportReport, ImportStage, LATENCY_BUCKETS_MICROS, MemoryReport, ReplicaReport, Report, Role,
};
pub use ring::{MAX_SHARDS, Ring};
pub use settings::{Compression, EvictOnly, Eviction, FeatureLevel, Reads, Settings, WriteConcern};
pub use slot::{SLOT_COUNT, Slot};
pub use slot_set::SlotSet;
pub use snapshot::{SnapshotHeader, SnapshotReport};
