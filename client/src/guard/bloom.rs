//! A Bloom filter of 64-bit hashes.

use std::f64::consts::LN_2;

pub(super) struct Bloom {
    words: Vec<u64>,
    probes: u32,
}

/// The fewest bits that keep false positives to `error_rate` with `keys` in the filter.
pub(super) fn bits_needed(keys: u64, error_rate: f64) -> f64 {
    keys as f64 * -error_rate.ln() / (LN_2 * LN_2)
}

impl Bloom {
    pub fn new(keys: u64, error_rate: f64) -> Self {
        let words = (bits_needed(keys, error_rate) / 64.0).ceil() as usize;
        Self { words: vec![0; words.max(1)], probes: (-error_rate.log2()).round().max(1.0) as u32 }
    }

    /// Each probe's word and bit. The hash seeds SplitMix64, which keeps the probes independent in a small filter.
    fn places(&self, hash: u64) -> impl Iterator<Item = (usize, u64)> + use<> {
        let bits = self.words.len() as u128 * 64;
        (1..=u64::from(self.probes)).map(move |probe| {
            let mixed = hash.wrapping_add(probe.wrapping_mul(0x9E37_79B9_7F4A_7C15));
            let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
            let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
            let bit = (u128::from(mixed) * bits) >> 64;
            ((bit / 64) as usize, 1 << (bit % 64))
        })
    }

    pub fn insert(&mut self, hash: u64) {
        self.places(hash).for_each(|(word, bit)| self.words[word] |= bit);
    }

    pub fn contains(&self, hash: u64) -> bool {
        self.places(hash).all(|(word, bit)| self.words[word] & bit != 0)
    }

    pub fn clear(&mut self) {
        self.words.fill(0);
    }
}

#[cfg(test)]
mod tests {
    use super::{super::journal::hash, *};

    #[test]
    fn keeps_every_key_and_about_its_error_rate() {
        let key = |number: u32| hash(&format!("user:{number}"));
        for (error_rate, allowed) in [(0.1, 4500..5500), (0.01, 400..600), (0.001, 25..75)] {
            let mut filter = Bloom::new(10_000, error_rate);
            (0..10_000).for_each(|number| filter.insert(key(number)));
            assert!((0..10_000).all(|number| filter.contains(key(number))));
            let wrong = (10_000..60_000).filter(|number| filter.contains(key(*number))).count();
            assert!(allowed.contains(&wrong), "{wrong} of 50,000 at {error_rate}");
        }
    }
}
