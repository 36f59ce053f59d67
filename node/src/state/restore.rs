//! The node's rules for snapshots: when its keys are worth saving, and what it does while it loads them back.

use std::sync::atomic::Ordering::Relaxed;

use ringcache_store::{Authority, Change, Effect};
use ringcache_topology::{Epoch, Position, Role, Slot, SlotSet, SnapshotHeader};

use super::{Node, View};
use crate::{clock::Now, log::effects};

/// A whole copy of a shard, as a node has it.
pub struct Copy {
    pub header: SnapshotHeader,
    pub slots: SlotSet,
    copies_begun: u64,
}

impl Node {
    pub fn describe_copy(&self, now: Now) -> Option<Copy> {
        let view = self.view();
        let (shard, topology, log) = (view.own_shard()?, &view.topology, self.log.lock());
        let position = if self.clustered { log.position()? } else { Position::default() };
        let (mut epoch, mut as_of_unix_ms) = (topology.epoch, now.unix_ms);
        if view.role() == Role::Replica {
            // The operator's word can reach a replica before its primary's data, or without it.
            epoch = epoch.min(log.upstream.epoch.max(position.term));
            as_of_unix_ms -= now.clock_ms.saturating_sub(log.upstream.heard_ms);
        }
        let (cluster_uid, ring_created_unix_ms) = (topology.cluster_uid.clone(), topology.created_unix_ms);
        let header =
            SnapshotHeader { cluster_uid, ring_created_unix_ms, shard: shard.id, epoch, position, as_of_unix_ms };
        Some(Copy { header, slots: shard.slots.clone(), copies_begun: log.copies_begun })
    }

    /// `false` once a replica has begun to copy the shard anew.
    pub fn still_has(&self, copy: &Copy) -> bool {
        self.log.lock().copies_begun == copy.copies_begun
    }

    /// The term in which this node is to load its snapshot before it serves.
    pub fn restoring(&self, view: &View) -> Option<Epoch> {
        view.led_shard().filter(|_| self.restoring.load(Relaxed)).map(|shard| shard.term)
    }

    /// Stores those of a snapshot's keys that are in `slots` and have not expired, and counts them. `None` if the
    /// node's role is no longer what it was in `began`.
    pub fn restore_keys(&self, began: &View, slots: &SlotSet, keys: Vec<Effect<'_>>, now: Now) -> Option<usize> {
        let view = self.view();
        (view.led_shard()?.term == began.led_shard()?.term).then_some(())?;
        let (mut session, everywhere) = (self.store.session(now.unix_ms, Authority::Own, ()), *slots == SlotSet::all());
        // The snapshot's own, without which its keys might not fit.
        self.store.dictionary().into_iter().for_each(|dictionary| session.compress_with(dictionary));
        let mut stored = 0;
        for effect in keys.into_iter().filter(|effect| everywhere || slots.contains(effects::slot_of(*effect))) {
            // Once a collection has been passed over or evicted, its later parts do nothing.
            if let Ok((_, _, Change::Put { deadline, .. } | Change::Create { deadline, .. })) = effect.parts() {
                if deadline.has_passed(now.unix_ms) {
                    continue;
                }
                stored += 1;
            }
            session.apply([effect]);
            session.make_room();
        }
        Some(stored)
    }

    /// Starts to serve: from the snapshot if it was loaded whole, and otherwise empty.
    pub fn end_restore(&self, term: Epoch, whole: bool, now: Now) {
        let view = self.view();
        if self.restoring(&view) == Some(term) {
            if !whole {
                self.drop_all_keys(now);
            }
            self.log.lock().begin_term(term);
            self.restoring.store(false, Relaxed);
            self.signals.changed();
        }
    }

    pub fn drop_all_keys(&self, now: Now) {
        let mut session = self.store.session(now.unix_ms, Authority::Own, ());
        Slot::all().for_each(|slot| _ = session.clear_slot(slot.number()));
    }

    /// Ends the node's service as a primary for good. No write is running when it returns.
    pub fn halt(&self) {
        let _views = self.lock_views();
        self.halted.store(true, Relaxed);
    }
}
