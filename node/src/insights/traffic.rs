//! Who has sent the most lately.

use std::collections::BTreeMap;

const MAX_ROWS: usize = 2048;
/// How many of the busiest are listed by each of the two measures.
const MAX_LISTED: usize = 100;
/// What is left of a count after a second.
const FADE: f64 = 0.9;

/// The requests and bytes of each sender, which fade over some ten seconds.
pub struct Traffic<K>(BTreeMap<K, [f64; 2]>);

impl<K> Default for Traffic<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord + Clone> Traffic<K> {
    pub fn add(&mut self, sender: K, amounts: [u64; 2]) {
        let row = self.0.entry(sender).or_default();
        *row = [row[0] + amounts[0] as f64, row[1] + amounts[1] as f64];
        if self.0.len() > MAX_ROWS {
            let rows = std::mem::take(&mut self.0).into_iter().collect();
            self.0 = busiest(rows, MAX_ROWS / 4, |amount| amount as u64).into_iter().collect();
        }
    }

    /// Call it once a second.
    pub fn fade(&mut self) {
        self.0.values_mut().for_each(|row| *row = row.map(|amount| amount * FADE));
        self.0.retain(|_, row| row[0] + row[1] >= 0.1);
    }

    pub fn per_minute(&self) -> Vec<(K, [u64; 2])> {
        let rate = |amount: f64| (amount * (1.0 - FADE) * 60.0).round() as u64;
        rank(self.0.iter().map(|(sender, row)| (sender.clone(), row.map(rate))))
    }
}

/// The first `count` by requests, in that order, and then those that are among the first by bytes.
fn busiest<K, T: Copy>(mut rows: Vec<(K, [T; 2])>, count: usize, whole: impl Fn(T) -> u64) -> Vec<(K, [T; 2])> {
    rows.sort_by_key(|(_, row)| std::cmp::Reverse(whole(row[0])));
    rows.get_mut(count..).unwrap_or_default().sort_by_key(|(_, row)| std::cmp::Reverse(whole(row[1])));
    rows.truncate(2 * count);
    rows
}

/// Adds up the rows of each sender, and keeps the busiest.
pub fn rank<K: Ord>(rows: impl IntoIterator<Item = (K, [u64; 2])>) -> Vec<(K, [u64; 2])> {
    let mut sums = BTreeMap::<K, [u64; 2]>::new();
    for (sender, row) in rows {
        let sum = sums.entry(sender).or_default();
        *sum = [sum[0] + row[0], sum[1] + row[1]];
    }
    busiest(sums.into_iter().collect(), MAX_LISTED, |amount| amount)
}
