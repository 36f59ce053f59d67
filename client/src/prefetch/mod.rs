//! Learning from an access log which keys will be read next. No I/O, and time is an argument.

mod companions;
mod periods;
mod sequences;

use std::{
    fmt::{self, Display},
    time::{Duration, SystemTime},
};

use companions::Companions;
use periods::Periods;
use sequences::Sequences;

/// A kind of regularity in reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pattern {
    /// Keys that end in a number are read at a steady step, such as `page:7`, `page:8`, `page:9`.
    Sequential,
    /// A key is read at a steady interval.
    Periodic,
    /// One key is usually read soon after another.
    CoAccessed,
}

impl Pattern {
    /// Every pattern.
    pub const ALL: &[Self] = &[Self::Sequential, Self::Periodic, Self::CoAccessed];
}

/// Says which keys are about to be read. Give it to [`StoreBuilder::prefetch`](crate::StoreBuilder::prefetch), or
/// replay a log through it to see what it would gain.
///
/// It keeps a rule only if that was right at least half of the time in the log, and learns nothing afterwards.
///
/// ```
/// use {ringcache::{Pattern, Predictor}, std::time::SystemTime};
///
/// let now = SystemTime::now();
/// let mut predictor = Predictor::learn((1..50).map(|page| (now, format!("page:{page}"))), Pattern::ALL);
/// predictor.observe("page:700", now);
/// assert_eq!(predictor.observe("page:701", now), ["page:702", "page:703"]);
/// ```
#[derive(Clone, Default)]
pub struct Predictor {
    sequences: Sequences,
    periods: Periods,
    companions: Companions,
}

/// Whether a rule that was tried and came true so often is worth its loads.
fn is_reliable(right: usize, tried: usize) -> bool {
    right >= 3 && 2 * right >= tried
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

impl Predictor {
    /// Learns `patterns` from a log of when each key was read, oldest first. Keys are without the cache's prefix.
    ///
    /// This holds the whole log in memory and is not async: for a long one, use `spawn_blocking`.
    pub fn learn(log: impl IntoIterator<Item = (SystemTime, impl Display)>, patterns: &[Pattern]) -> Self {
        let (times, keys): (Vec<_>, Vec<_>) =
            log.into_iter().map(|(at, key)| (since_epoch(at), key.to_string())).unzip();
        let mut predictor = Self::default();
        for pattern in patterns {
            match pattern {
                Pattern::Sequential => predictor.sequences = Sequences::learn(&keys),
                Pattern::Periodic => predictor.periods = Periods::learn(&times, &keys),
                Pattern::CoAccessed => predictor.companions = Companions::learn(&keys),
            }
        }
        predictor
    }

    /// Takes note of a read, and returns the keys that are likely to follow it.
    pub fn observe(&mut self, key: &str, now: SystemTime) -> Vec<String> {
        self.periods.observe(key, since_epoch(now));
        let mut expected = self.sequences.observe(key);
        for companion in self.companions.of(key) {
            if !expected.contains(companion) {
                expected.push(companion.clone());
            }
        }
        expected
    }

    /// Returns the periodic keys whose next read is a tenth of their period away or less, once for each such read.
    pub fn due(&mut self, now: SystemTime) -> Vec<String> {
        self.periods.due(since_epoch(now))
    }
}

impl fmt::Debug for Predictor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Predictor").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const NONE: [&str; 0] = [];

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn learn(keys: impl IntoIterator<Item = String>, pattern: Pattern) -> Predictor {
        Predictor::learn((0..).map(at).zip(keys), &[pattern])
    }

    #[test]
    fn a_step_is_learnt_for_its_own_kind_of_key_through_other_reads() {
        let log = (0..40).flat_map(|n| [format!("day:{:04}", 900 - 7 * n), format!("user:{}", n * n * n % 1009)]);
        let mut predictor = learn(log, Pattern::Sequential);
        for key in ["day:0030", "user:30", "user:23"] {
            assert_eq!(predictor.observe(key, at(0)), NONE);
        }
        assert_eq!(predictor.observe("day:0023", at(0)), ["day:0016", "day:0009"]);
        predictor.observe("day:0010", at(0));
        assert_eq!(predictor.observe("day:0003", at(0)), NONE, "there is nothing below zero");
    }

    #[test]
    fn keys_that_usually_follow_another_are_expected_after_it() {
        let visit = |n| ["cart".into(), format!("item-{n}-page"), if n % 4 == 0 { "help" } else { "prices" }.into()];
        let padded = |n| visit(n).into_iter().chain((0..8).map(move |m| format!("other-{n}-{m}-page")));
        let mut predictor = learn((0..20).flat_map(padded), Pattern::CoAccessed);
        assert_eq!(predictor.observe("cart", at(0)), ["prices"]);
        assert_eq!(predictor.observe("prices", at(0)), NONE);
    }

    #[test]
    fn a_periodic_key_is_due_before_each_read_until_the_reads_stop() {
        let log = [(1000, "report"), (1101, "report"), (1101, "report"), (1199, "report"), (1300, "report")];
        let uneven = [1000, 1010, 1150, 1190, 1300].map(|time| (time, "uneven"));
        let log = log.into_iter().chain(uneven).map(|(time, key)| (at(time), key));
        let mut predictor = Predictor::learn(log, &[Pattern::Periodic]);
        let due = |predictor: &mut Predictor, times: std::ops::Range<u64>| {
            times.flat_map(|time| predictor.due(at(time)).into_iter().map(move |key| (time, key))).collect::<Vec<_>>()
        };
        let report = |time| (time, "report".to_string());
        assert_eq!(due(&mut predictor, 1300..1420), [report(1391)]);
        predictor.observe("report", at(1420));
        assert_eq!(due(&mut predictor, 1420..3000), [report(1511), report(1612)]);
    }

    #[test]
    fn random_reads_teach_nothing() {
        let mut random = StdRng::seed_from_u64(1);
        let mut log = |count| (0..count).map(|_| random.random_range(0..500).to_string()).collect::<Vec<_>>();
        let mut predictor = Predictor::learn((0..).map(at).zip(log(20_000)), Pattern::ALL);
        for (time, key) in (20_000..).map(at).zip(log(2000)) {
            assert_eq!([predictor.due(time), predictor.observe(&key, time)].concat(), NONE);
        }
    }
}
