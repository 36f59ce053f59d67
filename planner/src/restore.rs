//! What a shard starts from when no live member has its data: the newest snapshot, if there is one that it may use.

use ringcache_topology::{Member, Position, Report, Shard};

use crate::{ClusterState, Notice};

/// How many times longer than for a missing pod the shard waits for one that is reading through a large file.
const CHECKING_PATIENCE: u64 = 20;

pub(crate) enum Restore<'a> {
    /// A member that may have a newer snapshot has not said so yet.
    Wait,
    From(&'a Member, Position, Notice),
    Nothing,
}

/// `waited_ms` is for how long the shard has been without a primary.
pub(crate) fn choose<'a>(
    state: &ClusterState,
    shard: &Shard,
    candidates: &[(&'a Member, &Report)],
    waited_ms: u64,
    grace_ms: u64,
) -> Restore<'a> {
    let folders = || candidates.iter().filter_map(|&(member, report)| Some((member, report.snapshots.as_ref()?)));
    // Pods may take any time to come back, so the grace counts from when the first one did.
    let waited_ms = waited_ms.min(candidates.iter().map(|(_, report)| report.clock_ms).max().unwrap_or(0));
    let missing = candidates.len() <= usize::from(state.recorded.settings.replicas_per_shard);
    if folders().any(|(_, folder)| {
        missing && waited_ms < grace_ms || folder.checking && waited_ms < grace_ms * CHECKING_PATIENCE
    }) {
        return Restore::Wait;
    }
    let offers = folders().filter_map(|(member, folder)| Some((member, folder.offer.as_ref()?)));
    let usable = offers.map(|(member, offer)| (member, offer, offer.usable_slots(state.recorded, shard).len()));
    let newest =
        usable.filter(|&(.., slots)| slots > 0).max_by_key(|(_, it, _)| (it.position, it.epoch, it.as_of_unix_ms));
    let Some((member, offer, slots)) = newest else { return Restore::Nothing };

    let (seconds, all) = (state.observed.unix_ms.saturating_sub(offer.as_of_unix_ms) / 1000, shard.slots.len());
    let part = if slots < all { format!(" for {slots} of its {all} slots") } else { String::new() };
    let message = format!(
        "No live member had shard {}, so {} restores it{part} from a snapshot that is {seconds} s old; writes and deletes since then are undone",
        shard.id, member.name
    );
    Restore::From(member, offer.position, Notice::warning("Restored", message))
}
