//! memcached's three wire protocols: text, meta and binary.
//!
//! The [`Framer`] cuts a client's bytes into requests of one key each. Such a request is routed like any other, as its own
//! [`Words`]. The node that has the key reads an [`Operation`] from them, and writes the reply that the client gets.
//! What is about no item is a [`Service`] of the node that the client is connected to.

mod binary;
mod framer;
mod meta;
mod operation;
mod service;
mod text;

pub use framer::{Framed, Framer};
pub use operation::{
    Action, Arithmetic, Class, Delete, Expiry, Get, Item, Lease, Operation, Status, Store, StoreMode, Words,
};
pub use service::{Local, Service, StatsGroup};
pub use text::{END, number, write_value_line};

/// The release of memcached whose commands and flags these are. Clients read it to learn what they may send.
pub const VERSION: &str = "1.6.27";
pub const MAX_KEY_BYTES: usize = 250;
/// Of a `get`, `gets`, `gat` or `gats`, with all its keys.
pub const MAX_RETRIEVAL_BYTES: usize = 16 << 20;
/// Of any other line.
pub const MAX_LINE_BYTES: usize = 8 << 10;
