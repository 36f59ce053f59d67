//! When a replica may answer a read in its primary's place.
//!
//! A replica's acknowledgements carry its own clock. Once in each heartbeat the primary sends such a reading back, behind
//! all that it had logged when it got it, and only while it holds its lease. The replica then knows that it has every
//! write from before that moment. No two clocks are compared, so that holds for a replica that was frozen or cut off too.

use ringcache_topology::{Epoch, Position, Role, Slot};

use super::{Node, View};
use crate::log::effects::{self, Entries};

/// The least that a replica must have to answer a read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Floor {
    /// All that its primary had written before it took up this epoch, which includes the slots that it had gained.
    pub epoch: Epoch,
    /// What the client has written or seen. The default is nothing.
    pub position: Position,
    /// Every write that is older than this.
    pub max_lag_ms: u32,
}

/// Why a replica does not answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfit {
    /// The log that the client has seen is likely to arrive in a moment.
    Behind,
    Unable,
}

impl Node {
    /// Ask before the reads run, and again afterwards. Gives a position that is at or after all that they have seen.
    pub fn fitness(
        &self,
        view: &View,
        floor: Floor,
        slots: impl Iterator<Item = Slot> + Clone,
        clock_ms: u64,
    ) -> Result<Position, Unfit> {
        let log = self.log.lock();
        let (caught_up_ms, confirmed) = log.upstream.caught_up.filter(|_| log.whole).ok_or(Unfit::Unable)?;
        // A primary that is ahead of this node's view may have dropped slots that the view still gives it.
        let is_in_step = confirmed >= floor.epoch && log.upstream.epoch <= view.topology.epoch;
        let is_recent = clock_ms.saturating_sub(caught_up_ms) < floor.max_lag_ms.into();
        // The client may have been told that such work is done.
        let is_prepared = |entry: &bytes::Bytes| {
            let is_read = |effect| slots.clone().any(|slot| slot == effects::slot_of(effect));
            Entries::decode(entry).is_ok_and(|entries| entries.effects.into_iter().any(is_read))
        };
        if view.role() != Role::Replica || !is_in_step || !is_recent || log.notebook.prepared.values().any(is_prepared)
        {
            return Err(Unfit::Unable);
        }
        match floor.position {
            seen if seen == Position::default() || log.includes(seen) => {
                Ok(log.history.position(log.upstream.applying_to.max(log.end())))
            }
            seen if seen.offset > log.end() => Err(Unfit::Behind),
            _ => Err(Unfit::Unable),
        }
    }
}
