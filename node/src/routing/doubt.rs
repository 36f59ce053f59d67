//! What to do with requests that were sent to a primary, and of which no answer came back.
//!
//! A write must take effect at most once, so it is never simply sent again. Once its shard has another primary, the
//! first attempt can no longer run, and the new primary's log shows whether it survived. One that did not is tried
//! again. A plain `SET` that did is acknowledged. Everything else is answered with `UNCERTAIN`.
//!
//! Without a quorum, a later failover can bring back the log that has the first attempt. So a write is tried again only
//! in the term that said it was lost, and any other primary is asked afresh.

use std::{collections::HashSet, ops::RangeInclusive};

use bytes::Bytes;
use ringcache_topology::{Epoch, FeatureLevel, Position, Shard, ShardId, SlotSet};

use super::{RequestDeadline, Requester, Router, Scatter, Written, retry::error_reply};
use crate::{
    clock::Now,
    commands::{
        Access, CommandError, KeyUse, Keys, Request, Stores,
        trace::{self, Seen, Window},
    },
    resp::Value,
    state::View,
};

/// The nodes' wall clocks are taken to differ by no more than this.
const CLOCK_TOLERANCE_MS: u64 = 1000;

/// Where and when some requests were sent.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub shard: ShardId,
    /// The primary's term, and a place that its log had already reached.
    since: Position,
    /// If this changes, the keys may have been in another shard meanwhile.
    last_gain: Option<Epoch>,
    sent_unix_ms: u64,
}

impl Attempt {
    /// `reached` is the latest place that is known of the shard's log, in any term.
    pub fn new(shard: &Shard, reached: Position, now: Now) -> Self {
        let since =
            if reached.term == shard.term { reached } else { Position { term: shard.term, ..Position::default() } };
        Self { shard: shard.id, since, last_gain: last_gain(shard), sent_unix_ms: now.unix_ms }
    }
}

fn last_gain(shard: &Shard) -> Option<Epoch> {
    shard.gains.last().map(|gain| gain.epoch)
}

/// A primary's word that some writes of an attempt are not in its log.
#[derive(Clone, Copy)]
pub struct RepeatPermit {
    pub attempt: Attempt,
    term: Epoch,
}

impl RepeatPermit {
    /// Whether the writes may be sent under this view.
    pub fn holds_in(&self, view: &View) -> bool {
        view.topology.shard(self.attempt.shard).is_some_and(|shard| shard.term == self.term)
    }
}

/// What became of a request in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It has had no effect, and never will.
    Repeat,
    /// It is a `SET`, and has stored its value.
    Stored,
    Unknown,
}

impl Verdict {
    /// `None` for a request that is to run again.
    pub fn reply(self) -> Option<Bytes> {
        match self {
            Self::Repeat => None,
            Self::Stored => Some(Bytes::from_static(b"+OK\r\n")),
            Self::Unknown => Some(error_reply(&CommandError::UNKNOWN_OUTCOME)),
        }
    }
}

/// Gives a verdict on each of the requests, which are in the order in which they were sent. Writes that are to run
/// again come with a permit.
pub async fn resolve(
    router: &Router,
    attempt: Attempt,
    requests: &[Request<'_>],
    mut deadline: RequestDeadline,
) -> (Vec<Verdict>, Option<RepeatPermit>) {
    let writes: Vec<_> = requests.iter().copied().filter(|request| has_effects(*request)).collect();
    let traced = if writes.is_empty() || deadline.is_exhausted(router) {
        None
    } else {
        Box::pin(ask(router, attempt, &writes, deadline)).await
    };
    let (now, default_ttl_ms) = (router.host.now(), router.node.view().settings().default_ttl_ms);
    let ran_during = attempt.sent_unix_ms.saturating_sub(CLOCK_TOLERANCE_MS)..=now.unix_ms + CLOCK_TOLERANCE_MS;
    let mut seen = traced.iter().flat_map(|(_, _, seen)| seen.iter().copied());
    let mut verdicts: Vec<_> = requests
        .iter()
        .map(|&request| match &traced {
            _ if !has_effects(request) => Verdict::Repeat,
            None => Verdict::Unknown,
            Some((_, window, _)) => {
                let keys: Vec<_> = seen.by_ref().take(request.keys().count()).collect();
                judge(request, *window, &keys, &ran_during, default_ttl_ms)
            }
        })
        .collect();
    keep_order(requests, &mut verdicts);
    (verdicts, traced.map(|(term, ..)| RepeatPermit { attempt, term }))
}

fn has_effects(request: Request<'_>) -> bool {
    request.command.writes() && request.command.key_use != KeyUse::ReadLog
}

/// Asks the shard's present primary what its log holds from the time of the attempt, and gives its term with the
/// answer. `None` if nobody can say.
async fn ask(
    router: &Router,
    attempt: Attempt,
    writes: &[Request<'_>],
    deadline: RequestDeadline,
) -> Option<(Epoch, Window, Vec<Seen>)> {
    let slots: SlotSet = writes.iter().flat_map(|request| request.slots()).collect();
    let have_stayed = || {
        let view = router.node.snapshot();
        let owns = |shard: &Shard| last_gain(shard) == attempt.last_gain && slots.difference(&shard.slots).is_empty();
        view.settings().features >= FeatureLevel::COLLECTIONS && view.topology.shard(attempt.shard).is_some_and(owns)
    };
    have_stayed().then_some(())?;
    let (term, offset) = (attempt.since.term.to_string(), attempt.since.offset.to_string());
    let mut arguments = vec![term.as_bytes(), offset.as_bytes()];
    for &request in writes {
        let value = plain_set(request).map_or(&[][..], |set| set.value);
        arguments.extend(request.keys().flat_map(|key| [key.bytes, value]));
    }
    let mut scatter = Scatter::default();
    scatter.deadline = deadline;
    scatter.add_for_slots(router, trace::NAME, slots.clone(), &arguments);
    let mut answered = Written::default();
    scatter.run(router, Requester::INTERNAL, &mut answered).await.ok()?;
    let &(_, Position { term, .. }) = answered.0.iter().find(|(shard, _)| *shard == attempt.shard)?;
    let mut replies = scatter.replies(0..1);
    let only = replies.next().filter(|_| replies.next().is_none() && have_stayed())?;
    let (window, seen) = trace::decode(Value::of(only)?)?;
    (seen.len() * 2 + 2 == arguments.len()).then_some((term, window, seen))
}

fn judge(
    request: Request<'_>,
    window: Window,
    keys: &[Seen],
    ran_during: &RangeInclusive<u64>,
    default_ttl_ms: Option<u64>,
) -> Verdict {
    let names_its_keys = request.command.keys == Keys::Slots || !keys.is_empty() && !request.command.is_script();
    let set = plain_set(request).and_then(|set| set.deadlines(ran_during, default_ttl_ms));
    match (window, keys, set) {
        (Window::Empty, ..) => Verdict::Repeat,
        (Window::HasFlush, ..) => Verdict::Unknown,
        _ if names_its_keys && keys.iter().all(|&seen| seen == Seen::Nothing) => Verdict::Repeat,
        (_, [Seen::OtherChanges], Some(_)) => Verdict::Repeat,
        (_, [Seen::ValueLast { deadline }], Some(deadlines)) if deadlines.contains(&deadline.0) => Verdict::Stored,
        _ => Verdict::Unknown,
    }
}

/// A request cannot run again if a later one for the same key may have run: the two would change places.
fn keep_order(requests: &[Request<'_>], verdicts: &mut [Verdict]) {
    let (mut passed, mut any_key) = (HashSet::new(), false);
    for (&request, verdict) in requests.iter().zip(verdicts).rev() {
        if *verdict == Verdict::Repeat && (any_key || request.keys().any(|key| passed.contains(key.bytes))) {
            *verdict = Verdict::Unknown;
        } else if *verdict != Verdict::Repeat {
            any_key |= request.keys().next().is_none();
            passed.extend(request.keys().map(|key| key.bytes));
        }
    }
}

/// A write that always stores its value and answers `OK`.
struct PlainSet<'r> {
    value: &'r [u8],
    lifetime: Lifetime,
}

enum Lifetime {
    Default,
    Millis(u64),
    Until(u64),
}

fn plain_set(request: Request<'_>) -> Option<PlainSet<'_>> {
    let ms = |at, unit_ms: u64| u64::try_from(request.integer(at).ok()?).ok()?.checked_mul(unit_ms);
    let (value, lifetime) = match (request.command.stores, request.words()) {
        _ if request.database != 0 || request.command.access != Access::Overwrite => return None,
        (Stores::Value | Stores::Pairs, 3) => (2, Lifetime::Default),
        (Stores::ValueWithTtl(unit_ms), _) => (3, Lifetime::Millis(ms(2, unit_ms.into())?)),
        (Stores::Value, 5) => match request.keyword(3).as_bytes() {
            b"EX" => (2, Lifetime::Millis(ms(4, 1000)?)),
            b"PX" => (2, Lifetime::Millis(ms(4, 1)?)),
            b"EXAT" => (2, Lifetime::Until(ms(4, 1000)?)),
            b"PXAT" => (2, Lifetime::Until(ms(4, 1)?)),
            _ => return None,
        },
        _ => return None,
    };
    Some(PlainSet { value: request.arg(value), lifetime })
}

impl PlainSet<'_> {
    /// The deadlines that it can have given its key. `None` if it may have deleted the key instead.
    fn deadlines(&self, ran_during: &RangeInclusive<u64>, default_ttl_ms: Option<u64>) -> Option<RangeInclusive<u64>> {
        let ttl_ms = match self.lifetime {
            Lifetime::Until(at_ms) => return (at_ms > *ran_during.end()).then_some(at_ms..=at_ms),
            Lifetime::Millis(ms) => ms,
            Lifetime::Default => default_ttl_ms.unwrap_or(u64::MAX),
        };
        Some(ran_during.start().saturating_add(ttl_ms)..=ran_during.end().saturating_add(ttl_ms))
    }
}

#[cfg(test)]
mod tests {
    use ringcache_store::{Deadline, Limits, Store};

    use super::{Verdict::*, *};
    use crate::commands::{Batch, Origin};

    fn batch(lines: &[&str]) -> Batch {
        let (store, mut batch) = (Store::new(Limits { max_bytes: 1, max_entries: None }, |_| 0), Batch::default());
        lines.iter().for_each(|line| _ = batch.push(line.split(' ').map(str::as_bytes), &store, Origin::Client));
        batch
    }

    #[test]
    fn a_write_runs_again_only_if_the_log_shows_that_it_was_lost() {
        let last = |at| Seen::ValueLast { deadline: Deadline(at) };
        for (line, window, seen, expected) in [
            ("INCR a", Window::HasChanges, Seen::Nothing, Repeat),
            ("INCR a", Window::HasChanges, Seen::OtherChanges, Unknown),
            ("DEL a", Window::HasChanges, Seen::OtherChanges, Unknown),
            ("SET a 1", Window::HasFlush, Seen::Nothing, Unknown),
            ("SET a 1", Window::HasChanges, Seen::OtherChanges, Repeat),
            ("SET a 1", Window::HasChanges, Seen::ValueEarlier, Unknown),
            ("SET a 1", Window::HasChanges, last(u64::MAX), Stored),
            ("SET a 1 EX 60", Window::HasChanges, last(71_000), Stored),
            ("SET a 1 EX 60", Window::HasChanges, last(20_000), Unknown),
            ("SET a 1 PXAT 5", Window::HasChanges, Seen::OtherChanges, Unknown),
            ("SET a 1 NX", Window::HasChanges, last(u64::MAX), Unknown),
            ("LEASE.SET a 0f 1", Window::HasChanges, last(u64::MAX), Unknown),
        ] {
            assert_eq!(
                judge(batch(&[line]).get(0), window, &[seen], &(10_000..=12_000), None),
                expected,
                "{line} {seen:?}"
            );
        }
    }

    #[test]
    fn nothing_runs_again_behind_a_later_write_of_its_key() {
        let batch = batch(&["GET a", "GET b", "INCR a", "SET a 1", "SET b 1", "GET a"]);
        let mut verdicts = [Repeat, Repeat, Repeat, Stored, Repeat, Repeat];
        keep_order(&batch.iter().collect::<Vec<_>>(), &mut verdicts);
        assert_eq!(verdicts, [Unknown, Repeat, Unknown, Stored, Repeat, Repeat]);
    }
}
