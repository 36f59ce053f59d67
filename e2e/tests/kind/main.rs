//! The operator as a pod under its own RBAC, installed by helm on kind.
//!
//! Tests run side by side, each in a namespace of its own. One that affects other namespaces belongs in `exclusive`.

mod admin;
mod admission;
mod adoption;
mod earlier_nodes;
mod exclusive;
mod failover;
mod follow;
mod manual;
mod memcached;
mod mesh;
mod objects;
mod obstacles;
mod persistence;
mod platform;
mod resize;
mod scenario;
mod security;
mod status;
mod updates;
mod users;
mod volumes;

/// Enough for every slot to have some.
const KEYS: usize = 40_000;
const QUORUM: &str = "shards: 1, replicasPerShard: 2, writeConcern: Quorum";
