//! Finishes the sealed moves that the operator is late to switch, so that their slots are not held for as long as it is
//! away.
//!
//! 1. The target acknowledges the seal to the source once its replicas have all of the slots' data.
//! 2. When the batch has been sealed for [`Settings::seal_ms`](ringcache_topology::Settings::seal_ms), the source notes
//!    it as finished and tells the target.
//! 3. The target notes it too, tells its replicas ahead of any later write, and serves the slots.
//!
//! Every other node just presumes after the same time that this has happened, and routes to the target. If it has not,
//! the target refuses and the requests go on waiting. The source keeps its keys until the operator records the switch.
//! An operator that wants to give a sealed batch up first recalls it, which stops these steps, and then asks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use ringcache_topology::{FeatureLevel, Move, MoveId, MovePhase, Topology};

use super::{Node, View};
use crate::clock::Now;

/// When the node first saw each batch sealed, on its own clock.
#[derive(Default)]
pub(super) struct SealTimes(BTreeMap<MoveId, u64>);

impl Node {
    /// The view that the node should have of a topology at this time.
    pub(crate) fn view_of(&self, recorded: Arc<Topology>, now: Now) -> View {
        let presumed = self.presumed_moves(&recorded, now);
        View::presuming(recorded, self.incarnation, presumed)
    }

    /// Brings the view up to date with the moves that have been finished, or are overdue.
    pub(crate) fn presume_moves(&self, now: Now) {
        let old = self.snapshot();
        if old.recorded.moves.is_empty() || self.presumed_moves(&old.recorded, now) == old.presumed {
            return;
        }
        let new = self.view_of(Arc::clone(&old.recorded), now);
        let mut views = self.lock_views();
        if Arc::ptr_eq(&views[0], &old) {
            self.replace_view(&mut views, new, now);
        }
    }

    fn presumed_moves(&self, recorded: &Topology, now: Now) -> BTreeSet<MoveId> {
        let finished = self.log.lock().finished_moves.clone();
        let SealTimes(sealed_ms) = &mut *self.seal_times.lock();
        sealed_ms.retain(|&id, _| !recorded.has_ended(id));
        let is_presumed = |batch: &&Move| {
            if recorded.shard(batch.to).is_some_and(|target| target.member(self.incarnation).is_some()) {
                return finished.contains(&batch.id);
            }
            batch.phase == MovePhase::Sealing
                && recorded.settings.features >= FeatureLevel::COLLECTIONS
                && now.clock_ms >= *sealed_ms.entry(batch.id).or_insert(now.clock_ms) + recorded.settings.seal_ms()
        };
        recorded.moves.iter().filter(is_presumed).map(|batch| batch.id).collect()
    }
}
