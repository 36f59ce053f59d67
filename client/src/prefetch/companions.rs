//! Keys that are read soon after another.

use std::{cmp::Reverse, collections::HashMap};

use super::is_reliable;

/// How many reads later still counts as soon.
const WINDOW: usize = 8;
const MAX_PER_KEY: usize = 4;

#[derive(Clone, Default)]
pub(super) struct Companions(HashMap<String, Vec<String>>);

impl Companions {
    pub fn learn(log: &[String]) -> Self {
        let mut places: HashMap<&String, Vec<usize>> = HashMap::new();
        log.iter().enumerate().for_each(|(place, key)| places.entry(key).or_default().push(place));
        let companions = |(key, places): (&String, Vec<usize>)| {
            let mut counts: HashMap<&String, usize> = HashMap::new();
            for place in &places {
                let window = &log[place + 1..log.len().min(place + 1 + WINDOW)];
                let new = |(index, other): &(usize, &String)| *other != key && !window[..*index].contains(other);
                window.iter().enumerate().filter(new).for_each(|(_, other)| *counts.entry(other).or_default() += 1);
            }
            let mut likely: Vec<_> =
                counts.into_iter().filter(|(_, count)| is_reliable(*count, places.len())).collect();
            likely.sort_unstable_by_key(|(other, count)| (Reverse(*count), *other));
            let likely: Vec<_> = likely.into_iter().take(MAX_PER_KEY).map(|(other, _)| other.clone()).collect();
            (!likely.is_empty()).then(|| (key.clone(), likely))
        };
        Self(places.into_iter().filter_map(companions).collect())
    }

    pub fn of(&self, key: &str) -> &[String] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }
}
