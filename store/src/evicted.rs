//! The keys that a stripe would still hold with twice the memory: those that it has evicted lately, up to as many as it holds.
//!
//! A key takes one cell of 16 bits, which are a fingerprint and the generation in which it was evicted. Generations leave
//! the window as a whole, the oldest first. A key that comes back gives up its place, so the window reaches further back.

use crate::{Place, prefetch::prefetch};

const BUCKET_CELLS: usize = 8;
const GENERATION_BITS: u32 = 6;
const GENERATIONS: u8 = 1 << GENERATION_BITS;
/// A generation is closed once it has this part of the window.
const PARTS: u64 = 16;
/// Each new generation sweeps a sixteenth of the cells, so the cells of an old one are gone before its number is used again.
const MAX_OPEN_GENERATIONS: u8 = GENERATIONS - PARTS as u8 - 1;

type Bucket = [u16; BUCKET_CELLS];

/// A filter of evicted keys. It takes no memory before the first eviction.
#[derive(Default)]
pub(crate) struct Evicted {
    buckets: Box<[Bucket]>,
    /// How many keys of each generation have not come back.
    counts: Box<[u32]>,
    total: u64,
    newest: u8,
    /// How many generations before the newest are in the window.
    older: u8,
    /// The misses of keys that were in the filter.
    pub misses: u64,
}

impl Evicted {
    pub fn bytes(&self) -> u64 {
        size_of_val(&*self.buckets) as u64
    }

    /// The key's bucket, and its fingerprint as it stands in a cell.
    fn locate(&self, place: Place) -> (usize, u16) {
        let mixed = place.bits().wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let bucket = (u64::from(place.hash) * self.buckets.len() as u64) >> 32;
        (bucket as usize, ((mixed >> (48 + GENERATION_BITS)) as u16).max(1) << GENERATION_BITS)
    }

    /// How many generations ago a cell was written, if it is in the window.
    fn age(&self, cell: u16) -> Option<u8> {
        let age = self.newest.wrapping_sub(cell as u8) % GENERATIONS;
        (cell != 0 && age <= self.older).then_some(age)
    }

    fn find(&self, place: Place) -> Option<(usize, usize)> {
        let (bucket, fingerprint) = self.locate(place);
        let is_its =
            |&cell: &u16| cell >> GENERATION_BITS == fingerprint >> GENERATION_BITS && self.age(cell).is_some();
        Some((bucket, self.buckets.get(bucket)?.iter().position(is_its)?))
    }

    #[inline]
    pub fn prefetch(&self, place: Place) {
        self.buckets.get(self.locate(place).0).inspect(|bucket| prefetch(bucket.as_ptr().cast()));
    }

    #[inline]
    pub fn note_miss(&mut self, place: Place) {
        self.misses += u64::from(self.find(place).is_some());
    }

    /// For a key that is stored again or deleted, which a larger cache would no longer hold as it was.
    #[inline]
    pub fn forget(&mut self, place: Place) {
        if let Some((bucket, at)) = self.find(place) {
            let generation = std::mem::take(&mut self.buckets[bucket][at]) as u8 % GENERATIONS;
            self.counts[usize::from(generation)] -= 1;
            self.total -= 1;
        }
    }

    pub fn clear(&mut self) {
        *self = Self { misses: self.misses, ..Self::default() };
    }

    /// `entries` is how many the stripe holds. The filter takes at most `allowed_bytes`.
    pub fn add(&mut self, place: Place, entries: u64, allowed_bytes: impl FnOnce() -> u64) {
        if self.buckets.is_empty() || u64::from(self.counts[usize::from(self.newest)]) >= entries.div_ceil(PARTS) {
            self.begin_generation(entries, allowed_bytes());
        }
        let (bucket, fingerprint) = self.locate(place);
        let Some(cells) = self.buckets.get(bucket) else { return };
        // A full bucket loses its oldest key, which still keeps its place in the window.
        let at = (0..BUCKET_CELLS).max_by_key(|&at| self.age(cells[at]).unwrap_or(u8::MAX)).unwrap_or(0);
        self.buckets[bucket][at] = fingerprint | u16::from(self.newest);
        self.counts[usize::from(self.newest)] += 1;
        self.total += 1;
        while self.older > 0 && self.total - u64::from(self.counts[self.oldest()]) / 2 > entries {
            self.drop_oldest();
        }
    }

    fn oldest(&self) -> usize {
        (self.newest.wrapping_sub(self.older) % GENERATIONS).into()
    }

    fn drop_oldest(&mut self) {
        let oldest = self.oldest();
        self.total -= u64::from(std::mem::take(&mut self.counts[oldest]));
        self.older -= 1;
    }

    #[cold]
    fn begin_generation(&mut self, entries: u64, allowed_bytes: u64) {
        let allowed = (allowed_bytes / size_of::<Bucket>() as u64) as usize;
        // With some to spare, so that a cache which shrinks a little keeps its filter.
        let wanted = (2 * entries as usize).div_ceil(BUCKET_CELLS).max(1).min(allowed - allowed / 16);
        // A small stripe's share of the keys goes up and down by chance, and the other stripes make up for that.
        let tolerated = allowed.max(allowed - allowed / 16 + 4 * allowed / (entries as usize).isqrt().max(1));
        if self.buckets.len() > tolerated || self.buckets.len() <= wanted / 2 {
            self.clear();
            self.buckets = vec![Bucket::default(); wanted].into();
            self.counts = vec![0; if wanted == 0 { 0 } else { GENERATIONS.into() }].into();
            return;
        }
        if self.older + 1 == MAX_OPEN_GENERATIONS {
            self.drop_oldest();
        }
        (self.newest, self.older) = ((self.newest + 1) % GENERATIONS, self.older + 1);
        let (part, len) = (usize::from(self.newest) % PARTS as usize, self.buckets.len());
        for bucket in part * len / PARTS as usize..(part + 1) * len / PARTS as usize {
            self.buckets[bucket] = self.buckets[bucket].map(|cell| self.age(cell).map_or(0, |_| cell));
        }
    }
}
