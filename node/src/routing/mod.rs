//! Gets each request to the node that may run it, and waits out failovers and moves on the way.
//!
//! Work goes in rounds. A round sorts the open requests by shard under one view, and makes one call to each shard. A
//! shard runs its share in order and stops at the first request that it cannot serve; what is left goes into the next
//! round. Requests for one key therefore never overtake each other.
//!
//! ```text
//!  the client's node                                    a shard's primary, which may be the same node
//!  pipeline   a client's run of commands ─┐             serve      answers a repeat, waits for locked keys
//!  scatter    one command's pieces ───────┴─► call ───► ├─ executor   runs requests on the node's own keys
//!                                                       ├─ replicas   answers reads at a replica that has what the client needs
//!                                                       └─ across     leads work that spans shards, or takes part in it
//! ```

mod across;
mod atomic_work;
mod blocking;
mod call;
mod commit;
mod copying;
mod executor;
pub mod forward;
mod gather;
mod haste;
mod host;
mod hot_copies;
mod joining;
pub mod link;
mod mode;
mod nearby;
mod output;
mod paging;
mod pipeline;
mod primary;
mod redirect;
mod replicas;
mod retry;
mod scatter;
mod script_cache;
mod serve;
mod torn;
mod tracked_reads;
mod turns;
mod wait;

pub use across::settle_work;
pub use atomic_work::{AtomicWork, Failure, Watched};
pub use blocking::{Waiter, call_waiters, is_nothing, unblock_elsewhere};
pub use commit::Commit;
pub use copying::{finish_led_work, let_holds_finish};
pub use executor::{Executor, execute};
pub use gather::{Gather, ScanPage, flush, scan_page, spread};
pub use host::{Host, Router};
pub use mode::{Attempt, Mode, Step, Style, Task};
pub use output::Output;
pub use pipeline::Pipeline;
pub use redirect::redirect;
pub use replicas::report_uses;
pub use retry::RequestDeadline;
use ringcache_topology::{FeatureLevel, Member, Shard};
pub use scatter::{Halt, Scatter};
pub use script_cache::Prepared;
pub use serve::{Frame, Ran};

pub use crate::clients::Written;
use crate::{
    clients::{ClientState, Port},
    resp::Protocol,
    state::Node,
    users::UserId,
};

/// What routing needs to know about a client.
#[derive(Clone, Copy, Debug)]
pub struct Requester {
    pub protocol: Protocol,
    pub port: Port,
    pub replica_reads: bool,
    /// For a tracking client that is not to be told of its own writes, its subscription. Otherwise zero.
    pub writer: u64,
    /// It keeps copies, and waits to hear what its scripts read.
    pub wants_reads: bool,
    /// Its reads need not come from the primary, if the cache allows that.
    pub reads_nearby: bool,
    /// Whose rights hold in its scripts and listings.
    pub user: UserId,
}

impl Requester {
    /// For requests that the node makes up itself, and whose replies it reads.
    pub const INTERNAL: Self = Self {
        protocol: Protocol::Resp2,
        port: Port::Plain,
        replica_reads: false,
        writer: 0,
        wants_reads: false,
        reads_nearby: false,
        user: UserId::UNLIMITED,
    };

    #[inline]
    pub fn of(client: &ClientState) -> Self {
        let writer =
            client.tracking.as_ref().filter(|it| it.interest.skips_own_writes).map_or(0, |it| it.subscription.id);
        let wants_reads = client.tracking.as_ref().is_some_and(|it| it.awaits_script_reads);
        Self {
            protocol: client.protocol,
            port: client.entry.port,
            replica_reads: client.replica_reads,
            writer,
            wants_reads,
            reads_nearby: false,
            user: client.user.as_ref().map_or(UserId::UNLIMITED, |user| user.id),
        }
    }

    fn mode(self, node: &Node, shard: &Shard, style: Style) -> Mode {
        // A primary of a release without tracking could not read a frame that names a writer.
        let understood =
            |primary: &Member| primary.incarnation == node.incarnation || node.tracker.follows(primary.incarnation);
        let writer = if self.writer != 0 && shard.primary().is_some_and(understood) { self.writer } else { 0 };
        let knows_users = || node.view().settings().features >= FeatureLevel::TRANSACTIONS;
        Mode {
            protocol: self.protocol,
            style,
            term: shard.term,
            writer,
            attempt: None,
            reports_reads: self.wants_reads,
            floor: None,
            user: if self.user == UserId::UNLIMITED || knows_users() { self.user } else { UserId::UNLIMITED },
        }
    }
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
    /// The reply needs more memory than was claimed for it.
    NoRoom = 7,
    /// Work across shards is holding one of its keys, or a slow script has locked one.
    Held = 8,
    /// A script has reached for a key of another shard.
    OtherShard = 9,
    /// The node does not know a script that was named by its digest.
    NoScript = 10,
    /// The shard has ended its part of some work, most often for the sake of older work.
    Wounded = 11,
    /// The shard's log no longer tells whether an earlier attempt at the call ran. This attempt did not.
    Forgotten = 12,
}
