//! Drawing a sample of a store's strings, and making a better dictionary from it.

use super::{Dictionary, is_candidate};
use crate::{SLOTS, ScanCursor, Store, dictionary::looks_random, key::stripe_of};

/// zstd wants some tens of times a dictionary's size to learn from. More only takes longer.
const MAX_SAMPLE_BYTES: usize = 2 << 20;
const MIN_SAMPLE_VALUES: usize = 64;
/// Among other kinds and sizes, the search for strings ends after this many entries.
const MAX_VISITED_ENTRIES: usize = 1 << 18;
/// One value in this many is kept out of the training, to judge the result by.
const JUDGED_ONE_IN: usize = 4;
/// Odd, so that stepping by it visits every slot, and large, so that any run of steps is spread over all of them.
const SLOT_STRIDE: usize = 10_127;
const VALUES_PER_LOCK: usize = 16;

/// Some of a store's strings, each as likely to be there as another.
pub struct Sample {
    values: Vec<Vec<u8>>,
    /// The size of those that look random. They are not kept, since no dictionary is ever tried on them.
    random_bytes: usize,
    /// The share of the store's entries that were looked at.
    coverage: f64,
    max_dictionary_bytes: usize,
}

impl Store {
    /// Another `seed` gives another sample. No key counts as used.
    pub fn sample(&self, seed: u16) -> Sample {
        let (mut values, mut bytes, mut random_bytes, mut visited) = (Vec::new(), 0, 0, 0);
        for slot in (0..SLOTS).map(|step| ((usize::from(seed) + step * SLOT_STRIDE) % SLOTS) as u16) {
            let mut rest = Some(ScanCursor::default());
            while let Some(cursor) = rest.filter(|_| bytes < MAX_SAMPLE_BYTES && visited < MAX_VISITED_ENTRIES) {
                let end = visited + VALUES_PER_LOCK;
                rest = self.lock(stripe_of(slot)).stripe.scan(&self.placer, slot, cursor, |entry| {
                    visited += 1;
                    if entry.string_len().is_ok_and(is_candidate) {
                        let value = entry.value();
                        bytes += value.len();
                        match looks_random(&value) {
                            true => random_bytes += value.len(),
                            false => values.push(value.into_owned()),
                        }
                    }
                    visited < end
                });
            }
        }
        // A prepared dictionary takes about eight times its size.
        let affordable_bytes = (self.limits().max_bytes / 256) as usize;
        Sample {
            values,
            random_bytes,
            coverage: (visited as f64 / self.stats().entries.max(1) as f64).min(1.0),
            max_dictionary_bytes: ((bytes - random_bytes) / 16).min(affordable_bytes).min(Dictionary::MAX_BYTES),
        }
    }
}

impl Sample {
    /// Trains a dictionary, which takes a large part of a second. It gives that only if it would hold the sampled store's
    /// strings in a tenth less memory than `current` does, and save more than it takes itself.
    pub fn improve_on(&self, current: Option<&Dictionary>) -> Option<Dictionary> {
        (self.values.len() >= MIN_SAMPLE_VALUES).then_some(())?;
        let part = |judged: bool| {
            let numbered = self.values.iter().enumerate();
            numbered.filter(move |(at, _)| (at % JUDGED_ONE_IN == 0) == judged).map(|(_, value)| &value[..])
        };
        let trained = zstd::dict::from_samples(&part(false).collect::<Vec<_>>(), self.max_dictionary_bytes).ok()?;
        let new = Dictionary::from_bytes(&trained)?;
        let bytes_with = |dictionary: Option<&Dictionary>| -> f64 {
            let held = |value: &[u8]| dictionary.and_then(|it| it.compress(value)).map_or(value.len(), |it| it.len());
            (part(true).map(held).sum::<usize>() + self.random_bytes / JUDGED_ONE_IN) as f64
        };
        let (before, after) = (bytes_with(current), bytes_with(Some(&new)));
        let saved_in_store = (before - after) * JUDGED_ONE_IN as f64 / self.coverage;
        let added_bytes = new.footprint_bytes().saturating_sub(current.map_or(0, Dictionary::footprint_bytes));
        (after < before * 0.9 && saved_in_store > added_bytes as f64).then_some(new)
    }
}
