//! One node of a ringcache cluster, or a whole cache by itself.
//!
//! ```text
//!  client ──► client/ ──► routing/ ──► commands/ ──► store
//!  curl ────► http/ ───────┘  │                        │
//!                             ▼                        ▼
//!  other nodes ◄────────── peer/ ◄──────────────► replication/
//!  operator ───────────────►  └──► node/   (topology, role, lease)
//! ```
//!
//! Every worker thread runs all of it. A command runs on the thread that read it, against the shared store.

pub mod client;
pub mod clock;
pub mod commands;
pub mod config;
mod gate;
mod hot_keys;
mod http;
mod latency;
pub mod limits;
pub mod node;
mod peer;
pub mod replication;
pub mod resp;
pub mod routing;
mod secret;
pub mod server;
mod service;
mod slowlog;
mod snapshot;
mod throttle;
mod tls;
pub mod tracking;
