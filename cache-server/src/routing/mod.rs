//! Gets each request to the node that may run it, and waits out failovers and moves on the way.
//!
//! Work goes in rounds. A round sorts the open requests by shard under one view, runs this node's share and forwards
//! the others'. A shard runs its share in order and stops at the first request that it cannot serve; what is left goes
//! into the next round. Requests for one key therefore never overtake each other.

mod executor;
pub mod forward;
mod gather;
mod link;
mod pipeline;
mod retry;
mod scatter;
mod written;

pub use executor::{Commit, Executor, Mode, execute};
pub use gather::{Gather, ScanPage, scan_page, spread};
pub use link::Links;
pub use pipeline::{Pipeline, redirect};
pub use scatter::{Halt, Scatter};
pub use written::Written;

use crate::{client::Port, resp::Protocol};

/// What routing needs to know about a client.
#[derive(Clone, Copy, Debug)]
pub struct Requester {
    pub protocol: Protocol,
    pub port: Port,
    pub replica_reads: bool,
}

impl Requester {
    /// For requests that the node makes up itself, and whose replies it reads.
    pub const INTERNAL: Self = Self { protocol: Protocol::Resp2, port: Port::Plain, replica_reads: false };
}

/// Why a request did not run. It had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The node does not serve the slot, or not just now.
    NotServed = 1,
    NoLease = 2,
    /// A replica or a move has fallen a whole backlog behind.
    Congested = 3,
    NoMajority = 4,
    Unreachable = 5,
    /// A watched key has changed. Unlike the others, this one is final.
    WatchBroken = 6,
}
