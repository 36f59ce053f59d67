//! The writes that the source does not have yet: the latest for each key, oldest key first. No I/O.

use std::collections::{BTreeMap, HashMap};

/// Counts writes in the order that they were accepted.
pub(super) type Sequence = u64;

struct Entry<T> {
    change: T,
    /// The first write that the entry stands for.
    since: Sequence,
    /// The first write after the entry was last taken for a batch.
    rewritten: Option<Sequence>,
}

pub(super) struct Dirty<T> {
    entries: HashMap<String, Entry<T>>,
    order: BTreeMap<Sequence, String>,
    latest: Sequence,
}

impl<T: Clone> Dirty<T> {
    pub fn new() -> Self {
        Self { entries: HashMap::new(), order: BTreeMap::new(), latest: 0 }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn latest(&self) -> Sequence {
        self.latest
    }

    /// Whether a write up to and including `sequence` is still to be made.
    pub fn owes(&self, sequence: Sequence) -> bool {
        self.order.first_key_value().is_some_and(|(oldest, _)| *oldest <= sequence)
    }

    pub fn get(&self, name: &str) -> Option<&T> {
        self.entries.get(name).map(|entry| &entry.change)
    }

    pub fn put(&mut self, name: String, change: T) {
        self.latest += 1;
        if let Some(entry) = self.entries.get_mut(&name) {
            entry.change = change;
            entry.rewritten.get_or_insert(self.latest);
        } else {
            self.order.insert(self.latest, name.clone());
            self.entries.insert(name, Entry { change, since: self.latest, rewritten: None });
        }
    }

    /// Copies the oldest writes. They stay readable until they are settled, which must come before the next batch.
    pub fn take(&mut self, most: usize) -> Vec<(String, T)> {
        let take = |name: &String| {
            let entry = self.entries.get_mut(name)?;
            entry.rewritten = None;
            Some((name.clone(), entry.change.clone()))
        };
        self.order.values().take(most).filter_map(take).collect()
    }

    pub fn is_rewritten(&self, name: &str) -> bool {
        self.entries.get(name).is_some_and(|entry| entry.rewritten.is_some())
    }

    /// Ends a write that was taken. The key stays if it was written again meanwhile.
    pub fn settle(&mut self, name: String) {
        let Some(entry) = self.entries.remove(&name) else { return };
        self.order.remove(&entry.since);
        if let Some(since) = entry.rewritten {
            self.order.insert(since, name.clone());
            self.entries.insert(name, Entry { change: entry.change, since, rewritten: None });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_coalesce_and_one_that_overtakes_a_batch_is_kept_for_the_next() {
        let mut dirty = Dirty::new();
        [("a", 1), ("b", 2), ("a", 3), ("c", 4)].into_iter().for_each(|(name, value)| dirty.put(name.into(), value));
        assert_eq!(dirty.take(2), [("a".into(), 3), ("b".into(), 2)]);
        dirty.put("a".into(), 5);
        assert_eq!([dirty.is_rewritten("a"), dirty.is_rewritten("b")], [true, false]);
        assert_eq!(dirty.get("b"), Some(&2));

        ["a", "b"].into_iter().for_each(|name| dirty.settle(name.into()));
        assert_eq!([dirty.owes(3), dirty.owes(4)], [false, true]);
        assert_eq!(dirty.take(9), [("c".into(), 4), ("a".into(), 5)]);
        ["c", "a"].into_iter().for_each(|name| dirty.settle(name.into()));
        assert_eq!((dirty.len(), dirty.owes(dirty.latest())), (0, false));
    }
}
