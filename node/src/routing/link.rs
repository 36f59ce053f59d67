//! When a node gives up its connection to a member. The calls that were on it are then repeated.

use ringcache_topology::Incarnation;

use crate::state::View;

/// How long a node that has stopped being a primary gets to answer what it was already sent.
const DEMOTED_GRACE_MS: u64 = 250;

/// Why a connection is of no more use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breach {
    /// The peer has left the ring, is being replaced, or is no primary and is late.
    Gone,
    /// It has not answered for as long as a request waits.
    Silent,
}

/// `overdue_ms` is how long it has been since the last answer, if one is due.
pub fn judge(view: &View, peer: Incarnation, overdue_ms: Option<u64>) -> Result<(), Breach> {
    let shard = view.topology.shards.iter().find(|shard| shard.member(peer).is_some());
    let leads = shard.and_then(|shard| shard.primary()).is_some_and(|primary| primary.incarnation == peer);
    let is_primary = leads && shard.is_some_and(|shard| !shard.is_electing());
    match overdue_ms {
        Some(ms) if is_primary && ms > view.settings().request_timeout_ms() => Err(Breach::Silent),
        Some(ms) if ms <= DEMOTED_GRACE_MS => Ok(()),
        // A replica is sent reads.
        None if shard.is_some() && !leads => Ok(()),
        _ if is_primary => Ok(()),
        _ => Err(Breach::Gone),
    }
}
