//! How many pods a shard has, and the order in which outdated ones are replaced: one at a time, and never a primary.

use ringcache_topology::{Shard, ShardId};

use super::Survey;

/// The shard that is being updated, or will be once all are whole.
fn first_outdated(survey: &Survey) -> Option<ShardId> {
    let outdated = |shard: &&Shard| survey.pods(shard.id).any(|pod| pod.outdated);
    survey.recorded.shards.iter().find(outdated).map(|shard| shard.id)
}

/// A shard without replicas is lent one while its only pod is replaced, so that its keys survive.
pub(super) fn replicas_wanted(survey: &Survey, shard: &Shard) -> u8 {
    let first_is_outdated = survey.pods(shard.id).any(|pod| pod.ordinal == 0 && pod.outdated);
    let lent = first_is_outdated && shard.primary.is_some() && first_outdated(survey) == Some(shard.id);
    survey.goal.desired.settings.replicas_per_shard.max(lent.into())
}

/// A StatefulSet shrinks from its highest ordinal, so it may not shrink past the primary until that has handed over,
/// nor past the successors of one that is stopping.
pub(super) fn pods_wanted(survey: &Survey, shard: &Shard) -> u8 {
    let changing = shard.transition.is_some() || shard.primary().is_some_and(|primary| survey.is_leaving(primary));
    let may_lead = |name: &String| changing || shard.primary.as_ref() == Some(name);
    let highest =
        survey.pods(shard.id).filter(|pod| may_lead(&pod.name) && !pod.terminating).map(|pod| pod.ordinal).max();
    let primary = shard.primary.as_ref().and_then(|name| name.rsplit('-').next()?.parse().ok());
    replicas_wanted(survey, shard).max(highest.max(primary).unwrap_or(0)) + 1
}

/// Whether the shard has exactly the pods that it should, with a serving primary and all the others in sync.
pub(super) fn is_whole(survey: &Survey, shard: &Shard) -> bool {
    let wanted = usize::from(replicas_wanted(survey, shard));
    survey.primary_report(shard).is_some()
        && survey.in_sync(shard).count() == wanted
        && survey.pods(shard.id).count() == wanted + 1
        && !shard.members.iter().any(|member| survey.is_leaving(member))
}

/// The shard whose next outdated pod may go now.
pub(super) fn shard_in_turn(survey: &Survey) -> Option<ShardId> {
    let calm = survey.observed.settled && !survey.goal.desired.paused && survey.recorded.moves.is_empty();
    first_outdated(survey).filter(|_| calm && survey.recorded.shards.iter().all(|shard| is_whole(survey, shard)))
}

pub(super) fn restarts(survey: &Survey) -> Vec<String> {
    if !survey.observed.settled || survey.goal.desired.paused {
        return Vec::new();
    }
    let in_turn = shard_in_turn(survey);
    let mut names = Vec::new();
    for shard in &survey.recorded.shards {
        let mut outdated = survey.pods(shard.id).filter(|pod| pod.outdated && !pod.terminating);
        // A pod that cannot start holds nothing. Replacing it at once is how a bad rollout recovers when reverted.
        let holds_data = |name: &String| shard.members.iter().any(|it| it.name == *name && !survey.fate(it).is_dead());
        let broken =
            outdated.clone().filter(|pod| !pod.running && !holds_data(&pod.name) && survey.occupant(pod).is_none());
        names.extend(broken.map(|pod| pod.name.clone()));
        let replica = outdated.find(|pod| in_turn == Some(shard.id) && shard.primary.as_ref() != Some(&pod.name));
        names.extend(replica.map(|pod| pod.name.clone()));
    }
    names
}
