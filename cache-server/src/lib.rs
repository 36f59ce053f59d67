//! One node of a ringcache cluster, or a whole cache by itself: the sockets, TLS, HTTP, files and flags around the
//! decisions of [`ringcache_node`].
//!
//! ```text
//!  Redis client ──► client/ ──┐
//!  memcached client ► client/ ┤
//!  curl, browser ─► http/ ────┴─► ringcache_node ◄──► peer/ ◄──► other nodes, the operator
//!                                       ▲
//!                                   snapshot/ ◄──► the data folder
//! ```
//!
//! [`server`] makes each part, and hands it what it uses. Connections are dealt out to the [`workers`], and a command
//! runs on the one that read it, against the shared store.

mod admission;
pub mod client;
pub mod clock;
pub mod config;
mod host;
mod http;
pub mod huge_pages;
mod logins;
mod memory;
mod peer;
mod report;
mod secret;
pub mod server;
mod snapshot;
mod tcp;
mod threads;
mod throttle;
mod tls;
pub mod workers;

pub use ringcache_node::{chance, commands, limits, replication, resp, routing, state as node, tracking};
