//! What happened between readings.

use std::{collections::HashMap, time::Duration};

use ringcache_topology::Role;

use super::reading::Reading;

/// Each is `None` where there is nothing to tell it from.
#[derive(Debug, Default, PartialEq)]
pub struct Rates {
    pub requests: Option<f64>,
    pub hit_rate: Option<f64>,
    pub p99_micros: Option<f64>,
    pub evictions: Option<f64>,
    pub refusals: Option<f64>,
}

impl Rates {
    /// Each process is compared with itself, so one that restarts, joins or cannot be reached makes no spike.
    pub fn between(before: &Reading, after: &Reading) -> Self {
        let earlier: HashMap<_, _> =
            before.members().filter_map(|member| member.figures.as_ref()).map(|it| (it.incarnation, it)).collect();
        let (mut rates, mut hits, mut misses) = (Self::default(), 0.0, 0.0);
        let mut latency = vec![0.0; after.latency_buckets_micros.len() + 1];
        for member in after.members() {
            let Some(now) = &member.figures else { continue };
            let Some(then) = earlier.get(&now.incarnation).filter(|then| then.clock_ms < now.clock_ms) else {
                continue;
            };
            let rise = |now: u64, then: u64| now.saturating_sub(then) as f64;
            let seconds = rise(now.clock_ms, then.clock_ms) / 1e3;
            *rates.requests.get_or_insert(0.0) += rise(now.counters.commands, then.counters.commands) / seconds;
            if member.role == Role::Primary {
                *rates.evictions.get_or_insert(0.0) += rise(now.counters.evictions, then.counters.evictions) / seconds;
                *rates.refusals.get_or_insert(0.0) += rise(now.counters.refusals, then.counters.refusals) / seconds;
            }
            hits += rise(now.counters.hits, then.counters.hits);
            misses += rise(now.counters.misses, then.counters.misses);
            for (sum, (&now, &then)) in latency.iter_mut().zip(now.latency.iter().zip(&then.latency)) {
                *sum += rise(now, then);
            }
        }
        rates.hit_rate = (hits + misses > 0.0).then(|| hits / (hits + misses));
        rates.p99_micros = quantile(0.99, &latency, &after.latency_buckets_micros);
        rates
    }
}

/// Takes the requests as spread evenly in their bucket. The last bucket has no upper bound, and gives its lower.
fn quantile(share: f64, counts: &[f64], bounds: &[u64]) -> Option<f64> {
    let (mut rank, mut lower) = (share * counts.iter().sum::<f64>(), 0.0);
    for (bucket, &count) in counts.iter().enumerate() {
        let upper = bounds.get(bucket).map_or(lower, |&bound| bound as f64);
        if count > 0.0 && rank <= count {
            return Some(lower + (upper - lower) * rank / count);
        }
        (rank, lower) = (rank - count, upper);
    }
    None
}

/// Follows a rebalance from when it was first seen, since the ring does not record where one began.
#[derive(Default)]
pub struct Pace(Option<(usize, Duration)>);

/// How far a move of slots has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Progress {
    /// From 0 to 1.
    pub done: f64,
    pub left: Option<Duration>,
}

impl Pace {
    pub fn observe(&mut self, slots_to_move: usize, now: Duration) -> Option<Progress> {
        let earlier = self.0.filter(|&(most, _)| most >= slots_to_move);
        self.0 = (slots_to_move > 0).then(|| earlier.unwrap_or((slots_to_move, now)));
        let (most, since) = self.0?;
        let moved = (most - slots_to_move) as f64;
        let left = (moved > 0.0).then(|| now.saturating_sub(since).mul_f64(slots_to_move as f64 / moved));
        Some(Progress { done: moved / most as f64, left })
    }
}

#[cfg(test)]
mod tests {
    use ringcache_topology::{Counters, Incarnation};

    use super::*;
    use crate::status::reading::{Figures, Member, Shard};

    /// Each member is its incarnation, its clock, and a count that all its counters follow.
    fn reading(members: &[(u64, u64, u64)]) -> Reading {
        let member = |&(id, clock_ms, n): &(u64, u64, u64)| {
            let counters = Counters { commands: 4 * n, hits: 3 * n, misses: n, evictions: n, ..Counters::default() };
            let figures = Figures {
                incarnation: Incarnation(id),
                clock_ms,
                counters,
                latency: vec![n, n, 0],
                ..Figures::default()
            };
            let role = if id == 1 { Role::Primary } else { Role::Replica };
            Member { role, figures: Some(figures), ..Member::default() }
        };
        let shard = Shard { members: members.iter().map(member).collect(), ..Shard::default() };
        Reading { shards: vec![shard], latency_buckets_micros: vec![100, 200], ..Reading::default() }
    }

    #[test]
    fn a_process_that_came_or_went_makes_no_spike() {
        let before = reading(&[(1, 1000, 500), (2, 7000, 0), (3, 1000, 9000)]);
        let after = reading(&[(1, 3000, 600), (2, 8000, 100), (4, 50, 70_000)]);
        assert_eq!(
            Rates::between(&before, &after),
            Rates {
                requests: Some(600.0),
                hit_rate: Some(0.75),
                p99_micros: Some(198.0),
                evictions: Some(50.0),
                refusals: Some(0.0)
            }
        );
        assert_eq!(Rates::between(&after, &after), Rates::default());
    }

    #[test]
    fn progress_starts_again_with_each_rebalance() {
        let mut pace = Pace::default();
        let mut at = |slots, seconds| {
            pace.observe(slots, Duration::from_secs(seconds)).map(|it| (it.done, it.left.map(|left| left.as_secs())))
        };
        assert_eq!(
            [at(0, 0), at(4000, 10), at(3000, 20), at(8000, 30), at(0, 40), at(100, 50)],
            [None, Some((0.0, None)), Some((0.25, Some(30))), Some((0.0, None)), None, Some((0.0, None))]
        );
    }
}
