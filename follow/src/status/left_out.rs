//! Counts and names the keys that are not copied, in bounded memory.

use std::{
    collections::{BTreeMap, HashSet},
    hash::{BuildHasher, RandomState},
};

use super::LeftOut;

/// The source chooses the names of kinds, and each becomes a metric's label.
const MAX_CAUSES: usize = 32;
const MAX_NAMES: usize = 10;
const MAX_NAME_BYTES: usize = 200;
/// This many keys are remembered, so that one that keeps changing counts once. Past that only a sweep counts.
const MAX_REMEMBERED: usize = 100_000;

/// Keys by the cause of leaving them out.
#[derive(Default)]
pub struct Tally {
    pub causes: BTreeMap<String, LeftOut>,
    seen: HashSet<u64>,
    hasher: RandomState,
}

impl Tally {
    /// `listed` says that the key comes from a pass that gives each key once. Returns the name if it is now shown.
    pub fn add(&mut self, cause: &str, key: &[u8], listed: bool) -> Option<String> {
        let hash = self.hasher.hash_one((cause, key));
        let is_new = if self.seen.len() < MAX_REMEMBERED {
            self.seen.insert(hash)
        } else {
            listed && !self.seen.contains(&hash)
        };
        let entry = is_new.then(|| self.entry(cause))?;
        entry.keys += 1;
        let name = (entry.names.len() < MAX_NAMES).then(|| printable(key))?;
        entry.names.push(name.clone());
        Some(name)
    }

    pub fn entry(&mut self, cause: &str) -> &mut LeftOut {
        let cause = printable(cause.as_bytes()).replace(['"', '\\'], "");
        let fits = self.causes.len() < MAX_CAUSES || self.causes.contains_key(&cause);
        self.causes.entry(if fits { cause } else { "other".into() }).or_default()
    }

    pub fn keys(&self) -> u64 {
        self.causes.values().map(|cause| cause.keys).sum()
    }
}

pub fn printable(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name[..name.len().min(MAX_NAME_BYTES)].utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() { text.extend(character.escape_default()) } else { text.push(character) }
        }
        text += &chunk.invalid().escape_ascii().to_string();
    }
    if name.len() > MAX_NAME_BYTES { text + "…" } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_each_key_once_and_names_the_first() {
        let mut tally = Tally::default();
        for number in (0..30).chain(0..30) {
            tally.add("stream", &[b'\xC3', b'\xA4', b'\xFF', number], false);
        }
        let LeftOut { keys, names } = &tally.causes["stream"];
        assert_eq!((*keys, names.len(), names[9].as_str()), (30, MAX_NAMES, "ä\\xff\\t"));
    }

    #[test]
    fn causes_are_bounded() {
        let mut tally = Tally::default();
        (0..100).for_each(|number| drop(tally.add(&number.to_string(), b"a", true)));
        assert_eq!((tally.causes.len(), tally.keys()), (MAX_CAUSES + 1, 100));
    }
}
