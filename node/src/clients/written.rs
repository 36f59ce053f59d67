//! What the shards have said of a client's requests, beside the replies.

use ringcache_topology::{Position, ShardId};

use crate::tracking::ScriptReads;

/// How far a client has written, and what its scripts have read.
#[derive(Clone, Default)]
pub struct Written {
    /// Where in each shard's log its latest write ends, for `WAIT`.
    pub(crate) ends: Vec<(ShardId, Position)>,
    /// Only for a client that keeps copies.
    pub(crate) script_reads: ScriptReads,
}

impl Written {
    /// The default if the client has not written to the shard.
    pub fn end_in(&self, shard: ShardId) -> Position {
        self.ends.iter().find(|(id, _)| *id == shard).map_or(Position::default(), |&(_, position)| position)
    }

    #[inline]
    pub fn note(&mut self, shard: ShardId, position: Option<Position>) {
        let Some(position) = position else { return };
        match self.ends.iter_mut().find(|(id, _)| *id == shard) {
            Some((_, latest)) => *latest = position,
            None => self.ends.push((shard, position)),
        }
    }
}
