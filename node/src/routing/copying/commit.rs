//! Sends the shards the effects of some work.
//!
//! There is no two-phase commit. Effects go out in waves, and a wave starts only when a replica has the one before it,
//! so a value that moves is safe in its new place before it leaves the old one.

use std::collections::BTreeMap;

use futures::future::join_all;
use ringcache_topology::{Position, ShardId, Slot};

use super::{Holding, Setback};
use crate::{
    commands::{CommandError, holds},
    routing::{
        Obstacle, RequestDeadline, Requester, Style, Written,
        primary::{self, Response},
    },
};

const UNCERTAIN: CommandError = CommandError::fixed(
    "UNCERTAIN A shard's primary was lost during work across shards; it may have been applied in part",
);

/// When a key's change is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wave {
    Gains,
    /// Collections that have lost members.
    Shrinking,
    Removals,
}

/// What has happened to one key, as log entries.
pub struct Change {
    pub slot: Slot,
    pub wave: Wave,
    pub entries: Vec<u8>,
}

type Waves = BTreeMap<Wave, BTreeMap<ShardId, Vec<u8>>>;

fn sort(holding: &Holding, changes: Vec<Change>) -> Waves {
    let owner = |change: &Change| holding.view.owner(change.slot).map(|shard| shard.id);
    // One shard applies all its changes as one.
    let in_one_shard = changes.iter().all(|change| owner(change) == owner(&changes[0]));
    let mut waves = Waves::new();
    for (shard, change) in changes.into_iter().filter_map(|change| Some((owner(&change)?, change))) {
        let wave = if in_one_shard { Wave::Gains } else { change.wave };
        match waves.entry(wave).or_default().entry(shard).or_default() {
            entries if entries.is_empty() => *entries = change.entries,
            entries => entries.extend(change.entries),
        }
    }
    waves
}

/// Applies the changes, and lets go of each shard as soon as it has all of its own.
pub async fn apply(
    holding: &mut Holding<'_>,
    changes: Vec<Change>,
    who: Requester,
    written: &mut Written,
    deadline: &mut RequestDeadline,
) -> Result<(), Setback> {
    if !holding.keep(holding.parts.len()).await {
        return Err(Setback::Blocked(Obstacle::Held));
    }
    let (mut waves, mut touched) = (sort(holding, changes), false);
    let has_part = |waves: &Waves, shard| waves.values().any(|wave| wave.contains_key(&shard));
    holding.release(|shard| !has_part(&waves, shard));
    while let Some((_, wave)) = waves.pop_first() {
        let sent = wave
            .iter()
            .map(|(&shard, entries)| send(holding, shard, entries, !has_part(&waves, shard), who, *deadline));
        let responses = join_all(sent.collect::<Vec<_>>()).await;
        touched |= responses.iter().any(|response| response.is_yes() || matches!(response, Response::Lost));
        if !responses.iter().all(Response::is_yes) {
            return Err(if touched { UNCERTAIN.into() } else { Setback::Blocked(Obstacle::NotServed) });
        }
        holding.parts.retain(|part| has_part(&waves, part.shard));
        for (&shard, response) in wave.keys().zip(responses) {
            let Response::Replied(_, Some(position)) = response else { continue };
            written.note(shard, Some(position));
            if !waves.is_empty() && !wait_for_a_copy(holding, shard, position, deadline).await {
                return Err(UNCERTAIN.into());
            }
        }
    }
    Ok(())
}

/// A primary that cannot write just now is asked again, since other shards may have their part already.
async fn send(
    holding: &Holding<'_>,
    shard: ShardId,
    entries: &[u8],
    last: bool,
    who: Requester,
    mut deadline: RequestDeadline,
) -> Response {
    let Some(part) = holding.parts.iter().find(|part| part.shard == shard) else {
        return Response::Refused(Obstacle::NotServed);
    };
    let (router, shard) = (holding.router, holding.shard(shard));
    let words = [holds::COMMIT.as_bytes(), &part.slots, &holding.id, if last { b"1" } else { b"0" }, entries];
    let (writer, lapse_ms) =
        (who.mode(&router.node, shard, Style::Atomic).writer, router.host.clock_ms() + holding.lease_ms());
    loop {
        let response = primary::ask(router, shard, writer, words, deadline.attempt_deadline_ms(router)).await;
        let may_pass = matches!(response, Response::Refused(obstacle) if obstacle != Obstacle::NotServed);
        if !may_pass || router.host.clock_ms() >= lapse_ms || !deadline.wait(router).await {
            return response;
        }
    }
}

/// Returns `false` if the primary or the holds were lost first.
async fn wait_for_a_copy(
    holding: &mut Holding<'_>,
    shard: ShardId,
    position: Position,
    deadline: &mut RequestDeadline,
) -> bool {
    let (router, members) = (holding.router, holding.shard(shard));
    if members.members.len() == 1 || members.copies_needed(holding.view.settings()) > 0 {
        return true;
    }
    let (offset, give_up_ms) = (position.offset.to_string(), deadline.attempt_deadline_ms(router));
    for tries in 0u64.. {
        let response = holding.ask(shard, &[holds::COPIED.as_bytes(), offset.as_bytes()]).await;
        if response.is_yes() {
            return true;
        }
        if response.reply().is_none()
            || router.host.clock_ms() >= give_up_ms
            || !holding.keep(holding.parts.len()).await
        {
            break;
        }
        // A replica usually answers within a round trip or two, which is far less than a timer's shortest wait.
        match tries {
            ..3 => router.host.yield_now().await,
            _ => router.host.sleep_until(router.host.clock_ms() + (tries / 3).min(16)).await,
        }
    }
    false
}
