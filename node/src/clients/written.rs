//! What the shards have said of a client's requests, beside the replies.

use ringcache_topology::{Position, ShardId};

use crate::tracking::ScriptReads;

/// How far a client has written and read, and what its scripts have read.
#[derive(Clone, Default)]
pub struct Written {
    /// Where in each shard's log its latest write ends, for `WAIT`.
    pub(crate) ends: Vec<(ShardId, Position)>,
    /// How much of each shard's log its requests may have seen or written. A replica with less must not answer it.
    seen: Vec<(ShardId, Position)>,
    /// It may have seen any of the log of a shard that is not listed.
    is_unsure: bool,
    /// Only for a client that keeps copies.
    pub(crate) script_reads: ScriptReads,
}

#[inline]
fn position_in(all: &mut Vec<(ShardId, Position)>, shard: ShardId) -> &mut Position {
    let index = all.iter().position(|(id, _)| *id == shard).unwrap_or_else(|| {
        all.push((shard, Position::default()));
        all.len() - 1
    });
    &mut all[index].1
}

impl Written {
    #[inline]
    pub fn note(&mut self, shard: ShardId, position: Option<Position>) {
        let Some(position) = position else { return };
        *position_in(&mut self.ends, shard) = position;
        self.see(shard, position);
    }

    #[inline]
    pub fn see(&mut self, shard: ShardId, position: Position) {
        let seen = position_in(&mut self.seen, shard);
        *seen = position.max(*seen);
    }

    /// For work that may have reached any shard.
    pub fn see_unknown(&mut self) {
        self.seen.clear();
        self.is_unsure = true;
    }

    /// `None` until the shard's primary has told.
    pub fn seen_in(&self, shard: ShardId) -> Option<Position> {
        let listed = self.seen.iter().find(|(id, _)| *id == shard).map(|&(_, position)| position);
        listed.or((!self.is_unsure).then(Position::default))
    }
}
