//! A sketch of the keys that a stripe has evicted: four bytes for each, in buckets that forget their stalest.
//!
//! It answers wrongly for about one key in 65,000, which costs at most a misplaced entry.

use super::Queue;
use crate::{Place, key::STRIPES, policy::totals::Totals, prefetch::prefetch};

/// The keys that are remembered for each entry.
const RECORDS_PER_ENTRY: u64 = 3;
const BUCKET_RECORDS: usize = 8;
/// Under this limit, a bucket for each stripe would be too much of the cache.
const MIN_CACHE_BYTES: u64 = 64 << 10;

// A record, from the lowest bit: epoch, origin, and a fingerprint that is never zero.
const EPOCH_BITS: u32 = 11;
pub(super) const EPOCH_MASK: u32 = (1 << EPOCH_BITS) - 1;
const FINGERPRINT_SHIFT: u32 = EPOCH_BITS + 2;

/// Where a key was evicted from: the window, with what it had done there, or the main queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Unused,
    UsedOnce,
    /// It had returned before, and had been refused the main queue.
    Refused,
    Main,
}

/// What is remembered of an eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Departure {
    pub origin: Origin,
    pub epoch: u32,
}

impl Departure {
    #[inline]
    fn of(record: u32) -> Self {
        let origin = match record >> EPOCH_BITS & 3 {
            0 => Origin::Unused,
            1 => Origin::UsedOnce,
            2 => Origin::Refused,
            _ => Origin::Main,
        };
        Self { origin, epoch: record & EPOCH_MASK }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Bucket([u32; BUCKET_RECORDS]);

#[derive(Default)]
pub(crate) struct History {
    buckets: Box<[Bucket]>,
}

impl History {
    /// The most that all the stripes' histories take once each has been [fitted](Self::fit).
    pub fn allowed_bytes(totals: &Totals) -> u64 {
        let entries = totals.capacity().max(totals.entries().saturating_sub(totals.len(Queue::PINNED)));
        let buckets = (2 * entries * RECORDS_PER_ENTRY).div_ceil(BUCKET_RECORDS as u64);
        2 * (buckets + STRIPES as u64) * size_of::<Bucket>() as u64
    }

    /// Keeps the size near what a stripe of `entries` needs. A history of another size starts empty.
    #[inline]
    pub fn fit(&mut self, totals: &Totals, entries: u64) {
        // The mean is steadier than a stripe's own count, which matters only where hash tags crowd it.
        let mean = totals.capacity() / STRIPES as u64;
        let records = mean.max(entries.saturating_sub(mean + 16)) * RECORDS_PER_ENTRY;
        let (wanted, held) = (records.div_ceil(BUCKET_RECORDS as u64).max(1) as usize, self.buckets.len());
        // A cache with room to spare evicts nothing, and needs no history.
        let grows = || totals.is_fuller_than(3, 4) && totals.max_bytes() >= MIN_CACHE_BYTES;
        if wanted * 2 < held || wanted > held + held / 4 && grows() {
            self.resize(totals, wanted);
        }
    }

    #[cold]
    pub fn resize(&mut self, totals: &Totals, buckets: usize) {
        totals.add_history((buckets as i64 - self.buckets.len() as i64) * size_of::<Bucket>() as i64);
        self.buckets = vec![Bucket::default(); buckets].into();
    }

    #[inline]
    fn bucket(&self, place: Place) -> usize {
        ((u64::from(place.hash) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn fingerprint(place: Place) -> u32 {
        ((place.bits().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (32 + FINGERPRINT_SHIFT)) as u32).max(1)
    }

    #[inline]
    pub fn prefetch(&self, place: Place) {
        self.buckets.get(self.bucket(place)).inspect(|&bucket| prefetch(std::ptr::from_ref(bucket).cast()));
    }

    /// Removes a key's record.
    #[inline]
    pub fn take(&mut self, place: Place) -> Option<Departure> {
        let (bucket, fingerprint) = (self.buckets.get_mut(self.bucket(place))?, Self::fingerprint(place));
        let record = bucket.0.iter_mut().find(|record| **record >> FINGERPRINT_SHIFT == fingerprint)?;
        Some(Departure::of(std::mem::take(record)))
    }

    #[inline]
    pub fn record(&mut self, place: Place, departure: Departure, staleness: impl Fn(Departure) -> u32) {
        let Some(Bucket(records)) = self.buckets.get_mut(self.bucket(place)) else { return };
        // The index rides in the low bits of the rank, so that finding the stalest needs no branch.
        let rank = |at: usize| {
            let staleness = if records[at] == 0 { u32::from(u16::MAX) } else { staleness(Departure::of(records[at])) };
            staleness * BUCKET_RECORDS as u32 + at as u32
        };
        let stalest = (0..BUCKET_RECORDS).map(rank).fold(0, u32::max) as usize % BUCKET_RECORDS;
        records[stalest] =
            Self::fingerprint(place) << FINGERPRINT_SHIFT | (departure.origin as u32) << EPOCH_BITS | departure.epoch;
    }
}
