//! Which snapshot a shard may start from, and for which of its slots.

use serde::{Deserialize, Serialize};

use crate::{Epoch, Position, Shard, ShardId, SlotSet, Topology};

/// What a snapshot is a copy of. It is stored in the file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SnapshotHeader {
    /// Empty for a node outside any cluster.
    pub cluster_uid: String,
    pub ring_created_unix_ms: u64,
    pub shard: ShardId,
    /// It has the slots that the shard owned in this epoch.
    pub epoch: Epoch,
    pub position: Position,
    /// It has every write from before this time.
    pub as_of_unix_ms: u64,
}

/// What a node with a data folder says about it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SnapshotReport {
    /// The file that was there at the start is still being read through.
    pub checking: bool,
    /// A snapshot that is sound, and not too old.
    pub offer: Option<SnapshotHeader>,
    /// What last went wrong, until a snapshot has been saved.
    pub problem: Option<String>,
    /// Which file the node has last kept from being overwritten, and why.
    pub set_aside: Option<String>,
}

impl SnapshotHeader {
    /// Whether what the shard holds now grew out of this snapshot's keys, so that a new one may take its place.
    pub fn is_superseded(&self, topology: &Topology, shard: &Shard) -> bool {
        let is_undone = shard.emptied.is_some_and(|term| self.position.term < term)
            || shard.rewound.is_some_and(|it| self.position.term < it.term && self.position > it.to);
        !is_undone && !self.usable_slots(topology, shard).is_empty()
    }

    /// The slots that the shard has owned ever since. Any other may have been written to elsewhere.
    pub fn usable_slots(&self, topology: &Topology, shard: &Shard) -> SlotSet {
        let same_ring =
            self.cluster_uid == topology.cluster_uid && self.ring_created_unix_ms == topology.created_unix_ms;
        if !same_ring || self.shard != shard.id || self.epoch > topology.epoch {
            return SlotSet::default();
        }
        let later = shard.gains.iter().filter(|gain| gain.epoch > self.epoch);
        later.fold(shard.slots.clone(), |usable, gain| usable.difference(&gain.slots))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{Settings, Slot, document::MAX_GAINS};

    proptest! {
        #[test]
        fn a_slot_that_was_ever_away_is_never_usable(flips in prop::collection::vec(0..8u16, 0..40), taken in 0..40u64) {
            let mut shard = Shard { slots: (0..4).map(Slot::wrapping).collect(), ..Shard::default() };
            let mut kept = shard.slots.clone();
            for (&slot, epoch) in flips.iter().zip(1..) {
                let slots = SlotSet::from_iter([Slot::wrapping(slot)]);
                if shard.slots.contains(Slot::wrapping(slot)) { shard.lose(&slots) } else { shard.gain(&slots, Epoch(epoch)) }
                kept = if epoch <= taken { shard.slots.clone() } else { kept.intersection(&shard.slots) };
            }
            let topology = Topology { epoch: Epoch(40), ..Topology::empty(String::new(), Settings::default()) };
            let header = SnapshotHeader { epoch: Epoch(taken), ..SnapshotHeader::default() };
            let usable = header.usable_slots(&topology, &shard);
            prop_assert!(usable.difference(&kept).is_empty() && shard.gains.len() <= MAX_GAINS);
            if taken >= flips.len() as u64 || flips.len() <= MAX_GAINS {
                prop_assert_eq!(usable, kept);
            }
            let of_lost_ring = SnapshotHeader { ring_created_unix_ms: 1, ..header };
            prop_assert!(of_lost_ring.usable_slots(&topology, &shard).is_empty());
        }
    }
}
