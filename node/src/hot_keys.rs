//! The keys that this node serves most often: a Space-Saving sketch over a sample of requests, with fading counts.

use std::cell::Cell;

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use ringcache_store::{Key, Place};
use ringcache_topology::control::HotKey;

pub const MAX_LISTED: usize = 64;
const COUNTERS: usize = 256;
/// Longer keys are left out, which bounds the sketch's memory.
const MAX_KEY_BYTES: usize = 1 << 10;
/// The gap between samples adapts so that about this many are taken in a second, whatever the traffic.
const SAMPLES_PER_SECOND: u32 = 1024;
const MAX_GAP: u32 = 4096;
/// What is left of a count after a second.
const FADE: f64 = 0.9;

thread_local! {
    static UNTIL_SAMPLE: Cell<u32> = const { Cell::new(0) };
}

/// Estimates which keys are requested most, from a sample of the requests.
///
/// It has a generator of its own. When it takes a sample depends on what the thread has served before, which must not
/// shift the other numbers that a seeded node draws.
pub struct HotKeys(Mutex<(Sketch, SmallRng)>);

impl HotKeys {
    pub fn new(seed: u64) -> Self {
        Self(Mutex::new((Sketch::default(), SmallRng::seed_from_u64(seed))))
    }

    /// If the request is taken as a sample, gives the number of requests that it stands for.
    #[inline]
    pub fn note(&self, key: Key<'_>, clock_ms: u64) -> Option<u64> {
        let left = UNTIL_SAMPLE.get().checked_sub(1).inspect(|&left| UNTIL_SAMPLE.set(left));
        left.is_none().then(|| self.sample(key, clock_ms))
    }

    #[cold]
    fn sample(&self, key: Key<'_>, clock_ms: u64) -> u64 {
        let (sketch, rng) = &mut *self.0.lock();
        let gap = sketch.add(key, clock_ms);
        // A fixed gap could fall in step with a client's loop.
        UNTIL_SAMPLE.set(rng.random_range(0..2 * gap - 1));
        (UNTIL_SAMPLE.get() + 1).into()
    }

    pub fn hottest(&self, clock_ms: u64) -> Vec<HotKey> {
        self.0.lock().0.hottest(clock_ms)
    }
}

struct Counter {
    place: Place,
    db: u8,
    key: Vec<u8>,
    /// Requests since the key entered the sketch.
    own: f64,
    /// The count of the key that it displaced, which it may have had too.
    inherited: f64,
    samples: u32,
    since_second: u64,
}

#[derive(Default)]
struct Sketch {
    counters: Vec<Counter>,
    second: u64,
    samples: u32,
    /// A sample stands for two to the power of this many requests.
    sparseness: u32,
}

impl Sketch {
    fn advance(&mut self, clock_ms: u64) {
        let seconds = (clock_ms / 1000).saturating_sub(self.second);
        if seconds == 0 {
            return;
        }
        let fade = FADE.powf(seconds as f64);
        self.counters.iter_mut().for_each(|it| (it.own, it.inherited) = (it.own * fade, it.inherited * fade));
        self.counters.retain(|counter| counter.own >= 0.5);
        if self.samples < SAMPLES_PER_SECOND / 4 {
            self.sparseness = self.sparseness.saturating_sub(seconds.min(32) as u32);
        }
        (self.second, self.samples) = (self.second + seconds, 0);
    }

    /// Returns the mean gap to the next sample.
    fn add(&mut self, key: Key<'_>, clock_ms: u64) -> u32 {
        let weight = f64::from(1 << self.sparseness);
        self.advance(clock_ms);
        if let Some(counter) =
            self.counters.iter_mut().find(|it| it.place == key.place && it.db == key.db() && it.key == key.bytes)
        {
            (counter.own, counter.samples) = (counter.own + weight, counter.samples.saturating_add(1));
        } else if key.bytes.len() <= MAX_KEY_BYTES {
            let (place, since_second) = (key.place, self.second);
            let new = Counter {
                place,
                db: key.db(),
                key: key.bytes.into(),
                own: weight,
                inherited: 0.0,
                samples: 1,
                since_second,
            };
            let total = |counter: &Counter| counter.own + counter.inherited;
            // Floats that are not negative are in the order of their bits.
            if self.counters.len() < COUNTERS {
                self.counters.push(new);
            } else if let Some(least) = self.counters.iter_mut().min_by_key(|it| total(it).to_bits()) {
                *least = Counter { inherited: total(least), ..new };
            }
        }
        self.samples += 1;
        if self.samples >= SAMPLES_PER_SECOND && 1 << self.sparseness < MAX_GAP {
            (self.sparseness, self.samples) = (self.sparseness + 1, SAMPLES_PER_SECOND / 2);
        }
        1 << self.sparseness
    }

    fn hottest(&mut self, clock_ms: u64) -> Vec<HotKey> {
        self.advance(clock_ms);
        let rate = |counter: &Counter| {
            let whole_seconds = FADE * (1.0 - FADE.powf((self.second - counter.since_second) as f64)) / (1.0 - FADE);
            counter.own / (whole_seconds + (clock_ms % 1000) as f64 / 1000.0).max(1.0)
        };
        // One sample of a busy node says nothing: some key had to be drawn.
        let seen_again = self.counters.iter().filter(|counter| counter.samples > 1);
        rank(seen_again.map(|counter| HotKey {
            db: counter.db,
            key: counter.key.clone(),
            rate: rate(counter).ceil() as u64,
        }))
    }
}

/// Sums the rates of each key, and keeps the highest.
pub fn rank(keys: impl IntoIterator<Item = HotKey>) -> Vec<HotKey> {
    let mut rates = std::collections::BTreeMap::<_, u64>::new();
    keys.into_iter().for_each(|hot| *rates.entry((hot.db, hot.key)).or_default() += hot.rate);
    let mut keys: Vec<_> = rates.into_iter().map(|((db, key), rate)| HotKey { db, key, rate }).collect();
    keys.sort_by_key(|hot| std::cmp::Reverse(hot.rate));
    keys.truncate(MAX_LISTED);
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_hot_keys_in_a_flood_of_cold_ones_and_forgets_them() {
        let hot_keys = HotKeys::new(0);
        // 100,000 requests a second for 10 seconds: a tenth for one key, a fiftieth for another.
        for request in 0..1_000_000u64 {
            let name = match request % 50 {
                0..5 => "first".into(),
                5 => "second".into(),
                _ => request.to_string(),
            };
            hot_keys.note(Key { bytes: name.as_bytes(), place: Place::default() }, request / 100);
        }
        let hottest = hot_keys.hottest(10_000);
        assert_eq!([&hottest[0].key[..], &hottest[1].key], [&b"first"[..], b"second"]);
        assert!((7_000..13_000).contains(&hottest[0].rate), "{}", hottest[0].rate);
        assert!((1_000..3_000).contains(&hottest[1].rate), "{}", hottest[1].rate);
        assert_eq!(hot_keys.hottest(200_000), []);
    }
}
