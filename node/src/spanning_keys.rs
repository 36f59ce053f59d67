//! Which keys are used together although they are in different shards. A hash tag would spare their work the commit.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const MAX_GROUPS: usize = 32;
const MAX_LISTED: usize = 10;
const MAX_KEYS_IN_GROUP: usize = 4;
const MAX_NAME_BYTES: usize = 128;
/// Counts are halved this often, so they tell of the last minute or so.
const HALF_LIFE_MS: u64 = 20_000;

/// Keys that work across shards has used together, one of each shard, with a `*` for each number in their names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub names: Vec<String>,
    /// About how often that has happened lately.
    pub per_minute: u64,
}

/// The most frequent groups of the work that one node has led.
#[derive(Default)]
pub struct SpanningKeys(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    groups: BTreeMap<Vec<String>, u64>,
    period: u64,
}

impl Counts {
    fn fade(&mut self, clock_ms: u64) {
        let halvings = (clock_ms / HALF_LIFE_MS).saturating_sub(self.period);
        if halvings > 0 {
            self.period += halvings;
            self.groups.values_mut().for_each(|count| *count >>= halvings.min(63));
            self.groups.retain(|_, count| *count > 0);
        }
    }
}

impl SpanningKeys {
    pub fn note<'k>(&self, keys: impl Iterator<Item = &'k [u8]>, clock_ms: u64) {
        let mut names: Vec<_> = keys.take(MAX_KEYS_IN_GROUP).map(pattern_of).collect();
        names.sort_unstable();
        let counts = &mut *self.0.lock();
        counts.fade(clock_ms);
        if counts.groups.len() < MAX_GROUPS || counts.groups.contains_key(&names) {
            *counts.groups.entry(names).or_default() += 1;
        } else {
            // Groups that are rare wear each other out, and frequent ones stay.
            counts.groups.values_mut().for_each(|count| *count -= 1);
            counts.groups.retain(|_, count| *count > 0);
        }
    }

    pub fn groups(&self, clock_ms: u64) -> Vec<Group> {
        let counts = &mut *self.0.lock();
        counts.fade(clock_ms);
        // At a steady rate, what is left of all the earlier periods is as much as one period brings.
        let per_minute = |count| count * 60_000 / (HALF_LIFE_MS + clock_ms % HALF_LIFE_MS);
        let group = |(names, &count): (&Vec<_>, _)| Group { names: names.clone(), per_minute: per_minute(count) };
        rank(counts.groups.iter().map(group))
    }
}

/// Adds up the groups of several nodes, and gives the most frequent first.
pub fn rank(groups: impl IntoIterator<Item = Group>) -> Vec<Group> {
    let mut sums = BTreeMap::<_, u64>::new();
    groups.into_iter().for_each(|group| *sums.entry(group.names).or_default() += group.per_minute);
    let mut ranked: Vec<_> = sums.into_iter().map(|(names, per_minute)| Group { names, per_minute }).collect();
    ranked.sort_by_key(|group| std::cmp::Reverse(group.per_minute));
    ranked.truncate(MAX_LISTED);
    ranked
}

/// The name with a `*` for each word that is a number, or an id in hexadecimal digits.
fn pattern_of(key: &[u8]) -> String {
    let name = String::from_utf8_lossy(&key[..key.len().min(MAX_NAME_BYTES)]);
    let is_id =
        |word: &str| word.bytes().all(|it| it.is_ascii_hexdigit()) && word.bytes().any(|it| it.is_ascii_digit());
    let parts = name.split_inclusive(|letter: char| !letter.is_alphanumeric()).flat_map(|part| {
        let (word, separator) = part.split_at(part.trim_end_matches(|letter: char| !letter.is_alphanumeric()).len());
        [if is_id(word) { "*" } else { word }, separator]
    });
    parts.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frequent_group_outlasts_a_flood_of_rare_ones_and_then_fades() {
        let spanning = SpanningKeys::default();
        for round in 0..1000 {
            spanning.note([format!("order:{round}:é").as_bytes(), b"next-id"].into_iter(), 0);
            spanning.note([format!("rare{round}").as_bytes(), b"x"].into_iter(), 0);
        }
        let first = spanning.groups(0).remove(0);
        assert_eq!((first.names.join(" "), first.per_minute > 2700), ("next-id order:*:é".into(), true));
        assert_eq!(spanning.groups(20 * HALF_LIFE_MS), []);
    }
}
